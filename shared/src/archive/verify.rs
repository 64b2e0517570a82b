//! Reads a whole archive to find damage.

use sha2::{Digest as _, Sha256};

use super::key::{self, RunningDigest};
use super::{Archive, Body, Schema, Span, cdb};

impl Archive {
    /// A sentence for each fault found.
    ///
    /// The Go program stores no digest of a body, so only the structure of its archives can be checked.
    pub fn verify(&self) -> Vec<String> {
        self.faults(true)
    }

    /// Like [`verify`](Self::verify), without reading the bodies, which are most of an archive.
    pub fn verify_all_but_bodies(&self) -> Vec<String> {
        self.faults(false)
    }

    /// Whether `body` has the digest that names it. In the Go program's archives there is none to compare.
    pub fn verify_body(&self, body: Body) -> bool {
        self.body(body).is_ok_and(|bytes| {
            self.schema == Schema::Legacy
                || self.body_digest(body) == Some(&key::hex(&Sha256::digest(bytes).into()))
        })
    }

    /// Internal: whether the header block at `span` has the digest that names it, just before it.
    #[doc(hidden)]
    pub fn verify_headers(&self, span: Span) -> bool {
        self.verify_body(Body { span, digest: span.offset.saturating_sub(key::HEX_DIGEST as u64) })
    }

    fn faults(&self, read_bodies: bool) -> Vec<String> {
        let file = &self.image.bytes[..];
        let mut faults = Vec::new();
        let mut digest = RunningDigest::default();
        for record in cdb::check(file).into_iter().flat_map(|range| cdb::records(file, range)) {
            let record = match record {
                Ok(record) => record,
                Err(error) => return [faults, vec![error.to_string()]].concat(),
            };
            // A damaged length can make a key of any size.
            let name = || record.key[..record.key.len().min(256)].escape_ascii();
            if cdb::find(file, record.key).is_none() {
                faults.push(format!("{}: missing from the hash tables", name()));
            }
            if key::digest_in(record.key)
                .filter(|_| read_bodies || !record.key.starts_with(key::BODY))
                .is_some_and(|hex| hex != key::hex(&Sha256::digest(record.value).into()))
            {
                faults.push(format!("{}: the stored bytes do not have this digest", name()));
            }
            if record.key != key::DIGEST {
                digest.add(record.key, record.value);
            }
        }
        faults.extend(cdb::tail(file).filter(|_| read_bodies).iter().flat_map(|tail| tail.verify(file)));
        if self.schema == Schema::Native
            && self.digest().map(str::as_bytes) != Some(&key::hex(&digest.finish()))
        {
            faults.push("the records do not have the archive's digest".into());
        }
        faults
    }
}

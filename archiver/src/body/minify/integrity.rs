//! The hashes by which a site pins content: in `integrity`, `Content-Security-Policy`, the list of a service worker
//! or a file of checksums, in hex or in base64.
//!
//! They are looked for anywhere, without regard to which URL they go with: content is pinned if its hash occurs.

use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use foldhash::HashSet;
use memchr::memmem;
use rayon::prelude::*;
use shared::cli::Result;

use crate::body::content::MAX_IN_MEMORY;
use crate::body::digests;
use crate::site::media_type::is_compressed_by_name;
use crate::sources::walk::Source;

/// How many characters the [digests](digests::all) have in hex, and in base64 without padding.
const HEX_LENGTHS: [usize; 5] = [32, 40, 64, 96, 128];
const BASE64_LENGTHS: [usize; 5] = [22, 27, 43, 64, 86];

/// Enough of a hash to tell it from others.
const KEY_LENGTH: usize = 16;

/// The first letters and digits of a hash. In base64 its `+` and `/` are left out, since there are many ways to
/// escape them.
type Key = [u8; KEY_LENGTH];

#[derive(Default)]
pub(super) struct Hashes(HashSet<Key>);

impl Hashes {
    pub fn find<'a>(sources: impl Iterator<Item = Source<'a>>, rules: &[u8]) -> Result<Self> {
        let sources: Vec<_> = sources.filter(|it| !is_compressed_by_name(&it.file.name)).collect();
        let found: Vec<_> = sources
            .par_iter()
            .map(|it| in_file(it).or_else(|error| it.fail(error)))
            .collect::<Result<_>>()?;
        Ok(Self(found.into_iter().flatten().chain(keys(rules)).collect()))
    }

    pub fn cover(&self, content: &[u8]) -> bool {
        let spellings = |digest: Vec<u8>| [STANDARD.encode(&digest), digests::hex(&digest)];
        let mut keys = digests::all(content).flat_map(spellings).filter_map(|it| key(it.as_bytes()));
        !self.0.is_empty() && keys.any(|it| self.0.contains(&it))
    }
}

fn in_file(source: &Source) -> std::io::Result<Vec<Key>> {
    /// Each piece of a large file starts with so much of the one before, which is more than a hash takes.
    const OVERLAP: usize = 256;
    let (mut file, mut piece, mut found) = (source.open()?, Vec::new(), Vec::new());
    while file.by_ref().take(MAX_IN_MEMORY).read_to_end(&mut piece)? > 0 {
        found.extend(keys(&piece));
        piece.drain(..piece.len().saturating_sub(OVERLAP));
    }
    Ok(found)
}

fn keys(text: &[u8]) -> impl Iterator<Item = Key> {
    let labelled = memmem::find_iter(text, "sha").filter_map(|at| {
        let rest = &text[at + "sha".len()..];
        key(["1-", "256-", "384-", "512-"].iter().find_map(|bits| rest.strip_prefix(bits.as_bytes()))?)
    });
    let labelled =
        labelled.chain(memmem::find_iter(text, "md5-").filter_map(|at| key(&text[at + "md5-".len()..])));
    let hex = text.split(|byte| !byte.is_ascii_hexdigit()).filter(|run| HEX_LENGTHS.contains(&run.len()));
    let base64 = text.split(|byte| !byte.is_ascii_alphanumeric() && !b"+/-_\\".contains(byte));
    let digits = |run: &[u8]| run.iter().filter(|&&byte| byte != b'\\').count();
    let base64 = base64.filter(move |run| run.len() >= KEY_LENGTH && BASE64_LENGTHS.contains(&digits(run)));
    labelled.chain(hex.filter_map(|run| key(&run.to_ascii_lowercase()))).chain(base64.filter_map(key))
}

fn key(mut text: &[u8]) -> Option<Key> {
    let mut key = Vec::with_capacity(KEY_LENGTH);
    while key.len() < KEY_LENGTH {
        let skipped = match text {
            [b'&', ..] => text.iter().take(8).position(|&byte| byte == b';')? + 1,
            [b'\\', b'u', ..] => r"\u002b".len(),
            [b'+' | b'/' | b'-' | b'_' | b'\\', ..] => 1,
            [digit, ..] if digit.is_ascii_alphanumeric() => {
                key.push(*digit);
                1
            }
            _ => return None,
        };
        text = text.get(skipped..)?;
    }
    key.try_into().ok()
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha384};

    use super::*;

    #[test]
    fn a_hash_is_found_however_it_is_escaped() {
        for content in (0..60).map(|number| format!("content {number}")) {
            let hash = STANDARD.encode(Sha384::digest(&content));
            for (plus, slash) in [("+", "/"), ("&#43;", "&#x2F;"), (r"\u002b", r"\/"), ("-", "_")] {
                let escaped = hash.replace('/', slash).replace('+', plus);
                let hashes = Hashes(
                    keys(format!("shall sha256-short integrity='sha384-{escaped}'").as_bytes()).collect(),
                );
                assert!(hashes.cover(content.as_bytes()) && !hashes.cover(b"other"), "{escaped}");
            }
        }
    }

    #[test]
    fn every_usual_digest_is_found_in_hex_and_in_base64() {
        for digest in digests::all(b"content") {
            let (hex, base64) = (digests::hex(&digest), STANDARD.encode(&digest));
            for spelling in [hex.to_uppercase(), hex, base64.replace('/', r"\/"), base64.replace('+', "-")] {
                let hashes = Hashes(keys(format!(r#"{{"/a.js": "{spelling}"}}"#).as_bytes()).collect());
                assert!(hashes.cover(b"content") && !hashes.cover(b"other"), "{spelling}");
            }
        }
    }
}

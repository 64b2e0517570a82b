//! Compresses a body with a dictionary that the client already has, as `dcz` (RFC 9842, section 5).

use std::borrow::Cow;
use std::io;
use std::sync::OnceLock;

use shared::archive::{Digest, dcz};
use shared::headers::Headers;
use zstd::zstd_safe::{self, CCtx, CDict, CParameter, DCtx};

use super::content::MAX_IN_MEMORY;
use super::digests::hex;
use super::effort::Strength;

/// The strongest level whose window stays within the 8 MiB that every client must allow.
const BEST_LEVEL: i32 = 19;

/// Over twice as fast, for a hundredth more bytes. Level 12 takes a twentieth more.
const QUICK_LEVEL: i32 = 15;

/// Neither a dictionary nor a body that is compressed with one is larger, so that both fit in memory.
pub(crate) const MAX_SIZE: u64 = MAX_IN_MEMORY;

/// About what the fields that negotiate a delta add to a request and its response.
const NEGOTIATION_BYTES: u64 = 100;

pub(crate) struct Dictionary<'a> {
    pub digest: Digest,
    pub bytes: Cow<'a, [u8]>,
    /// For a dictionary that many bodies share. They are built once for each strength, and only if the cache lacks a body.
    tables: Option<[OnceLock<CDict<'static>>; 2]>,
}

impl<'a> Dictionary<'a> {
    /// An earlier release of one file.
    pub fn predecessor(digest: Digest, bytes: Cow<'a, [u8]>) -> Self {
        Self { digest, bytes, tables: None }
    }

    /// One for many bodies. It must not start with Zstandard's own mark for a dictionary, or it would be parsed.
    pub fn shared(digest: Digest, bytes: Cow<'a, [u8]>) -> Self {
        Self { digest, bytes, tables: Some(Default::default()) }
    }

    pub fn is_shared(&self) -> bool {
        self.tables.is_some()
    }

    /// Names all that decides the output, for the cache.
    pub fn recipe(&self, strength: Strength) -> String {
        let usage = if self.is_shared() { "shared" } else { "prefix" };
        format!("{} {usage} {}", recipe(strength), hex(&self.digest))
    }

    /// `content` in `dcz`.
    pub fn compress(&self, content: &[u8], strength: Strength) -> io::Result<Vec<u8>> {
        let (mut context, level) = (CCtx::create(), level(strength));
        context.set_parameter(CParameter::CompressionLevel(level)).map_err(error)?;
        match &self.tables {
            Some(tables) => {
                context.ref_cdict(tables[strength as usize].get_or_init(|| CDict::create(&self.bytes, level)))
            }
            None => {
                // The quick level's own tables lose sight of a large predecessor.
                let is_long = strength == Strength::Quick && self.bytes.len() > 256 << 10;
                let enabled =
                    is_long.then(|| context.set_parameter(CParameter::EnableLongDistanceMatching(true)));
                enabled.transpose().and_then(|_| context.ref_prefix(&self.bytes))
            }
        }
        .map_err(error)?;
        let mut frame = Vec::with_capacity(zstd_safe::compress_bound(content.len()));
        context.compress2(&mut frame, content).map_err(error)?;
        Ok([&dcz::MAGIC[..], &self.digest, &frame].concat())
    }
}

/// Names the compressor, as [`Method::recipe`](super::compress::Method::recipe) does.
pub(crate) fn recipe(strength: Strength) -> String {
    format!("zstd {} {}", zstd_safe::version_string(), level(strength))
}

fn level(strength: Strength) -> i32 {
    if strength == Strength::Best { BEST_LEVEL } else { QUICK_LEVEL }
}

/// Whether a delta of `size` bytes is worth storing beside an `ordinary` body of so many.
pub(crate) fn pays(size: u64, ordinary: u64) -> bool {
    size + NEGOTIATION_BYTES.max(ordinary / 10) <= ordinary
}

/// A browser uses a dictionary only while it is fresh in its cache.
pub(crate) fn stays_fresh(headers: &Headers) -> bool {
    let policy = headers.get("Cache-Control").unwrap_or_default().to_ascii_lowercase();
    let directives = || policy.split(',').map(str::trim);
    directives().any(|it| it.strip_prefix("max-age=").is_some_and(|seconds| seconds != "0"))
        && !directives().any(|it| matches!(it, "no-cache" | "no-store"))
}

/// The content that `delta` stands for.
pub(crate) fn expand(delta: &[u8], dictionary: &[u8]) -> io::Result<Vec<u8>> {
    let frame = delta.get(dcz::MAGIC.len() + size_of::<Digest>()..).unwrap_or_default();
    let size = zstd_safe::get_frame_content_size(frame).ok().flatten().filter(|&size| size <= MAX_SIZE);
    let mut content = Vec::with_capacity(size.ok_or_else(|| io::Error::other("its size is wrong"))? as usize);
    let mut context = DCtx::create();
    context.ref_prefix(dictionary).map_err(error)?;
    context.decompress(&mut content, frame).map_err(error)?;
    Ok(content)
}

fn error(code: zstd_safe::ErrorCode) -> io::Error {
    io::Error::other(zstd_safe::get_error_name(code))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_costs_little_and_is_undone_exactly() {
        let mut random = fastrand::Rng::with_seed(2);
        for size in [1, 1_000, 60_000] {
            let old: Vec<u8> = (0..size).map(|_| random.u8(..)).collect();
            let new = [&old[..size / 2], b"an edit", &old[size / 2..]].concat();
            for make in [Dictionary::predecessor, Dictionary::shared] {
                let delta = make([7; 32], Cow::Borrowed(&old[..])).compress(&new, Strength::Best).unwrap();
                assert!(delta.len() < 100, "{} bytes for {size}", delta.len());
                assert_eq!(dcz::dictionary(&delta), Some(&[7; 32]));
                assert_eq!(expand(&delta, &old).unwrap(), new);
                assert!((0..delta.len()).all(|end| expand(&delta[..end], &old).is_err()));
            }
        }
    }

    #[test]
    fn a_predecessor_that_looks_like_a_trained_dictionary_is_still_plain_content() {
        let old = [&b"\x37\xa4\x30\xec"[..], &b"some text that recurs".repeat(9)].concat();
        let delta =
            Dictionary::predecessor([0; 32], Cow::Borrowed(&old)).compress(&old, Strength::Best).unwrap();
        assert_eq!(expand(&delta, &old).unwrap(), old);
    }
}

//! The keys of an archive, and the digests that vouch for what they hold.

use sha2::{Digest as _, Sha256};

use super::{Digest, Tier};

pub(super) const SCHEMA: &[u8] = b"schema";
pub(super) const DIGEST: &[u8] = b"digest";
pub(super) const HISTORY: &[u8] = b"history";
/// The part of [`History`](super::History) that the first readers of that record would refuse.
pub(super) const DEPARTURES: &[u8] = b"departures";
/// The latest `Last-Modified`, in 64 bits of seconds since 1970.
pub(super) const DATE: &[u8] = b"date";
/// The header block of the redirects that the server makes up.
pub(super) const REDIRECT_HEADERS: &[u8] = b"redirect-headers";
pub(super) const TAIL: &[u8] = b"tail";
pub(super) const PATHS: &[u8] = b"paths";
/// One byte, of [`Routing`](super::Routing).
pub(super) const ROUTING: &[u8] = b"routing";
/// Present, and empty, where a miss may be redirected to the path with or without a final slash.
pub(super) const SLASH_REDIRECTS: &[u8] = b"slash-redirects";
/// Followed by the digest of the value, in hex.
pub(super) const BODY: &[u8] = b"body:";
pub(super) const HEADERS: &[u8] = b"headers:";
/// Followed by a hash and a path.
pub(super) const EDITION: &[u8] = b"edition:";

pub(super) const HEX_DIGEST: usize = 64;

pub(super) fn of_tier(tier: Tier) -> &'static [u8] {
    match tier {
        Tier::Host => b"rules:host",
        Tier::Forced => b"rules:forced",
        Tier::Pattern => b"rules:pattern",
        Tier::Headers => b"rules:headers",
    }
}

/// `/path` or `://host/path`; every other key starts with a letter.
#[inline]
pub(super) fn is_path(key: &[u8]) -> bool {
    matches!(key.first(), Some(b'/' | b':'))
}

/// The digest in the key of a body or a header block.
pub(super) fn digest_in(key: &[u8]) -> Option<&[u8]> {
    key.strip_prefix(BODY).or_else(|| key.strip_prefix(HEADERS))
}

pub(super) fn hex(digest: &Digest) -> [u8; HEX_DIGEST] {
    std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)])
}

/// The digest of a whole archive: of every record before `digest`, in order.
#[derive(Default)]
pub(super) struct RunningDigest(Sha256);

impl RunningDigest {
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.0.update((key.len() as u32).to_le_bytes());
        self.0.update((value.len() as u32).to_le_bytes());
        self.0.update(key);
        // A key that holds the value's digest stands for the value.
        if digest_in(key).is_none() {
            self.0.update(value);
        }
    }

    pub fn finish(self) -> Digest {
        self.0.finalize().into()
    }
}

//! An *edition* is what a path answers when its query ends in a hash that the archive knows for it.
//!
//! The hash stands for the edition's content, so that may be cached for good. With any other, the path's own entry answers.

use super::{Archive, Damaged, Entry, cdb, key};

/// The name of the parameter, which is the last of a query.
pub const PARAMETER: &str = "kh=";

/// In hex digits.
pub const HASH_LENGTH: usize = 16;

/// The hash at the end of a `query`, which comes without its `?`.
pub fn hash_in(query: &[u8]) -> Option<&[u8; HASH_LENGTH]> {
    let (start, hash) = query.split_last_chunk()?;
    matches!(start.strip_suffix(PARAMETER.as_bytes())?, [] | [.., b'&']).then_some(hash)
}

/// Writes over `buffer`. `path` is decoded.
pub(super) fn key<'a>(path: &[u8], hash: &[u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
    buffer.clear();
    [key::EDITION, hash, path].iter().for_each(|part| buffer.extend_from_slice(part));
    buffer
}

impl Archive {
    /// Internal: like [`entry_where`](Self::entry_where), for the edition of `path` that has `hash`.
    #[doc(hidden)]
    pub fn edition_where(
        &self,
        (path, hash): (&[u8], &[u8]),
        buffer: &mut Vec<u8>,
        can_read: impl Fn(&[u8]) -> bool + Copy,
    ) -> Result<Option<Entry<'_>>, Damaged> {
        let record = cdb::find_where(&self.image.bytes, key(path, hash, buffer), can_read);
        record.map(|record| Entry::decode(record.value).ok_or(Damaged)).transpose()
    }
}

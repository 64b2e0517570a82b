//! Reads the CDB container in place. The CDB crates copy every value, which a server cannot afford.

use std::ops::Range;

use super::tail::Tail;
use super::{Error, Span, key};
use crate::wire::Reader;

/// The file opens with the offset and slot count of each of 256 hash tables.
pub(super) const HEADER: usize = 256 * 8;

/// A record opens with the lengths of its key and value.
pub(super) const RECORD_HEADER: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub offset: usize,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Record<'a> {
    #[inline]
    pub fn at(file: &'a [u8], offset: usize) -> Option<Self> {
        let mut reader = Reader::at(file, offset)?;
        let (key, value) = (reader.size()?, reader.size()?);
        Some(Self { offset, key: reader.bytes(key)?, value: reader.bytes(value)? })
    }

    /// The same, if `can_read` allows each part before it is touched.
    #[inline(always)]
    pub fn where_readable(
        file: &'a [u8],
        offset: usize,
        can_read: impl Fn(&[u8]) -> bool + Copy,
    ) -> Option<Self> {
        if !can_read(file.get(offset..)?.get(..RECORD_HEADER)?) {
            return None;
        }
        let record = Self::at(file, offset)?;
        can_read(file.get(offset..record.end())?).then_some(record)
    }

    pub fn span(&self) -> Span {
        Span::new(self.end() - self.value.len(), self.value.len())
    }

    fn end(&self) -> usize {
        self.offset + RECORD_HEADER + self.key.len() + self.value.len()
    }
}

/// Checks that the hash tables follow the records, and that they or the tail end with the file. Gives where the records lie.
pub(super) fn check(file: &[u8]) -> Result<Range<usize>, Error> {
    let mut header = Reader(file.get(..HEADER).ok_or(Error::NotAnArchive)?);
    let tables = std::iter::from_fn(|| Some((u64::from(header.u32()?), u64::from(header.u32()?))));
    let mut tables = tables.filter(|&(_, slots)| slots > 0).peekable();
    let start = tables.peek().map(|&(start, _)| start).filter(|&start| start >= HEADER as u64);
    let end = tables.try_fold(start, |expected, (offset, slots)| {
        (expected == Some(offset)).then_some(Some(offset + 8 * slots))
    });
    let end = end
        .flatten()
        .map(|end| tail(file).map_or(end, |it| it.span.offset.saturating_add(it.span.length).max(end)));
    match (start, end) {
        (Some(start), Some(end)) if end == file.len() as u64 => Ok(HEADER..start as usize),
        (_, Some(end)) => Err(Error::WrongSize { expected: end, actual: file.len() as u64 }),
        _ => Err(Error::NotAnArchive),
    }
}

/// Where the records end, if the file opens with `header`.
pub(super) fn records_end(header: &[u8; HEADER]) -> Option<u64> {
    let mut header = Reader(header);
    let mut tables = std::iter::from_fn(|| Some((header.u32()?, header.u32()?)));
    tables.find(|&(_, slots)| slots > 0).map(|(offset, _)| offset.into())
}

pub(super) fn tail(file: &[u8]) -> Option<Tail> {
    Tail::decode(find(file, key::TAIL)?.value)
}

/// The number of records, each of which has two slots.
pub(super) fn count(file: &[u8]) -> usize {
    slots(file) / 2
}

pub(super) fn slots(file: &[u8]) -> usize {
    let mut header = Reader(file.get(..HEADER).unwrap_or_default());
    std::iter::from_fn(|| header.u32().and(header.size())).fold(0, usize::saturating_add)
}

/// The first record with `key`.
pub(super) fn find<'a>(file: &'a [u8], key: &[u8]) -> Option<Record<'a>> {
    find_where(file, key, |_| true)
}

/// The same, touching only what `can_read` allows.
#[inline]
pub(super) fn find_where<'a>(
    file: &'a [u8],
    key: &[u8],
    can_read: impl Fn(&[u8]) -> bool + Copy,
) -> Option<Record<'a>> {
    let hash = hash(key);
    let mut header =
        Reader::at(file.get(..HEADER).filter(|header| can_read(header))?, usize::from(hash as u8) * 8)?;
    let (offset, count) = (header.size()?, header.u32()?);
    let table = Reader::at(file, offset)?.bytes((count as usize).checked_mul(8)?)?;
    let (wrapped, first) = table.split_at((hash >> 8).checked_rem(count)? as usize * 8);
    for slot in first.chunks_exact(8).chain(wrapped.chunks_exact(8)) {
        let mut slot = Reader(Some(slot).filter(|slot| can_read(slot))?);
        let (slot_hash, offset) = (slot.u32()?, slot.size().filter(|&offset| offset != 0)?);
        if slot_hash == hash
            && let Some(record) =
                Record::where_readable(file, offset, can_read).filter(|record| record.key == key)
        {
            return Some(record);
        }
    }
    None
}

#[inline(always)]
pub(super) fn hash(key: &[u8]) -> u32 {
    key.iter().fold(5381u32, |hash, &byte| hash.wrapping_mul(33) ^ u32::from(byte))
}

/// The records that the hash tables lead to, each with whether its key has the hash that they give for it.
pub(super) fn indexed(file: &[u8]) -> impl Iterator<Item = (Record<'_>, bool)> {
    let mut header = Reader(file.get(..HEADER).unwrap_or_default());
    let tables = std::iter::from_fn(move || Some((header.size()?, header.size()?)));
    let tables = tables.filter_map(|(offset, slots)| Reader::at(file, offset)?.bytes(slots.checked_mul(8)?));
    let slots = tables.flat_map(|table| table.chunks_exact(8)).take(file.len() / 4);
    slots.filter_map(|slot| {
        let mut slot = Reader(slot);
        let (expected, record) = (slot.u32()?, Record::at(file, slot.size().filter(|&at| at >= HEADER)?)?);
        // No request is longer, but a damaged length can make a key of any size.
        Some((record, record.key.len() <= 8 << 10 && hash(record.key) == expected))
    })
}

/// The records in `range`, in the order written. It ends after the first error.
pub(super) fn records(file: &[u8], range: Range<usize>) -> impl Iterator<Item = Result<Record<'_>, Error>> {
    let file = file.get(..range.end).unwrap_or_default();
    let mut next = Some(range.start);
    std::iter::from_fn(move || {
        let offset = next.filter(|&offset| offset < range.end)?;
        let record = Record::at(file, offset);
        next = record.map(|record| record.end());
        Some(
            record
                .ok_or_else(|| Error::Damaged(format!("the record at byte {offset} runs past the last one"))),
        )
    })
}

//! Checks an archive's file against its own digests, a step at a time, so that a server can do other work between.
//!
//! Unlike [`Archive::verify`] it reads the file and not the mapping, and it stops at the first fault.

use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use sha2::{Digest as _, Sha256};

use super::key::{self, HEX_DIGEST};
use super::tail::{FRAME_HEADER, Tail};
use super::{Archive, Error, cdb};
use crate::wire::Reader;

/// How much is read at once. No key is longer.
const WINDOW: u64 = 256 << 10;

/// Internal.
pub struct Audit {
    window: Window,
    /// What the parts of the file should come to.
    expected: Option<String>,
    tail: Option<Tail>,
    records_end: u64,
    tables_end: u64,
    /// The next byte to be checked.
    offset: u64,
    value: Option<Value>,
    records: Sha256,
    frames: Sha256,
    /// Each record adds to it what its slot in the hash tables takes away.
    balance: u64,
    count: u64,
}

/// What is left of a record's value, or of a body in the tail.
struct Value {
    end: u64,
    kind: Kind,
}

enum Kind {
    /// With the hex digits that name it.
    Named(Sha256, Vec<u8>),
    /// It is part of the archive's own digest.
    Plain,
    Digest(Vec<u8>),
}

#[derive(Default)]
struct Window {
    start: u64,
    bytes: Vec<u8>,
}

impl Audit {
    /// For the file from which `archive` was opened. Of the Go program's, only the structure can be checked.
    pub fn new(archive: &Archive) -> Result<Self, Error> {
        let (bytes, tail) = (archive.bytes(), cdb::tail(archive.bytes()));
        let records_end = cdb::check(bytes)?.end as u64;
        Ok(Self {
            window: Window::default(),
            expected: archive.digest().map(str::to_owned),
            tail,
            records_end,
            tables_end: records_end + 8 * cdb::slots(bytes) as u64,
            offset: cdb::HEADER as u64,
            value: None,
            records: Sha256::new(),
            frames: Sha256::new(),
            balance: 0,
            count: 0,
        })
    }

    /// Checks about `budget` more bytes. True once all have been found whole.
    pub fn step(&mut self, file: &File, budget: u64) -> Result<bool, Error> {
        let pause = self.offset.saturating_add(budget);
        let tail = self
            .tail
            .as_ref()
            .map_or(0..0, |it| it.span.offset..it.span.offset.saturating_add(it.span.length));
        while self.offset < pause {
            match self.value.take() {
                Some(value) => self.read_value(file, value)?,
                None if self.offset < self.records_end => self.read_key(file)?,
                None if self.offset < self.tables_end => self.read_slot(file)?,
                None if self.offset < tail.start => self.offset = tail.start,
                None if self.offset < tail.end => self.read_frame(file, tail.end)?,
                None => return self.finish().map(|()| true),
            }
        }
        Ok(false)
    }

    /// The part of the file that has been checked.
    pub fn position(&self) -> u64 {
        self.offset
    }

    fn read_key(&mut self, file: &File) -> Result<(), Error> {
        let (start, key_start) = (self.offset, self.offset + cdb::RECORD_HEADER as u64);
        let lengths = self.window.read(file, start..key_start)?.to_vec();
        let mut reader = Reader(&lengths);
        let [key_length, length] = [reader.u32(), reader.u32()].map(|it| u64::from(it.unwrap_or(0)));
        self.offset = key_start + key_length;
        if key_length > WINDOW || self.offset + length > self.records_end {
            return Err(Error::Damaged(format!("the record at byte {start} runs past the last one")));
        }
        let key = self.window.read(file, key_start..self.offset)?;
        self.balance = self.balance.wrapping_add(weight(cdb::hash(key), start as u32));
        self.count += 1;
        let kind = match key::digest_in(key) {
            _ if key == key::DIGEST && length == HEX_DIGEST as u64 => Kind::Digest(Vec::new()),
            Some(digits) if self.expected.is_some() => Kind::Named(Sha256::new(), digits.to_vec()),
            _ => Kind::Plain,
        };
        if !matches!(kind, Kind::Digest(_)) {
            self.records.update(&lengths);
            self.records.update(key);
        }
        self.value = Some(Value { end: self.offset + length, kind });
        Ok(())
    }

    fn read_value(&mut self, file: &File, mut value: Value) -> Result<(), Error> {
        let bytes = self.window.read(file, self.offset..value.end.min(self.offset + WINDOW))?;
        self.offset += bytes.len() as u64;
        match &mut value.kind {
            Kind::Named(digest, _) => digest.update(bytes),
            Kind::Plain => self.records.update(bytes),
            Kind::Digest(digits) => digits.extend_from_slice(bytes),
        }
        let is_right = match value.kind {
            _ if self.offset < value.end => {
                self.value = Some(value);
                true
            }
            Kind::Named(digest, digits) => digits == key::hex(&digest.finalize().into()),
            Kind::Digest(digits) => self.expected.as_ref().is_some_and(|it| it.as_bytes() == digits),
            Kind::Plain => true,
        };
        require(is_right, || format!("the bytes before byte {} do not have their digest", self.offset))
    }

    fn read_slot(&mut self, file: &File) -> Result<(), Error> {
        let mut slot = Reader(self.window.read(file, self.offset..self.offset + 8)?);
        if let (Some(hash), Some(offset @ 1..)) = (slot.u32(), slot.u32()) {
            self.balance = self.balance.wrapping_sub(weight(hash, offset));
        }
        self.offset += 8;
        Ok(())
    }

    fn read_frame(&mut self, file: &File, tail_end: u64) -> Result<(), Error> {
        let header = self.window.read(file, self.offset..self.offset + FRAME_HEADER)?;
        self.frames.update(header);
        self.offset += FRAME_HEADER;
        let mut header = Reader(header);
        let end = self.offset.saturating_add(header.u64().unwrap_or(0));
        self.value = Some(Value { end, kind: Kind::Named(Sha256::new(), header.0.to_vec()) });
        require(end <= tail_end, || format!("the body at byte {} runs past the end", self.offset))
    }

    fn finish(&mut self) -> Result<(), Error> {
        let (records, frames) = (self.records.finalize_reset().into(), self.frames.finalize_reset());
        let is_whole = self.expected.as_ref().is_none_or(|it| it.as_bytes() == key::hex(&records))
            && self.tail.as_ref().is_none_or(|tail| tail.digest == frames[..]);
        require(is_whole, || "the records do not have the archive's digest".to_owned())?;
        let has_two_slots_each = self.tables_end - self.records_end == 16 * self.count;
        require(self.balance == 0 && has_two_slots_each, || {
            "the hash tables do not fit the records".to_owned()
        })
    }
}

impl Window {
    /// At most [`WINDOW`] bytes.
    fn read(&mut self, file: &File, range: Range<u64>) -> Result<&[u8], Error> {
        if range.start < self.start || range.end > self.start + self.bytes.len() as u64 {
            (self.start, self.bytes) = (range.start, vec![0; WINDOW as usize]);
            let mut length = 0;
            while self.start + (length as u64) < range.end {
                match file.read_at(&mut self.bytes[length..], self.start + length as u64) {
                    Ok(0) => return Err(Error::Damaged("it has been cut short".into())),
                    Ok(more) => length += more,
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) => return Err(error.into()),
                }
            }
            self.bytes.truncate(length);
        }
        Ok(&self.bytes[(range.start - self.start) as usize..(range.end - self.start) as usize])
    }
}

/// Scrambled, so that two faults do not cancel each other.
fn weight(hash: u32, offset: u32) -> u64 {
    let product = (u64::from(hash) << 32 | u64::from(offset)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 29
}

fn require(is_right: bool, fault: impl FnOnce() -> String) -> Result<(), Error> {
    if is_right { Ok(()) } else { Err(Error::Damaged(fault())) }
}

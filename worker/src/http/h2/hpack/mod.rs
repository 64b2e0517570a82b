//! Decodes the field blocks of requests (RFC 7541). [`EncoderTable`] shortens those of responses.
//!
//! A field is examined once, when its literal arrives. The table keeps the verdict in place of the name,
//! and keeps the value only if a response can depend on it. An indexed field then costs one lookup.

mod encoder;
mod table;
#[cfg(test)]
mod tests;

use super::frame::Code;
use crate::http::fields::huffman;
use crate::http::fields::primitives::{self, Literal};
use crate::http::fields::section::{Field, Name};
use crate::limits::MAX_CODED_HEAD;
use table::{Entry, STATIC, Store, Stores, Table};

pub use encoder::EncoderTable;

/// The state that all blocks of a connection share.
#[derive(Default)]
pub struct Decoder {
    table: Table,
}

/// Working memory for one block, which a thread lends to all its connections.
#[derive(Default)]
pub struct Scratch {
    entries: Vec<Entry>,
    text: Vec<u8>,
}

/// The fields of a block, which borrow their values from wherever these already lie.
pub struct Fields<'a> {
    entries: &'a [Entry],
    stores: Stores<'a>,
}

impl Decoder {
    #[inline(always)]
    pub fn decode<'a>(&'a mut self, block: &'a [u8], scratch: &'a mut Scratch) -> Result<Fields<'a>, Code> {
        let fixed = &*STATIC;
        scratch.entries.clear();
        scratch.text.clear();
        let mut reader = Reader { rest: block, length: block.len() };
        let mut size = 0;
        while let Some(first) = reader.rest.first() {
            let literal;
            // By reference, so that it is copied whole and not field by field.
            let entry = match first {
                0x80.. => self.table.get(fixed, reader.integer(7)?)?,
                0x40.. => {
                    let entry = self.literal(reader.integer(6)?, &mut reader, &mut scratch.text)?;
                    literal = self.table.insert(entry, entry.value(&[&[], &[], block, &scratch.text, &[]]));
                    &literal
                }
                0x20.. if scratch.entries.is_empty() => {
                    self.table.resize(reader.integer(5)?)?;
                    continue;
                }
                0x20.. => return Err(Code::Compression),
                _ => {
                    literal = self.literal(reader.integer(4)?, &mut reader, &mut scratch.text)?;
                    &literal
                }
            };
            size += entry.size as usize;
            // Through the table, a short block can stand for a huge head.
            if size > MAX_CODED_HEAD {
                return Err(Code::EnhanceYourCalm);
            }
            scratch.entries.push(*entry);
        }
        let stores = [&fixed.values, self.table.values(), block, &scratch.text, &[]];
        Ok(Fields { entries: &scratch.entries, stores })
    }

    /// Frees evicted values. They outlive their entries, since the fields of a block may still need them.
    #[inline]
    pub fn tidy(&mut self) {
        self.table.compact();
    }

    /// Reads a field whose value is spelt out, and with index 0 also its name (section 6.2).
    #[inline(always)]
    fn literal(&self, index: usize, reader: &mut Reader, text: &mut Vec<u8>) -> Result<Entry, Code> {
        let (name, name_length) = if index == 0 {
            let (_, _, name) = reader.string(text)?;
            (Name::of(name), name.len())
        } else {
            let entry = self.table.get(&STATIC, index)?;
            (entry.name, entry.name_length())
        };
        let (store, start, value) = reader.string(text)?;
        Ok(Entry::new(name, name_length, value, store, start))
    }
}

impl<'a> Fields<'a> {
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Field<'a>> {
        self.entries.iter().map(|entry| Field {
            name: entry.name,
            value: entry.value(&self.stores),
            valid: entry.valid,
            size: entry.size as usize,
        })
    }
}

struct Reader<'a> {
    rest: &'a [u8],
    /// Of the whole block.
    length: usize,
}

impl<'a> Reader<'a> {
    #[inline(always)]
    fn integer(&mut self, bits: u32) -> Result<usize, Code> {
        primitives::size(&mut self.rest, bits).ok_or(Code::Compression)
    }

    /// Reads a string and says where it lies: in the block, or if Huffman-coded in `text` (section 5.2).
    #[inline(always)]
    fn string<'b>(&mut self, text: &'b mut Vec<u8>) -> Result<(Store, usize, &'b [u8]), Code>
    where
        'a: 'b,
    {
        match primitives::string(&mut self.rest, 7).ok_or(Code::Compression)? {
            Literal::Plain(bytes) => Ok((Store::Block, self.length - self.rest.len() - bytes.len(), bytes)),
            Literal::Huffman(coded) => {
                let start = text.len();
                huffman::decode(coded, text).map_err(|_| Code::Compression)?;
                Ok((Store::Scratch, start, &text[start..]))
            }
        }
    }
}

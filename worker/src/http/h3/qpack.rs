//! Decodes field sections from a client that was allowed no dynamic table (RFC 9204, section 4.5).

use std::ops::Range;

use super::table::STATIC_TABLE;
use super::{Code, Fault};
use crate::http::fields::huffman;
use crate::http::fields::primitives::{self, Literal};
use crate::http::fields::section::FIELD_OVERHEAD;
use crate::limits::MAX_HEAD;

/// One byte can name a whole field. More than this many are too large whatever they hold.
const MAX_LINES: usize = MAX_HEAD / FIELD_OVERHEAD;

const UNDECODABLE: Fault = Fault::Connection(Code::DecompressionFailed);

/// Holds the fields of the section that it decoded last.
#[derive(Default)]
pub struct Decoder {
    text: Vec<u8>,
    fields: Vec<[Text; 2]>,
}

enum Text {
    Static(&'static str),
    /// In `Decoder::text`.
    Literal(Range<usize>),
}

impl Decoder {
    /// Gives the names and values in order.
    pub fn decode(
        &mut self,
        mut section: &[u8],
    ) -> Result<impl Iterator<Item = (&[u8], &[u8])> + use<'_>, Fault> {
        self.text.clear();
        self.fields.clear();
        skip_prefix(&mut section).ok_or(UNDECODABLE)?;
        while !section.is_empty() {
            if self.fields.len() == MAX_LINES {
                return Err(Fault::TooLarge);
            }
            let field = self.line(&mut section).ok_or(UNDECODABLE)?;
            self.fields.push(field);
        }
        let bytes = |text: &Text| match text {
            Text::Static(text) => text.as_bytes(),
            Text::Literal(range) => self.text.get(range.clone()).unwrap_or_default(),
        };
        Ok(self.fields.iter().map(move |[name, value]| (bytes(name), bytes(value))))
    }

    fn line(&mut self, input: &mut &[u8]) -> Option<[Text; 2]> {
        match *input.first()? {
            0b1100_0000.. => entry(input, 6).map(|(name, value)| [Text::Static(name), Text::Static(value)]),
            first if first & 0b1101_0000 == 0b0101_0000 => {
                Some([Text::Static(entry(input, 4)?.0), self.literal(input, 7)?])
            }
            0b0010_0000..=0b0011_1111 => Some([self.literal(input, 3)?, self.literal(input, 7)?]),
            // Every other form refers to the dynamic table.
            _ => None,
        }
    }

    fn literal(&mut self, input: &mut &[u8], bits: u32) -> Option<Text> {
        let start = self.text.len();
        match primitives::string(input, bits)? {
            Literal::Plain(bytes) => self.text.extend_from_slice(bytes),
            Literal::Huffman(coded) => huffman::decode(coded, &mut self.text).ok()?,
        }
        Some(Text::Literal(start..self.text.len()))
    }
}

/// The section must need no insertion. Its base may then be anything that is not negative (section 4.5.1.2).
fn skip_prefix(input: &mut &[u8]) -> Option<()> {
    let required_insertions = primitives::integer(input, 8)?;
    let is_negative = *input.first()? >= 0x80;
    primitives::integer(input, 7)?;
    (required_insertions == 0 && !is_negative).then_some(())
}

fn entry(input: &mut &[u8], bits: u32) -> Option<(&'static str, &'static str)> {
    STATIC_TABLE.get(primitives::size(input, bits)?).copied()
}

#[cfg(test)]
mod tests {
    use shared::fields::{Dialect, Qpack};

    use super::*;

    type Fields = Vec<(Vec<u8>, Vec<u8>)>;

    fn decode(section: &[u8]) -> Result<Fields, Fault> {
        Ok(Decoder::default().decode(section)?.map(|(name, value)| (name.to_vec(), value.to_vec())).collect())
    }

    #[test]
    fn the_example_of_rfc_9204_decodes() {
        let fields = decode(b"\x00\x00\x51\x0b/index.html").unwrap();
        assert_eq!(fields, [(b":path".to_vec(), b"/index.html".to_vec())]);
    }

    #[test]
    fn what_we_encode_decodes_to_the_same() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let (mut section, mut fields) = (Vec::new(), vec![(b":status".to_vec(), b"206".to_vec())]);
            Qpack::status(&mut section, 206);
            for _ in 0..random.usize(..8) {
                let unknown: String = (0..random.usize(1..40)).map(|_| random.lowercase()).collect();
                let name = if random.bool() { &unknown } else { STATIC_TABLE[random.usize(..99)].0 };
                let bytes = if random.bool() { 0..=255 } else { b'a'..=b'z' };
                let value: Vec<u8> = (0..random.usize(..300)).map(|_| random.u8(bytes.clone())).collect();
                Qpack::stored(&mut section, name, &value);
                fields.push((name.into(), value));
            }
            assert_eq!(decode(&section), Ok(fields));
        }
    }

    #[test]
    fn a_damaged_section_or_one_that_needs_the_dynamic_table_is_undecodable() {
        let sections: [&[u8]; 12] = [
            b"",
            b"\x00",
            b"\x01\x00",
            b"\x00\x80",
            b"\x00\x00\x80",
            b"\x00\x00\x10",
            b"\x00\x00\x40\x00",
            b"\x00\x00\x00\x00",
            b"\x00\x00\xff\x24",
            b"\x00\x00\x51\x02a",
            b"\x00\x00\x51\x81\xff",
            b"\x00\x00\x51\x7f\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
        ];
        for section in sections {
            assert_eq!(decode(section), Err(UNDECODABLE), "{section:x?}");
        }
        assert!(decode(b"\x00\x05\xff\x23").is_ok());
    }

    #[test]
    fn a_bomb_of_one_byte_fields_is_too_large() {
        assert_eq!(decode(&[&[0, 0][..], &[0xc0 | 58; 60_000]].concat()), Err(Fault::TooLarge));
    }
}

//! Has the client keep the fields that recur in responses, so that each then takes one byte (RFC 7541, section 6.1).
//!
//! Fields arrive here already encoded, in groups that have names. So there is no copy of the client's table and no
//! search for a field: only a note of how deep in that table each group lies.

use shared::fields::{Hpack, put_integer};

use super::table::{MAX_TABLE_SIZE, STATIC_FIELDS};
use crate::http::fields::encoder::{Encoder, Group};
use crate::http::fields::huffman;
use crate::http::fields::primitives::{self, Literal};
use crate::http::fields::section::FIELD_OVERHEAD;

/// A dynamic table size update to zero (section 6.3).
const NO_DYNAMIC_TABLE: u8 = 0x20;

/// The last index that takes one byte. A group that has sunk below it is sent afresh.
const MAX_INDEX: usize = 126;

/// A longer group would push most others out of the table.
const MAX_GROUP_LENGTH: usize = 1 << 10;

/// Bounds the search, which groups without fields would otherwise lengthen for ever.
const MAX_GROUPS: usize = 32;

#[derive(Default)]
pub struct EncoderTable {
    /// The groups that the client's table is sure to hold, oldest first.
    kept: Vec<Kept>,
    /// For each kind of group, where in `kept` the last one was found. The next response mostly has the same.
    hints: [u8; 4],
    table: Table,
    epoch: u64,
}

/// A client that wants a smaller table than the default gets none.
#[derive(Default, PartialEq)]
enum Table {
    #[default]
    Used,
    /// The next block must say so.
    Dropping,
    Dropped,
}

struct Kept {
    key: u64,
    fields: usize,
    /// Of its first field, which is the oldest. The others count down from it.
    index: usize,
    /// The size of its entries and of all newer ones. Beyond the table's, it has been evicted (section 4.4).
    depth: usize,
}

impl EncoderTable {
    /// Follows `SETTINGS_HEADER_TABLE_SIZE`.
    pub fn limit(&mut self, table_size: usize) {
        if table_size < MAX_TABLE_SIZE {
            *self = Self { table: Table::Dropping, ..Self::default() };
        }
    }

    /// Asks the client to keep the fields that `out` holds from `start` on.
    #[inline(never)]
    fn keep(&mut self, key: u64, out: &mut Vec<u8>, start: usize) {
        if self.table != Table::Used || out.len() - start > MAX_GROUP_LENGTH {
            return;
        }
        let Some(Indexing { block, fields, size }) = Indexing::of(&out[start..]) else { return };
        out.splice(start.., block);

        // An old date never comes again.
        self.kept.retain(|kept| [kept.key, key].map(Group::kind) != [Group::DATE; 2]);
        if self.kept.len() == MAX_GROUPS {
            self.kept.remove(0);
        }
        self.kept.push(Kept { key, fields, index: STATIC_FIELDS.len(), depth: 0 });
        self.kept.retain_mut(|kept| {
            (kept.index, kept.depth) = (kept.index + fields, kept.depth + size);
            kept.index <= MAX_INDEX && kept.depth <= MAX_TABLE_SIZE
        });
    }
}

impl Encoder for EncoderTable {
    type Dialect = Hpack;

    #[inline]
    fn begin(&mut self, epoch: u64, out: &mut Vec<u8>) {
        if self.epoch != epoch {
            self.epoch = epoch;
            self.kept.retain(|kept| Group::kind(kept.key) != Group::STORED);
        }
        if self.table == Table::Dropping {
            out.push(NO_DYNAMIC_TABLE);
            self.table = Table::Dropped;
        }
    }

    #[inline(always)]
    fn group(&mut self, group: Group, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        let key = group.key();
        let hint = &mut self.hints[Group::kind(key)];
        if let Some(kept) =
            self.kept.get(usize::from(*hint)).filter(|kept| kept.key == key && kept.fields <= 8)
        {
            // Eight indices at once, counting down, of which the surplus is cut off.
            let indices = (0x80 | kept.index as u64) * 0x0101_0101_0101_0101 - 0x0706_0504_0302_0100;
            let end = out.len() + kept.fields;
            out.extend_from_slice(&indices.to_le_bytes());
            return out.truncate(end);
        }
        if let Some((kept, position)) = self.kept.iter().zip(0..).find(|(kept, _)| kept.key == key) {
            *hint = position;
            return out.extend((0..kept.fields).map(|field| 0x80 | (kept.index - field) as u8));
        }
        let start = out.len();
        write(out);
        self.keep(key, out, start);
    }
}

/// Fields in the form that enters them in the table (section 6.2.1), and what they take up there.
#[derive(Default)]
struct Indexing {
    block: Vec<u8>,
    fields: usize,
    size: usize,
}

impl Indexing {
    /// Takes literals without indexing, which is all that [`Hpack`] writes. A damaged archive may hold others.
    fn of(mut literals: &[u8]) -> Option<Self> {
        let mut indexing = Self::default();
        while let Some(first) = literals.first() {
            let index = primitives::size(&mut literals, 4).filter(|_| *first < 0x10)?;
            let strings = literals;
            let name = match index.checked_sub(1) {
                Some(row) => STATIC_FIELDS.get(row)?.0.len(),
                None => decoded_length(&mut literals)?,
            };
            indexing.size += name + decoded_length(&mut literals)? + FIELD_OVERHEAD;
            indexing.fields += 1;
            put_integer(&mut indexing.block, 0x40, 6, index as u64);
            indexing.block.extend_from_slice(&strings[..strings.len() - literals.len()]);
        }
        Some(indexing)
    }
}

fn decoded_length(input: &mut &[u8]) -> Option<usize> {
    match primitives::string(input, 7)? {
        Literal::Plain(text) => Some(text.len()),
        Literal::Huffman(coded) => {
            let mut text = Vec::new();
            huffman::decode(coded, &mut text).ok().map(|()| text.len())
        }
    }
}

#[cfg(test)]
mod tests {
    use shared::fields::Dialect;

    use super::*;

    type Fields = Vec<(String, String)>;

    fn send(encoder: &mut EncoderTable, group: Group, fields: &Fields) -> Vec<u8> {
        let mut block = Vec::new();
        encoder.begin(0, &mut block);
        encoder.group(group, &mut block, |out| {
            fields.iter().for_each(|(name, value)| Hpack::stored(out, name, value.as_bytes()))
        });
        block
    }

    /// Few or many, short or long, with names in the static table or not, and Huffman-coded or not.
    fn random_fields(random: &mut fastrand::Rng) -> Fields {
        let (count, longest) = random.choice([(0, 0), (1, 9), (3, 9), (9, 0), (70, 0), (2, 700)]).unwrap();
        let field = |_| {
            let value = random.choice(["e", "~", "~", "~"]).unwrap().repeat(random.usize(..=longest));
            (random.choice(["link", "content-type", "~", "~~"]).unwrap().into(), value)
        };
        (0..count).map(field).collect()
    }

    #[test]
    fn another_decoder_reads_every_group_whatever_has_been_evicted() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..12 {
            let groups: Vec<_> = (0..random.usize(1..60)).map(|_| random_fields(&mut random)).collect();
            let (mut encoder, mut decoder) = (EncoderTable::default(), loona_hpack::Decoder::new());
            for step in 0..250 {
                if step == 240 {
                    encoder.limit(100);
                    decoder.set_max_table_size(100);
                }
                let number = random.usize(..groups.len());
                let group = if number % 7 == 6 { Group::Date(number as u64) } else { Group::Stored(number) };
                // That decoder refuses a block that holds a size update and no field.
                let decoded = decoder.decode(&send(&mut encoder, group, &groups[number])).unwrap_or_default();
                let text = |bytes| String::from_utf8(bytes).unwrap();
                let decoded: Fields =
                    decoded.into_iter().map(|(name, value)| (text(name), text(value))).collect();
                assert_eq!(decoded, groups[number]);
                assert!(encoder.kept.len() <= MAX_GROUPS);
            }
        }
    }

    #[test]
    fn a_group_takes_a_byte_a_field_for_exactly_as_long_as_the_table_holds_it() {
        let field = |length: usize| vec![("~".to_owned(), "~".repeat(length - 1 - FIELD_OVERHEAD))];
        for (excess, is_kept) in [(0, true), (1, false)] {
            let mut encoder = EncoderTable::default();
            for (number, size) in [96, 1000, 1000, 1000, 1000 + excess].into_iter().enumerate() {
                send(&mut encoder, Group::Stored(number), &field(size));
            }
            assert_eq!(send(&mut encoder, Group::Stored(0), &field(96)) == [0x80 | 66], is_kept);
        }
    }

    #[test]
    fn what_is_no_literal_passes_unchanged_and_is_not_kept() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..5000 {
            let mut noise: Vec<_> = (0..random.usize(..3)).flat_map(|_| [1, 1, b'a']).collect();
            noise.push(random.u8(0x10..));
            noise.extend((0..random.usize(..9)).map(|_| random.u8(..)));
            let (mut encoder, mut out) = (EncoderTable::default(), Vec::new());
            encoder.group(Group::Stored(0), &mut out, |out| out.extend(&noise));
            assert!(out == noise && encoder.kept.is_empty());
        }
    }
}

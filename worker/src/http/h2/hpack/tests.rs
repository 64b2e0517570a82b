//! Checks the decoder against the examples of RFC 7541 and against a plain model of the table.

use fastrand::Rng;
use shared::fields::put_integer;

use super::table::{MAX_TABLE_SIZE, STATIC_FIELDS};
use super::*;

type Pair = (String, String);

/// Checks that `block` gives what examining each of the `expected` fields afresh would give.
fn assert_decodes(decoder: &mut Decoder, block: &[u8], expected: &[(impl AsRef<str>, impl AsRef<str>)]) {
    fn essence(field: Field<'_>) -> (Name, bool, usize, Option<&[u8]>) {
        (field.name, field.valid, field.size, field.name.value_matters().then_some(field.value))
    }
    let expected =
        expected.iter().map(|(name, value)| Field::new(name.as_ref().as_bytes(), value.as_ref().as_bytes()));
    let mut scratch = Scratch::default();
    let fields = decoder.decode(block, &mut scratch).unwrap();
    assert_eq!(fields.iter().map(essence).collect::<Vec<_>>(), expected.map(essence).collect::<Vec<_>>());
    decoder.tidy();
}

fn error_of(block: &[u8]) -> Option<Code> {
    Decoder::default().decode(block, &mut Scratch::default()).err()
}

#[test]
fn decodes_the_requests_of_appendix_c4() {
    let decoder = &mut Decoder::default();
    let (get, host) = ((":method", "GET"), (":authority", "www.example.com"));
    assert_decodes(
        decoder,
        b"\x82\x86\x84\x41\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff",
        &[get, (":scheme", "http"), (":path", "/"), host],
    );
    assert_decodes(
        decoder,
        b"\x82\x86\x84\xbe\x58\x86\xa8\xeb\x10\x64\x9c\xbf",
        &[get, (":scheme", "http"), (":path", "/"), host, ("cache-control", "no-cache")],
    );
    assert_decodes(
        decoder,
        b"\x82\x87\x85\xbf\x40\x88\x25\xa8\x49\xe9\x5b\xa9\x7d\x7f\x89\x25\xa8\x49\xe9\x5b\xb8\xe8\xb4\xbf",
        &[get, (":scheme", "https"), (":path", "/index.html"), host, ("custom-key", "custom-value")],
    );
}

#[test]
fn refuses_what_the_rfc_calls_a_decoding_error() {
    let blocks: [(&[u8], &str); 8] = [
        (b"\x80", "index 0"),
        (b"\xbe", "an index beyond the table"),
        (b"\x7e\x00", "a name beyond the table"),
        (b"\x3f\xe2\x1f", "a table of 4097 bytes"),
        (b"\x82\x20", "a size update after a field"),
        (b"\x04\x05/a", "a string cut short"),
        (b"\x04\x81\x00", "wrong padding"),
        (b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01", "an integer that overflows"),
    ];
    for (block, what) in blocks {
        assert_eq!(error_of(block), Some(Code::Compression), "{what}");
    }
    assert_eq!(error_of(b"\x20\x3f\xe1\x1f\x82"), None);
}

/// An encoder that picks a representation at random, over a table that keeps whole fields.
struct Model {
    random: Rng,
    table: Vec<Pair>,
    max_size: usize,
}

impl Model {
    fn block(&mut self) -> (Vec<u8>, Vec<Pair>) {
        let mut block = Vec::new();
        if self.random.u8(..20) == 0 {
            self.max_size = self.random.usize(..=MAX_TABLE_SIZE);
            put_integer(&mut block, 0x20, 5, self.max_size as u64);
            self.evict();
        }
        let fields = (0..self.random.usize(..10)).map(|_| self.field(&mut block)).collect();
        (block, fields)
    }

    fn field(&mut self, block: &mut Vec<u8>) -> Pair {
        let fixed = STATIC_FIELDS.iter().map(|&(name, value)| (name.to_owned(), value.to_owned()));
        let known: Vec<Pair> = fixed.chain(self.table.clone()).collect();
        let lowest = if self.random.bool() { STATIC_FIELDS.len() } else { 1 };
        let mut index = self.random.usize(lowest..=known.len());
        let (mut name, value) = known[index - 1].clone();
        if self.random.bool() {
            put_integer(block, 0x80, 7, index as u64);
            return (name, value);
        }
        if self.random.bool() {
            index = 0;
            name = self.random.choice([":path", "range", "x-other", "Upper"]).unwrap().into();
        }
        let (flags, bits) = self.random.choice([(0x40, 6), (0x40, 6), (0x10, 4), (0, 4)]).unwrap();
        put_integer(block, flags, bits, index as u64);
        if index == 0 {
            self.string(block, &name);
        }
        let longest = if self.random.u8(..50) == 0 { 5000 } else { 200 };
        let value: String = (0..self.random.usize(..longest)).map(|_| self.random.char(' '..='~')).collect();
        self.string(block, &value);
        if flags == 0x40 {
            self.table.insert(0, (name.clone(), value.clone()));
            self.evict();
        }
        (name, value)
    }

    fn string(&mut self, block: &mut Vec<u8>, text: &str) {
        let (mut bytes, flags) = (Vec::new(), if self.random.bool() { 0x80 } else { 0 });
        match flags {
            0 => bytes.extend(text.bytes()),
            _ => httlib_huffman::encode(text.as_bytes(), &mut bytes).unwrap(),
        }
        put_integer(block, flags, 7, bytes.len() as u64);
        block.extend(bytes);
    }

    fn evict(&mut self) {
        while self.table.iter().map(|(name, value)| name.len() + value.len() + 32).sum::<usize>()
            > self.max_size
        {
            self.table.pop();
        }
    }
}

#[test]
fn agrees_with_a_model_through_evictions_and_stays_small() {
    let mut model = Model { random: Rng::with_seed(1), table: Vec::new(), max_size: MAX_TABLE_SIZE };
    let mut decoder = Decoder::default();
    for _ in 0..2_000 {
        let (block, fields) = model.block();
        assert_decodes(&mut decoder, &block, &fields);
        assert!(decoder.table.values().len() <= 2 * MAX_TABLE_SIZE);
        assert!(decoder.table.get(&STATIC, STATIC_FIELDS.len() + model.table.len() + 1).is_err());
    }
}

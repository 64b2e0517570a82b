//! Decodes the Huffman code that HPACK and QPACK share (RFC 7541, section 5.2).
//!
//! The code comes from `httlib-huffman`. Its decoder is not used: it accepts padding that the RFC
//! forbids, and takes more than twice as many instructions.

use httlib_huffman::encoder::table::ENCODE_TABLE;

/// The string holds the end-of-string symbol, or its padding is not up to seven one bits.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct InvalidHuffman;

/// Appends the decoded form of `coded` to `plain`. It is at most 8/5 as long.
pub(crate) fn decode(mut coded: &[u8], plain: &mut Vec<u8>) -> Result<(), InvalidHuffman> {
    plain.reserve(coded.len() * 8 / SHORTEST_CODE);
    // The `count` bits that are not yet decoded lie at the top of `bits`, above zeros.
    let (mut bits, mut count) = (0u64, 0u32);
    loop {
        if count <= 32 {
            if let Some((word, rest)) = coded.split_first_chunk() {
                bits |= u64::from(u32::from_be_bytes(*word)) << (32 - count);
                count += 32;
                coded = rest;
            } else {
                for &byte in std::mem::take(&mut coded) {
                    bits |= u64::from(byte) << (56 - count);
                    count += 8;
                }
            }
        }
        // The common case, kept apart so that its loop is as short as can be.
        let mut symbol = short_symbol(bits);
        while u32::from(symbol.length) <= count {
            plain.push(symbol.byte);
            (bits, count) = (bits << symbol.length, count - u32::from(symbol.length));
            symbol = short_symbol(bits);
        }
        if count < LONGEST_CODE && !coded.is_empty() {
            continue;
        }
        if count < 8 && bits.leading_ones() == count {
            return Ok(());
        }
        let symbol = any_symbol((bits >> 32) as u32).ok_or(InvalidHuffman)?;
        plain.push(symbol.byte);
        (bits, count) =
            (bits << symbol.length, count.checked_sub(symbol.length.into()).ok_or(InvalidHuffman)?);
    }
}

const LONGEST_CODE: u32 = 30;
const SHORTEST_CODE: usize = 5;

/// Covers letters, digits and the punctuation of URLs with a table of 2 KiB.
const LOOKUP_BITS: u8 = 10;

#[derive(Clone, Copy)]
struct Symbol {
    byte: u8,
    /// Of its code, in bits.
    length: u8,
}

#[inline]
fn short_symbol(bits: u64) -> Symbol {
    SHORT_CODES[(bits >> (64 - LOOKUP_BITS)) as usize]
}

/// The symbol whose code starts `bits`, unless that is the end-of-string symbol.
#[cold]
fn any_symbol(bits: u32) -> Option<Symbol> {
    let after = SORTED_CODES.partition_point(|&(code, _)| code <= bits);
    let &(code, symbol) = SORTED_CODES.get(after.checked_sub(1)?)?;
    ((code ^ bits).leading_zeros() >= symbol.length.into()).then_some(symbol)
}

/// A byte's code, moved to the top of a word.
const fn code_of(byte: usize) -> (u32, Symbol) {
    let (length, code) = ENCODE_TABLE[byte];
    (code << (32 - length), Symbol { byte: byte as u8, length })
}

/// Indexed by the next bits of a string. Where they start a longer code, the length is one that never fits.
static SHORT_CODES: [Symbol; 1 << LOOKUP_BITS] = {
    let mut table = [Symbol { byte: 0, length: u8::MAX }; 1 << LOOKUP_BITS];
    let mut byte = 0;
    while byte < 256 {
        let (code, symbol) = code_of(byte);
        let mut suffix = 0;
        while symbol.length <= LOOKUP_BITS && suffix < 1 << (LOOKUP_BITS - symbol.length) {
            table[(code >> (32 - LOOKUP_BITS)) as usize + suffix] = symbol;
            suffix += 1;
        }
        byte += 1;
    }
    table
};

static SORTED_CODES: [(u32, Symbol); 256] = {
    let mut table = [code_of(0); 256];
    let mut byte = 1;
    while byte < 256 {
        let mut place = byte;
        while place > 0 && table[place - 1].0 > code_of(byte).0 {
            table[place] = table[place - 1];
            place -= 1;
        }
        table[place] = code_of(byte);
        byte += 1;
    }
    table
};

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(coded: &[u8]) -> Result<Vec<u8>, InvalidHuffman> {
        let mut plain = Vec::new();
        decode(coded, &mut plain).map(|()| plain)
    }

    fn encoded(plain: &[u8]) -> Vec<u8> {
        let mut coded = Vec::new();
        httlib_huffman::encode(plain, &mut coded).unwrap();
        coded
    }

    #[test]
    fn decodes_the_example_of_the_rfc() {
        let coded = b"\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff";
        assert_eq!(decoded(coded).unwrap(), b"www.example.com");
    }

    #[test]
    fn refuses_wrong_padding_and_the_end_of_string_symbol() {
        assert_eq!(decoded(&[0b0000_0111]).unwrap(), b"0");
        for coded in [&[0b0000_0000][..], &[0b0000_0011], &[0b0000_0111, 0xff], &[0xff], &[0xff; 4]] {
            assert_eq!(decoded(coded), Err(InvalidHuffman), "{coded:x?}");
        }
    }

    #[test]
    fn undoes_an_independent_encoder() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let bytes = if random.bool() { 0..=255 } else { b' '..=b'~' };
            let plain: Vec<u8> = (0..random.usize(..40)).map(|_| random.u8(bytes.clone())).collect();
            assert_eq!(decoded(&encoded(&plain)).unwrap(), plain);
        }
    }

    #[test]
    fn accepts_only_the_one_encoding_of_a_string() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..50_000 {
            let coded: Vec<u8> =
                (0..random.usize(..12)).map(|_| if random.bool() { 0xff } else { random.u8(..) }).collect();
            if let Ok(plain) = decoded(&coded) {
                assert_eq!(encoded(&plain), coded);
            }
        }
    }
}

//! Turns a fuzzer's bytes into text that is mostly made of a language's own words.

use arbitrary::{Result, Unstructured};

/// The next byte stands for itself.
const VERBATIM: u8 = 0xff;

/// The last byte or word is repeated, 128 times the next byte. So a short input can reach a limit.
const REPEAT: u8 = 0xfe;

/// Beyond every limit on a request.
const MAX_TEXT: usize = 80 << 10;

/// ASCII stands for itself, and nearly every other byte for one of `words`, which are between bars.
pub fn expand(mut bytes: &[u8], words: &str) -> Vec<u8> {
    let words: Vec<_> = words.split('|').collect();
    let (mut text, mut last) = (Vec::new(), &[][..]);
    while let Some(first) = bytes.split_off(..1).filter(|_| text.len() < MAX_TEXT) {
        let mut count = 1;
        match first[0] {
            ..0x80 => last = first,
            VERBATIM => last = bytes.split_off(..1).unwrap_or_default(),
            REPEAT => count = 128 * usize::from(*bytes.split_off_first().unwrap_or(&0)),
            word => last = words[usize::from(word - 0x80) % words.len()].as_bytes(),
        }
        text.extend(last.repeat(count.min(MAX_TEXT / last.len().max(1))));
    }
    text
}

/// A few bytes off the front of `input`.
pub fn snippet<'a>(input: &mut Unstructured<'a>) -> Result<&'a [u8]> {
    let length = input.int_in_range(0..=23)?;
    input.bytes(length.min(input.len()))
}

//! Spells the strings of HPACK and QPACK, for the two targets that write field sections.

use arbitrary::{Result, Unstructured};
use shared::fields::put_integer;

/// Appends `text`, Huffman-coded or not, with its length in the low `bits` of a byte that starts with `flags`.
pub fn put_string(
    out: &mut Vec<u8>,
    flags: u8,
    bits: u32,
    text: &[u8],
    input: &mut Unstructured,
) -> Result<()> {
    let (is_coded, mut coded) = (input.arbitrary::<bool>()?, Vec::new());
    if is_coded {
        httlib_huffman::encode(text, &mut coded).unwrap();
    }
    let text = if is_coded { &coded } else { text };
    put_integer(out, flags | u8::from(is_coded) << bits, bits, text.len() as u64);
    out.extend(text);
    Ok(())
}

//! Reads the integers and strings that HPACK and QPACK share (RFC 7541, section 5; RFC 9204, section 4.1).
//!
//! Each starts in the low `bits` of a byte. Nothing is returned for one that is cut short or too large.

/// A string as it was sent.
pub(crate) enum Literal<'a> {
    Plain(&'a [u8]),
    Huffman(&'a [u8]),
}

#[inline(always)]
pub(crate) fn integer(input: &mut &[u8], bits: u32) -> Option<u64> {
    let full = (1 << bits) - 1;
    let mut value = u64::from(*input.split_off_first()?) & full;
    if value < full {
        return Some(value);
    }
    // QPACK asks for 62 bits.
    for shift in (0..9).map(|bytes| 7 * bytes) {
        let byte = *input.split_off_first()?;
        value = value.checked_add(u64::from(byte & 0x7f) << shift)?;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// An integer that is an index or a length.
#[inline(always)]
pub(crate) fn size(input: &mut &[u8], bits: u32) -> Option<usize> {
    integer(input, bits)?.try_into().ok()
}

/// The flag for Huffman coding lies just above the `bits` of the length.
#[inline(always)]
pub(crate) fn string<'a>(input: &mut &'a [u8], bits: u32) -> Option<Literal<'a>> {
    let is_coded = input.first()? >> bits & 1 == 1;
    let length = size(input, bits)?;
    let bytes = input.split_off(..length)?;
    Some(if is_coded { Literal::Huffman(bytes) } else { Literal::Plain(bytes) })
}

//! The framing of a body that is compressed with a dictionary (RFC 9842, section 5).

use super::Digest;

/// The name in `Accept-Encoding` and `Content-Encoding`.
pub const TOKEN: &str = "dcz";

/// Opens a skippable frame of Zstandard, which holds the SHA-256 of the dictionary. The compressed frame follows.
pub const MAGIC: [u8; 8] = [0x5e, 0x2a, 0x4d, 0x18, 0x20, 0, 0, 0];

/// The length of that frame.
pub const HEADER: usize = MAGIC.len() + size_of::<Digest>();

/// The digest of the dictionary that `body` needs.
pub fn dictionary(body: &[u8]) -> Option<&Digest> {
    body.strip_prefix(&MAGIC)?.first_chunk()
}

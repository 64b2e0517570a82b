//! The digests by which build tools name a file's content.

use md5::Md5;
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha384, Sha512};

/// Each is computed only when it is asked for.
pub(crate) fn all(content: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    fn by<D: Digest>(content: &[u8]) -> Vec<u8> {
        D::digest(content).to_vec()
    }
    [by::<Md5>, by::<Sha256>, by::<Sha1>, by::<Sha384>, by::<Sha512>]
        .into_iter()
        .map(|digest| digest(content))
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)])).collect()
}

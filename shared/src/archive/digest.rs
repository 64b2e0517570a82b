//! Reads an archive's digest from its file, and not through a mapping.
//!
//! On OpenBSD a mapping does not see later writes, and while one remains, a new mapping gets its old pages.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use super::{cdb, key};

/// What [`Archive::digest`](super::Archive::digest) should be, if the file's last record is a digest.
pub fn read_digest(file: &File) -> io::Result<Option<String>> {
    let read = |bytes: &mut [u8], offset| match file.read_exact_at(bytes, offset) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
        outcome => outcome.map(|()| true),
    };
    let (mut header, mut record) = ([0; cdb::HEADER], [0; key::DIGEST.len() + key::HEX_DIGEST]);
    let is_whole = read(&mut header, 0)?
        && match cdb::records_end(&header).and_then(|end| end.checked_sub(record.len() as u64)) {
            Some(offset) => read(&mut record, offset)?,
            None => false,
        };
    let digest = record.strip_prefix(key::DIGEST).filter(|_| is_whole);
    Ok(digest.and_then(|digest| String::from_utf8(digest.into()).ok()))
}

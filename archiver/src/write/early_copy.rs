//! Copies a large file to the archive's tail while another thread is still hashing it.
//!
//! The copy goes where the next body will lie. If the file turns out to be a duplicate, it is written over.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use shared::archive::Span;

use super::output::Output;
use crate::body::content::{Content, Storage};
use crate::sources::stamp::FileId;

/// Small enough to stay in the processor's cache between the read and the write.
const PIECE: u64 = 512 << 10;

/// What has been copied.
#[derive(PartialEq)]
pub(super) struct EarlyCopy(FileId, Span);

impl EarlyCopy {
    /// `file` is the source itself, or the previous archive.
    pub fn new(file: &File, span: Span, output: &Output, to: u64) -> io::Result<Option<Self>> {
        let mut piece = vec![0; PIECE as usize];
        for done in (0..span.length).step_by(PIECE as usize) {
            let piece = &mut piece[..PIECE.min(span.length - done) as usize];
            if file.read_exact_at(piece, span.offset + done).is_err() {
                // The thread that hashes meets the same error, and knows which file to name.
                return Ok(None);
            }
            output.file.write_all_at(piece, to + done)?;
            output.write_back(to + done);
        }
        Ok(Self::of(file, span))
    }

    pub fn is_of(&self, content: &Content) -> bool {
        let Storage::File(file, offset) = &content.storage else { return false };
        Self::of(file, Span { offset: *offset, length: content.length }).as_ref() == Some(self)
    }

    fn of(file: &File, span: Span) -> Option<Self> {
        Some(Self(FileId::of(&file.metadata().ok()?), span))
    }
}

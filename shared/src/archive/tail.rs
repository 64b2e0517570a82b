//! The bodies that lie after the CDB, in an archive that is too large for 32-bit offsets.
//!
//! Each is framed by its length and its digest in hex. No key names it: only the spans in entries lead there.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use sha2::{Digest as _, Sha256};

use super::key::{self, HEX_DIGEST};
use super::{Digest, Span};
use crate::wire::Reader;

/// What ext4 allows a file. A server that maps two such archives, as in a reload, still has address space to spare.
pub const MAX_SIZE: u64 = 16 << 40;

pub(super) const FRAME_HEADER: u64 = 8 + HEX_DIGEST as u64;

/// Small bodies are gathered into writes of this size.
const BUFFER: usize = 256 << 10;

/// The value of the record that locates the tail.
pub(super) struct Tail {
    pub span: Span,
    /// Of the frames' headers, so that the archive's own digest covers these bodies too.
    pub digest: Digest,
}

impl Tail {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        Some(Self { span: Span::decode(&mut reader)?, digest: reader.0.try_into().ok()? })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.span.encode(&mut out);
        [&out[..], &self.digest].concat()
    }

    /// Reads every body, and gives a sentence for each fault found.
    pub fn verify(&self, file: &[u8]) -> Vec<String> {
        let mut reader = Reader(self.span.of(file).unwrap_or_default());
        let (mut faults, mut headers) = (Vec::new(), Sha256::new());
        while let Some(header) = reader.bytes(FRAME_HEADER as usize) {
            headers.update(header);
            let mut header = Reader(header);
            let Some(body) = header.u64().and_then(|length| reader.bytes(length.try_into().ok()?)) else {
                break;
            };
            if header.0 != key::hex(&Sha256::digest(body).into()) {
                faults.push(format!(
                    "body:{}: the stored bytes do not have this digest",
                    header.0.escape_ascii()
                ));
            }
        }
        if headers.finalize()[..] != self.digest {
            faults.push("the bodies after the CDB do not have their digest".into());
        }
        faults
    }
}

pub(crate) struct TailWriter {
    pub span: Span,
    /// The last bytes of the span, which are not in the file yet.
    buffer: Vec<u8>,
    headers: Sha256,
}

impl TailWriter {
    pub fn new(offset: u64) -> Self {
        Self { span: Span { offset, length: 0 }, buffer: Vec::new(), headers: Sha256::new() }
    }

    pub fn end(&self) -> u64 {
        self.span.offset + self.span.length
    }

    /// Gives where `bytes` lie.
    pub fn add(&mut self, file: &File, digest: &Digest, bytes: &[u8]) -> io::Result<Span> {
        let span = self.begin_frame(file, digest, bytes.len() as u64)?;
        self.write(file, bytes).map(|()| span)
    }

    /// Like [`add`](Self::add), for bytes that are in their place already.
    pub fn add_placed(&mut self, file: &File, digest: &Digest, length: u64) -> io::Result<Span> {
        let span = self.begin_frame(file, digest, length)?;
        self.flush(file)?;
        self.span.length += length;
        Ok(span)
    }

    /// Where the next body will start, if one of `length` bytes still fits.
    pub fn next_offset(&self, length: u64) -> io::Result<u64> {
        let offset =
            Some(self.end() + FRAME_HEADER).filter(|offset| offset.saturating_add(length) <= MAX_SIZE);
        offset.ok_or_else(|| io::Error::other("the archive would be larger than 16 TiB"))
    }

    pub(super) fn finish(&mut self, file: &File) -> io::Result<Tail> {
        self.flush(file)?;
        Ok(Tail { span: self.span, digest: self.headers.finalize_reset().into() })
    }

    fn begin_frame(&mut self, file: &File, digest: &Digest, length: u64) -> io::Result<Span> {
        let span = Span { offset: self.next_offset(length)?, length };
        let header = [&length.to_le_bytes()[..], &key::hex(digest)].concat();
        self.headers.update(&header);
        self.write(file, &header).map(|()| span)
    }

    fn write(&mut self, file: &File, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() > BUFFER {
            self.flush(file)?;
        }
        if bytes.len() > BUFFER {
            file.write_all_at(bytes, self.end())?;
        } else {
            self.buffer.extend_from_slice(bytes);
        }
        self.span.length += bytes.len() as u64;
        Ok(())
    }

    fn flush(&mut self, file: &File) -> io::Result<()> {
        file.write_all_at(&self.buffer, self.end() - self.buffer.len() as u64)?;
        self.buffer.clear();
        Ok(())
    }
}

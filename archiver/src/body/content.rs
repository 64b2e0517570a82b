//! A body on its way to the archive: in memory if small, in a file if not.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use sha2::{Digest as _, Sha256};
use shared::archive::{Digest, Span};

use crate::os;

/// Larger bodies are streamed, at the price of a second read, so that memory does not grow with file size.
pub(crate) const MAX_IN_MEMORY: u64 = 8 << 20;

const FILE_BUFFER: usize = 256 << 10;

pub(crate) struct Content {
    pub digest: Digest,
    pub length: u64,
    pub storage: Storage,
}

pub(crate) enum Storage {
    Memory(Vec<u8>),
    /// From this offset on.
    File(File, u64),
}

/// Collects a body that is made piece by piece.
pub(crate) enum Spool {
    Memory(Vec<u8>),
    /// With the folder that it lies in.
    File(BufWriter<File>, PathBuf),
}

impl Content {
    /// A `digest` that is given is trusted; one that is not is computed.
    pub fn from_bytes(bytes: Vec<u8>, digest: Option<Digest>) -> Self {
        let digest = digest.unwrap_or_else(|| Sha256::digest(&bytes).into());
        Self { digest, length: bytes.len() as u64, storage: Storage::Memory(bytes) }
    }

    /// The first `length` bytes of `file`, which is read again later if they are many.
    pub fn from_file(file: &File, length: u64, digest: Option<Digest>) -> io::Result<Self> {
        Self::from_part(file, Span { offset: 0, length }, digest)
    }

    pub fn from_part(file: &File, span: Span, digest: Option<Digest>) -> io::Result<Self> {
        let Span { offset, length } = span;
        if length <= MAX_IN_MEMORY {
            return Ok(Self::from_bytes(os::read_at(file, offset, length as usize)?, digest));
        }
        let digest = digest.map_or_else(|| hash(read_part(file, offset, length)), Ok)?;
        Ok(Self { digest, length, storage: Storage::File(file.try_clone()?, offset) })
    }

    pub fn reader(&self) -> io::Result<Box<dyn Read + '_>> {
        Ok(match &self.storage {
            Storage::Memory(bytes) => Box::new(&bytes[..]),
            Storage::File(file, offset) => Box::new(read_part(file, *offset, self.length)),
        })
    }

    /// All of a content that is known to be small.
    pub fn bytes(&self) -> io::Result<Cow<'_, [u8]>> {
        self.part(0, usize::MAX)
    }

    /// Up to `length` bytes from `offset`.
    pub fn part(&self, offset: u64, length: usize) -> io::Result<Cow<'_, [u8]>> {
        let length = self.length.saturating_sub(offset).min(length as u64) as usize;
        match &self.storage {
            Storage::Memory(bytes) => {
                Ok(bytes.get(offset as usize..).map_or(&[][..], |rest| &rest[..length]).into())
            }
            Storage::File(file, start) => os::read_at(file, start + offset, length).map(Cow::Owned),
        }
    }
}

impl Spool {
    /// A spool for about `size` bytes. A large one is an unnamed file in `folder`.
    pub fn new(size: u64, folder: &Path) -> io::Result<Self> {
        if size <= MAX_IN_MEMORY {
            return Ok(Self::Memory(Vec::new()));
        }
        let file = tempfile::tempfile_in(folder).map_err(|error| blame(folder, &error))?;
        Ok(Self::File(BufWriter::with_capacity(FILE_BUFFER, file), folder.into()))
    }

    pub fn finish(self, digest: Option<Digest>) -> io::Result<Content> {
        match self {
            Self::Memory(bytes) => Ok(Content::from_bytes(bytes, digest)),
            Self::File(writer, folder) => {
                let mut file = writer.into_inner().map_err(|error| blame(&folder, error.error()))?;
                let length = file.stream_position()?;
                Content::from_file(&file, length, digest)
            }
        }
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Memory(buffer) => buffer.write(bytes),
            Self::File(writer, folder) => writer.write(bytes).map_err(|error| blame(folder, &error)),
        }
    }

    /// Nothing is read before [`Spool::finish`], which flushes.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Marks an error as one of the disk that holds `folder`, and not of the file that is being compressed.
fn blame(folder: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot write a temporary file in {}: {error}", folder.display()))
}

fn read_part(file: &File, offset: u64, length: u64) -> impl Read {
    BufReader::with_capacity(FILE_BUFFER, ReadAt { file, offset }.take(length))
}

/// Reads a file without moving its position, which other threads share.
struct ReadAt<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|&length| self.offset += length as u64)
    }
}

fn hash(mut reader: impl Read) -> io::Result<Digest> {
    let mut hasher = Sha256::new();
    io::copy(&mut reader, &mut hasher)?;
    Ok(hasher.finalize().into())
}

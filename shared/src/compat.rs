//! Public items that the programs no longer use, and that programs written against a release still do.

use std::io::{self, ErrorKind, Read};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use sha2::{Digest as _, Sha256};

use crate::archive::mapping::{Image, Residence};
use crate::archive::{Body, Digest, Writer};

static WARNINGS: AtomicUsize = AtomicUsize::new(0);

/// How many warnings this process has had, whether or not they were shown.
pub fn warnings() -> usize {
    WARNINGS.load(Relaxed)
}

#[doc(hidden)]
pub fn count_warning() {
    WARNINGS.fetch_add(1, Relaxed);
}

impl Writer {
    pub fn has_tail(&self) -> bool {
        self.tail.is_some()
    }

    /// Like [`body`](Self::body), by way of a temporary file. The bytes must fit in the CDB.
    ///
    /// Fails with [`ErrorKind::InvalidData`] unless `source` yields `length` bytes that have this digest.
    pub fn stream_body(&mut self, digest: &Digest, length: u64, source: impl Read) -> io::Result<Body> {
        if let Some(body) = self.find_body(digest) {
            return Ok(body);
        }
        let mut file = self.check_room(length).and_then(|()| tempfile::tempfile())?;
        let copied = io::copy(&mut source.take(length + 1), &mut file)?;
        let bytes = Image::new(file, copied, Residence::Mapped)?.bytes;
        if copied != length || Sha256::digest(&bytes)[..] != digest[..] {
            return Err(io::Error::new(ErrorKind::InvalidData, "it changed while it was being read"));
        }
        self.body(digest, &bytes)
    }
}

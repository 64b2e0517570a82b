//! The bytes of an archive in this process's address space.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use memmap2::{Mmap, MmapMut, MmapOptions};

/// Where the bytes of an open archive live. Either way, forked workers share them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Residence {
    /// In the page cache.
    Mapped,
    /// In a copy, which later changes to the file do not reach.
    Memory,
}

pub(crate) struct Image {
    pub bytes: Mmap,
    /// Only while `bytes` are the file's own pages.
    pub file: Option<File>,
    pub residence: Residence,
}

impl Image {
    pub fn new(file: File, length: u64, residence: Residence) -> io::Result<Self> {
        let fitted = isize::try_from(length).map_err(|_| ErrorKind::OutOfMemory.into());
        fitted.and_then(|length| Self::load(file, length as usize, residence)).map_err(|error| {
            if error.kind() != ErrorKind::OutOfMemory || usize::BITS > 32 {
                return error;
            }
            let cause = format!(
                "its {length} bytes do not fit in a 32-bit program's address space; use a 64-bit host"
            );
            io::Error::new(ErrorKind::OutOfMemory, cause)
        })
    }

    fn load(file: File, length: usize, residence: Residence) -> io::Result<Self> {
        match residence {
            Residence::Mapped => {
                // SAFETY: the mapping is read-only, but another process can write to the file. Every read of it
                // is bounds-checked and assumes nothing of the content, so that yields wrong bytes, or SIGBUS
                // after a truncation; the server watches for both.
                let bytes = unsafe { MmapOptions::new().len(length).map(&file) }?;
                Ok(Self { bytes, file: Some(file), residence })
            }
            Residence::Memory => {
                let mut copy = MmapMut::map_anon(length)?;
                // Only a hint, which a kernel without huge pages refuses.
                #[cfg(target_os = "linux")]
                let _ = copy.advise(memmap2::Advice::HugePage);
                file.read_exact_at(&mut copy, 0)?;
                Ok(Self { bytes: copy.make_read_only()?, file: None, residence })
            }
        }
    }

    /// Reads the file rather than the mapping, so that a truncation is an error and not a signal.
    pub fn preload(&self) -> io::Result<()> {
        const STEP: usize = 1 << 20;
        let Some(file) = &self.file else { return Ok(()) };
        let mut buffer = vec![0; STEP];
        (0..self.bytes.len())
            .step_by(STEP)
            .try_for_each(|at| file.read_exact_at(&mut buffer[..STEP.min(self.bytes.len() - at)], at as u64))
    }
}

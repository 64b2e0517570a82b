//! Opens an archive, and afterwards notices its file changing without ever touching that mapping again.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use shared::archive::{Archive, Error, read_digest};
use shared::cli::{self, Context};

use crate::file_version::{FileVersion, LONGEST_WRITE};
use crate::handover::{self, Exports, Imports};
use crate::options::Archives;
use crate::os::truncation;

pub const USE_RENAME: &str = "replace by rename: copy the new archive beside the old, then mv it into place";

/// The file behind an archive, whatever name it has by now.
pub struct ArchiveFile {
    pub path: PathBuf,
    file: File,
    version: FileVersion,
    /// The Go program's archives have none.
    digest: Option<String>,
    doubted_until: Instant,
}

impl ArchiveFile {
    pub fn load(path: &Path, options: &Archives) -> cli::Result<(Archive, Self)> {
        let (file, version) = open(path).context(path.display())?;
        let read = truncation::survive(|| read(&file, options)).context(path.display())?;
        let is_unchanged = file.metadata().is_ok_and(|metadata| FileVersion::from(metadata) == version);
        let Some(read) = read.filter(|_| is_unchanged) else {
            return Err(format!("it changed while being read; {USE_RENAME}")).context(path.display());
        };
        let archive = read.context(path.display())?;
        let digest = archive.digest().map(str::to_owned);
        // OpenBSD gives a new mapping the pages of an older one, whatever has been written to the file since.
        if digest.is_some() && read_digest(&file).is_ok_and(|found| found.is_some() && found != digest) {
            let cause =
                format!("it was changed in place, and a process still maps the old contents; {USE_RENAME}");
            return Err(cause).context(path.display());
        }
        let doubted_until = Instant::now() + LONGEST_WRITE;
        Ok((archive, Self { path: path.to_owned(), file, version, digest, doubted_until }))
    }

    pub fn hand_over(&self, exports: &mut Exports) -> handover::ArchiveFile {
        let (path, file) = (self.path.display().to_string(), exports.add(&self.file));
        handover::ArchiveFile { path, file, version: self.version, digest: self.digest.clone() }
    }

    pub fn inherit(handed: handover::ArchiveFile, imports: &mut Imports) -> cli::Result<Self> {
        let handover::ArchiveFile { path, file, version, digest } = handed;
        let doubted_until = Instant::now() + LONGEST_WRITE;
        Ok(Self { path: path.into(), file: imports.take(file)?, version, digest, doubted_until })
    }

    /// Whether the file holds something else now, so that its mapping must not be served any more.
    pub fn is_overwritten(&mut self, now: Instant) -> bool {
        let Ok(version) = self.file.metadata().map(FileVersion::from) else { return false };
        let before = std::mem::replace(&mut self.version, version);
        if version != before {
            self.doubted_until = now + LONGEST_WRITE;
        }
        match &self.digest {
            // The digest tells a write from a `touch`.
            Some(digest) => {
                version.length != before.length || (now < self.doubted_until && self.has_lost(digest))
            }
            None => version != before,
        }
    }

    fn has_lost(&self, digest: &str) -> bool {
        // Our own failure to read says nothing about the file.
        read_digest(&self.file).is_ok_and(|found| found.as_deref() != Some(digest))
    }
}

fn open(path: &Path) -> Result<(File, FileVersion), Error> {
    // Opening a FIFO would otherwise wait for a writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    if metadata.is_file() { Ok((file, metadata.into())) } else { Err(Error::NotAFile) }
}

fn read(file: &File, options: &Archives) -> Result<Archive, Error> {
    let mut archive = Archive::from_file(file.try_clone()?, options.residence)?;
    if options.preload {
        archive.preload()?;
    }
    if options.index {
        archive.index()?;
    }
    Ok(archive)
}

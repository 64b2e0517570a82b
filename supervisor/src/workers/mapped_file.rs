//! An archive that workers from before an upgrade have mapped. They take no changes, so they must be halted if its
//! file is overwritten.

use std::fs::File;
use std::path::PathBuf;

use shared::archive::read_digest;
use shared::cli::Result;

use crate::file_version::FileVersion;
use crate::handover::{self, Exports, Imports};

pub struct MappedFile {
    pub path: PathBuf,
    pub file: File,
    version: FileVersion,
    /// The Go program's archives have none.
    digest: Option<String>,
}

impl MappedFile {
    pub fn hand_over(&self, exports: &mut Exports) -> handover::ArchiveFile {
        let (path, file) = (self.path.display().to_string(), exports.add(&self.file));
        handover::ArchiveFile { path, file, version: self.version, digest: self.digest.clone() }
    }

    pub fn inherit(handed: handover::ArchiveFile, imports: &mut Imports) -> Result<Self> {
        let handover::ArchiveFile { path, file, version, digest } = handed;
        Ok(Self { path: path.into(), file: imports.take(file)?, version, digest })
    }

    pub fn is_overwritten(&self) -> bool {
        let Ok(version) = self.file.metadata().map(FileVersion::from) else { return false };
        // The digest tells a write from a `touch`. Our own failure to read says nothing about the file.
        let has_lost = || self.digest.is_none() || read_digest(&self.file).is_ok_and(|it| it != self.digest);
        version != self.version && (version.length != self.version.length || has_lost())
    }
}

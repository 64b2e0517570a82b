//! Where a site's archive comes from, and how it is opened.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use shared::archive::Error;

use crate::file_version::FileState;

/// A sparse file costs its maker nothing, but a few could use up the address space of every worker.
const MAX_HOLES: u64 = 1 << 30;

pub enum Source {
    /// By a flag.
    Given(PathBuf),
    /// `stem.cdb` in the folder of `--sites`, where nothing is trusted.
    Found { folder: Rc<Path>, stem: Rc<str> },
}

impl Source {
    pub fn path(&self) -> PathBuf {
        match self {
            Self::Given(path) => path.clone(),
            Self::Found { folder, stem } => folder.join(format!("{stem}.cdb")),
        }
    }

    pub fn is_found(&self) -> bool {
        matches!(self, Self::Found { .. })
    }

    /// Of whatever has that name now.
    pub fn state(&self) -> Option<FileState> {
        self.metadata().ok().map(FileState::from)
    }

    pub fn open(&self) -> Result<(File, FileState), Error> {
        // Merely to open a device can have an effect, and a FIFO would wait for a writer.
        self.check(&self.metadata()?)?;
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY | if self.is_found() { libc::O_NOFOLLOW } else { 0 };
        let file = File::options().read(true).custom_flags(flags).open(self.path())?;
        let metadata = file.metadata()?;
        self.check(&metadata).map(|()| (file, metadata.into()))
    }

    fn metadata(&self) -> io::Result<Metadata> {
        if self.is_found() { fs::symlink_metadata(self.path()) } else { fs::metadata(self.path()) }
    }

    fn check(&self, file: &Metadata) -> Result<(), Error> {
        let cause = if file.is_symlink() {
            "it is a link that leads out of the folder, or not to a NAME.cdb in it; copy the archive here"
        } else if !file.is_file() {
            return Err(Error::NotAFile);
        } else if self.is_found() && file.nlink() > 1 && !self.is_open_to_writers(file) {
            "it is a hard link to a file that the folder's owner may not read; copy the archive here"
        } else if self.is_found() && file.len() > MAX_HOLES.max(file.blocks().saturating_mul(512 * 64)) {
            "it is mostly holes; copy it again"
        } else {
            return Ok(());
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, cause).into())
    }

    /// The BSDs let anybody link to a file that they cannot read, which root would then publish for them.
    fn is_open_to_writers(&self, file: &Metadata) -> bool {
        let folder = self.path().parent().and_then(|folder| fs::metadata(folder).ok());
        file.mode() & 0o004 != 0
            || folder.is_some_and(|folder| {
                file.uid() == folder.uid() && (folder.uid() != 0 || folder.mode() & 0o022 == 0)
                    || file.gid() == folder.gid() && file.mode() & 0o040 != 0
            })
    }
}

//! Tells a deploy that this server runs, and how its workers answer for a site. [`shared::sites`] says how.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};
use shared::sites::{self, Status};

pub struct Questions {
    folder: PathBuf,
    lock: Option<File>,
    wants_lock: bool,
    /// For each name that is asked about, what was last said of it.
    open: BTreeMap<String, Option<Status>>,
}

impl Questions {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), lock: None, wants_lock: true, open: BTreeMap::new() }
    }

    /// To be called with each listing. Any of the FIFOs may be a new one, and so may the folder that is locked.
    pub fn follow(&mut self, names: Vec<String>) {
        self.open = names.into_iter().map(|name| (name, None)).collect();
        self.wants_lock = true;
    }

    /// Takes the lock, if that is due. A deploy holds it for a moment to see whether we do.
    pub fn show_presence(&mut self) {
        if !self.wants_lock {
            return;
        }
        let (flags, path) = (libc::O_DIRECTORY | libc::O_NOFOLLOW, self.folder.join(sites::STATE));
        let locked = File::options()
            .read(true)
            .custom_flags(flags)
            .open(path)
            .and_then(|state| Ok(flock(&state, FlockOperation::NonBlockingLockShared).map(|()| state)?));
        self.wants_lock = locked.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        self.lock = locked.ok().or(self.lock.take());
    }

    /// Says whatever is news. `status` gives nothing while a site is being loaded.
    pub fn answer(&mut self, status: impl Fn(&str) -> Option<Status>) {
        self.open.retain(|name, said| match status(name).filter(|status| Some(status) != said.as_ref()) {
            Some(status) => write(&self.folder.join(sites::question(name)), said.insert(status)).is_ok(),
            None => true,
        });
    }
}

/// Only to a FIFO that anybody may write to, so that whoever made it gains nothing of root's.
fn write(path: &Path, status: &Status) -> io::Result<()> {
    let check = |file: Metadata| match file.file_type().is_fifo() && file.mode() & 0o002 != 0 {
        true => Ok(()),
        false => Err(io::Error::from(ErrorKind::InvalidInput)),
    };
    check(fs::symlink_metadata(path)?)?;
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY | libc::O_NOFOLLOW;
    let mut fifo = File::options().write(true).custom_flags(flags).open(path)?;
    check(fifo.metadata()?)?;
    fifo.write_all(status.to_string().as_bytes())
}

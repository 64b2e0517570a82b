//! The file that tells init scripts which process to signal. Its lock, not its existence, marks a live server.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use shared::cli::{Context, Result};

use crate::child;

/// More than any program writes to a pidfile, and less than any key or archive.
const MAX_LENGTH: u64 = 64;

pub struct Pidfile {
    path: PathBuf,
    pub lock: File,
}

impl Pidfile {
    pub fn create(path: &Path) -> Result<Self> {
        let file = lock_and_write(path).context(format_args!("--pidfile {}", path.display()))?;
        Ok(Self::holding(path, file))
    }

    /// For a file that is already locked and written.
    pub fn holding(path: &Path, lock: File) -> Self {
        Self { path: path.to_owned(), lock }
    }
}

impl Drop for Pidfile {
    fn drop(&mut self) {
        if child::is_supervisor() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn lock_and_write(path: &Path) -> io::Result<File> {
    // Root must not overwrite whatever a link in a shared folder points to.
    if path.is_symlink() {
        return Err(io::Error::other("a symbolic link; name the file itself"));
    }
    let mut options = File::options();
    options.read(true).write(true).create(true).mode(0o644).custom_flags(libc::O_NOFOLLOW);
    loop {
        let mut file = options.open(path)?;
        let opened = file.metadata()?;
        if !opened.is_file() {
            return Err(io::Error::other("not a regular file"));
        }
        if opened.len() > MAX_LENGTH {
            return Err(io::Error::other("it holds something other than a process ID; name another file"));
        }
        // The lock lasts until every copy of the descriptor is closed, so an upgrade keeps it.
        let locked = flock(&file, FlockOperation::NonBlockingLockExclusive);
        if locked == Err(Errno::WOULDBLOCK) {
            let mut owner = String::new();
            file.take(20).read_to_string(&mut owner)?;
            let cause = format!("a server is already running, as process {}; stop it first", owner.trim());
            return Err(io::Error::other(cause));
        }
        locked?;
        // The last owner may have removed the file between our opening and locking it.
        if fs::metadata(path).is_ok_and(|named| named.ino() == opened.ino()) {
            file.set_len(0)?;
            file.write_all(format!("{}\n", process::id()).as_bytes())?;
            return Ok(file);
        }
    }
}

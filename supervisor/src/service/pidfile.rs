//! The file that tells init scripts which process to signal. Its lock, not its existence, marks a live server.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process;

use shared::cli::{Context, Result};

use crate::os;

/// More than any program writes to a pidfile, and less than any key or archive.
const MAX_LENGTH: u64 = 64;

pub struct Pidfile {
    path: PathBuf,
    owner: u32,
    pub lock: File,
}

impl Pidfile {
    pub fn create(path: &Path) -> Result<Self> {
        let file = lock_and_write(path).context(format_args!("--pidfile {}", path.display()))?;
        Ok(Self::holding(path, file))
    }

    /// For a file that is already locked and written.
    pub fn holding(path: &Path, lock: File) -> Self {
        Self { path: path.to_owned(), owner: process::id(), lock }
    }
}

impl Drop for Pidfile {
    fn drop(&mut self) {
        // A worker only closes its copy.
        if self.owner == process::id() {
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
        if !os::process::try_lock(&file)? {
            let mut owner = String::new();
            file.take(20).read_to_string(&mut owner)?;
            let cause = format!("a server is already running, as process {}; stop it first", owner.trim());
            return Err(io::Error::other(cause));
        }
        // The last owner may have removed the file between our opening and locking it.
        if fs::metadata(path).is_ok_and(|named| named.ino() == opened.ino()) {
            file.set_len(0)?;
            file.write_all(format!("{}\n", process::id()).as_bytes())?;
            return Ok(file);
        }
    }
}

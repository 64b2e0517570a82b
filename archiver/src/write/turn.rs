//! Has packs to one archive take turns, without a file of its own that could be left behind.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::{FlockOperation, flock};
use rustix::io::{Errno, retry_on_intr};
use shared::log;

use crate::sources::stamp::FileId;

/// Locks `archive`, or its `folder` while there is none, until the result is dropped. Some file systems cannot.
pub(crate) fn wait(archive: &Path, folder: &Path) -> Option<File> {
    loop {
        let open = |path| File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
        let file = open(if archive.exists() { archive } else { folder }).ok()?;
        let announce = || {
            log::info!("{}: waiting for another pack to finish", archive.display());
            Ok(())
        };
        if lock(&file, announce, || archive.metadata().or_else(|_| folder.metadata())).ok()? {
            return Some(file);
        }
    }
}

/// Locks `file`, calling `before_wait` if another process has it. False if that one has meanwhile put another file in
/// its `place`, or none.
pub(crate) fn lock(
    file: &File,
    before_wait: impl FnOnce() -> io::Result<()>,
    place: impl FnOnce() -> io::Result<Metadata>,
) -> io::Result<bool> {
    match flock(file, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::WOULDBLOCK) => {
            before_wait()?;
            retry_on_intr(|| flock(file, FlockOperation::LockExclusive))?;
        }
        outcome => outcome?,
    }
    let own = FileId::of(&file.metadata()?);
    Ok(place().is_ok_and(|current| FileId::of(&current) == own))
}

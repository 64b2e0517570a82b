//! Has packs to one archive take turns, without a file of its own that could be left behind.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::{FlockOperation, flock};
use rustix::io::{Errno, retry_on_intr};
use shared::log;

use crate::sources::stamp::FileId;

/// Locks `archive`, or its `folder` while there is none, until the result is dropped. Some file systems cannot.
pub(crate) fn wait(archive: &Path, folder: &Path) -> Option<File> {
    let current = || archive.metadata().or_else(|_| folder.metadata()).ok().map(|it| FileId::of(&it));
    loop {
        let open = |path| File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
        let file = open(if archive.exists() { archive } else { folder }).ok()?;
        match flock(&file, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => {
                log::info!("{}: waiting for another pack to finish", archive.display());
                retry_on_intr(|| flock(&file, FlockOperation::LockExclusive)).ok()?;
            }
            outcome => outcome.ok()?,
        }
        // The pack before may have put another file there.
        if current()? == FileId::of(&file.metadata().ok()?) {
            return Some(file);
        }
    }
}

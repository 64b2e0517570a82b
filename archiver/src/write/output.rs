//! The file that becomes the archive: written beside it, synced, then renamed over it.

use std::fs::{self, File, Permissions};
use std::io::{self, Seek};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use shared::cli::{Context, Error, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::os;

/// How much is written before the disk is asked to start on it.
const WRITE_BACK_STEP: u64 = 8 << 20;

/// In this time a fast machine copies some tens of MiB.
const TENDING_INTERVAL: Duration = Duration::from_millis(10);

/// The temporary files that have a name, which an interrupt must remove.
static NAMED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// An archive in the making. Dropping it leaves the old archive and nothing else.
pub(crate) struct Output {
    pub file: File,
    target: PathBuf,
    /// Absent where the system can make a file without a name.
    name: Option<PathBuf>,
    durable: bool,
    sent_to_disk: AtomicU64,
}

impl Output {
    /// Starts a replacement for `target`. Only a `durable` one is synced.
    pub fn create(target: &Path, durable: bool) -> Result<Self> {
        let refuse = |cause: &str| Err(Error::failure(format_args!("{}: {cause}", target.display())));
        let ends_in_slash = target.as_os_str().as_encoded_bytes().ends_with(b"/");
        if ends_in_slash || target.metadata().is_ok_and(|old| !old.is_file()) {
            return refuse("not a regular file; name the archive itself, such as site.cdb");
        }
        let created = match os::create_unnamed(folder_of(target)) {
            Some(file) => Ok((file, None)),
            None => create_named(target).map(|(file, name)| (file, Some(name))),
        };
        match created {
            Ok((file, name)) => Ok(Self::new(file, name, target, durable)),
            Err(error) => refuse(&format!(
                "cannot create a file in {}: {}; the archive's folder must exist and be writable",
                folder_of(target).display(),
                if error.kind() == io::ErrorKind::NotFound {
                    "no such folder".into()
                } else {
                    error.kind().to_string()
                }
            )),
        }
    }

    fn new(file: File, name: Option<PathBuf>, target: &Path, durable: bool) -> Self {
        Self { file, target: target.into(), name, durable, sent_to_disk: 0.into() }
    }

    /// The file, empty.
    pub fn restart(&self) -> io::Result<File> {
        self.sent_to_disk.store(0, Relaxed);
        // ext4 writes a file back on closing if it has ever been truncated to nothing.
        if self.file.metadata()?.len() > 0 {
            self.file.set_len(0)?;
            (&self.file).rewind()?;
        }
        self.file.try_clone()
    }

    /// Where to keep other temporary files: on a disk that is meant to hold this much.
    pub fn folder(&self) -> &Path {
        folder_of(&self.target)
    }

    /// Keeps the disk busy while we are, so that the final sync has little left to do.
    /// About `written` bytes are in the file. Any thread may call this.
    pub fn write_back(&self, written: u64) {
        // The last bytes may still be in a buffer, and a page should not be written to while on its way.
        let end = written.saturating_sub(WRITE_BACK_STEP / 2) / WRITE_BACK_STEP * WRITE_BACK_STEP;
        let start = self.sent_to_disk.fetch_max(end, Relaxed);
        if self.durable && start < end {
            os::start_write_back(&self.file, start, end - start);
        }
    }

    /// Runs `write`, which copies all of `source` in one call. Meanwhile it keeps our memory flat and the disk busy.
    pub fn during_long_write<T>(&self, source: &os::Mapped, write: impl FnOnce() -> T) -> T {
        // Asking the disk to start can block, so each chore has a thread.
        let chores: [&(dyn Fn() + Sync); 2] =
            [&|| source.release(), &|| self.write_back(self.file.metadata().map_or(0, |it| it.len()))];
        thread::scope(|scope| {
            let _until_dropped = chores.map(|chore| {
                let (running, ended) = mpsc::channel::<()>();
                // The copy is right all the same if no thread can be had.
                let _ = thread::Builder::new().spawn_scoped(scope, move || {
                    while ended.recv_timeout(TENDING_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                        chore();
                    }
                });
                running
            });
            write()
        })
    }

    /// Puts the finished file in the place of the old archive.
    pub fn publish(mut self) -> Result<()> {
        let outcome = inherit_access(&self.file, &self.target).and_then(|()| self.sync_and_rename());
        outcome.context(self.target.display())
    }

    fn sync_and_rename(&mut self) -> io::Result<()> {
        if self.durable {
            self.file.sync_all()?;
        }
        // Holding the lock puts an interrupt before the link or after the rename.
        let mut named = named();
        match &self.name {
            Some(name) => fs::rename(name, &self.target)?,
            None => temporary_names()
                .make_in(self.folder(), |name| os::link_unnamed(&self.file, name))?
                .into_temp_path()
                .persist(&self.target)?,
        }
        let renamed = self.name.take();
        named.retain(|name| Some(name) != renamed.as_ref());
        drop(named);
        if self.durable {
            // The archive is in place by now, and not every folder can be opened or synced.
            let _ = File::open(self.folder()).and_then(|folder| folder.sync_all());
        }
        Ok(())
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if let Some(own) = &self.name {
            let _ = fs::remove_file(own);
            named().retain(|name| name != own);
        }
    }
}

/// Whoever could read the old archive, and nobody else, may read the new one.
pub(crate) fn inherit_access(new: &File, old: &Path) -> io::Result<()> {
    let Ok(old) = old.metadata() else { return Ok(()) };
    // Only root may give a file away, and only a member may give it to a group.
    let _ = std::os::unix::fs::fchown(new, Some(old.uid()), Some(old.gid()))
        .or_else(|_| std::os::unix::fs::fchown(new, None, Some(old.gid())));
    match new.set_permissions(Permissions::from_mode(old.mode() & 0o777)) {
        // Some file systems, such as FAT, have no modes to set.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        outcome => outcome,
    }
}

/// Makes the signals that end the process remove its temporary files first.
pub(crate) fn clean_up_on_interrupt() -> io::Result<()> {
    let fatal = [SIGHUP, SIGINT, SIGQUIT, SIGTERM].into_iter().filter(|&signal| !os::is_ignored(signal));
    // Once SIGXFSZ is caught, a write past the file size limit fails like one to a full disk.
    let mut signals = Signals::new(fatal.chain([SIGXFSZ]))?;
    let wait = move || {
        for signal in signals.forever().filter(|&signal| signal != SIGXFSZ) {
            let named = named();
            named.iter().for_each(|name| drop(fs::remove_file(name)));
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    };
    std::thread::Builder::new().name("signals".into()).spawn(wait).map(drop)
}

fn create_named(target: &Path) -> io::Result<(File, PathBuf)> {
    let mut named = named();
    let mut names = temporary_names();
    let (file, name) =
        names.permissions(Permissions::from_mode(0o666)).tempfile_in(folder_of(target))?.keep()?;
    named.push(name.clone());
    Ok((file, name))
}

fn temporary_names() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".kawipiko-").suffix(".tmp");
    builder
}

fn named() -> MutexGuard<'static, Vec<PathBuf>> {
    NAMED.lock().unwrap_or_else(PoisonError::into_inner)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// The way of the BSDs, which the tests of the program do not take on Linux.
    fn named_output(target: &Path) -> Output {
        let (mut file, name) = create_named(target).unwrap();
        file.write_all(b"new").unwrap();
        Output::new(file, Some(name), target, true)
    }

    #[test]
    fn a_named_file_replaces_the_target_or_vanishes() {
        let folder = tempfile::tempdir().unwrap();
        let target = folder.path().join("site.cdb");
        let state = || (fs::read_dir(&folder).unwrap().count(), fs::read_to_string(&target).unwrap());
        fs::write(&target, "old").unwrap();
        let abandoned = named_output(&target);
        assert_eq!(state(), (2, "old".into()));
        drop(abandoned);
        assert_eq!(state(), (1, "old".into()));
        named_output(&target).publish().unwrap();
        assert_eq!(state(), (1, "new".into()));
        assert!(!named().iter().any(|name| name.starts_with(&folder)));
    }
}

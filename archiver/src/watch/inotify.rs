//! Linux's notifications of changes.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use notify::{Event, RecommendedWatcher, RecursiveMode, Watcher};
use shared::log;

use crate::options::Options;

/// Notices when something that is not ignored changes.
pub struct Notifier {
    wake: SyncSender<()>,
    wakeups: Receiver<()>,
    /// Absent if the system refused one.
    watcher: Option<RecommendedWatcher>,
    /// Set when the top folder itself has been touched: many site generators remove it and make it again.
    is_stale: Arc<AtomicBool>,
}

impl Notifier {
    pub fn new() -> Self {
        let (wake, wakeups) = mpsc::sync_channel(1);
        Self { wake, wakeups, watcher: None, is_stale: Arc::new(true.into()) }
    }

    pub fn is_working(&self) -> bool {
        self.watcher.is_some()
    }

    /// Says whether a change was noticed within `timeout`.
    pub fn wait(&self, timeout: Duration) -> bool {
        self.wakeups.recv_timeout(timeout).is_ok()
    }

    /// Starts watching, or starts afresh if the folder that was watched may be gone.
    pub fn follow(&mut self, options: &Options) {
        if let Ok(top) = options.sources.canonicalize()
            && self.is_stale.swap(false, Relaxed)
        {
            self.watcher = self.start(top, options.clone()).inspect_err(|error| warn(options, error)).ok();
        }
    }

    fn start(&self, top: PathBuf, options: Options) -> notify::Result<RecommendedWatcher> {
        let (wake, is_stale, watched) = (self.wake.clone(), self.is_stale.clone(), top.clone());
        let mut has_warned = false;
        let mut watcher = notify::recommended_watcher(move |event: notify::Result<Event>| {
            let event = match event {
                Ok(event) if !event.kind.is_access() => event,
                // Past the limit on watches, each new folder would bring another.
                Err(error) if !std::mem::replace(&mut has_warned, true) => return warn(&options, &error),
                _ => return,
            };
            is_stale.fetch_or(event.paths.contains(&top), Relaxed);
            if event.need_rescan() || event.paths.iter().any(|path| is_packed(path, &top, &options)) {
                // A full channel already holds a wake-up.
                let _ = wake.try_send(());
            }
        })?;
        watcher.watch(&watched, RecursiveMode::Recursive)?;
        Ok(watcher)
    }
}

fn warn(options: &Options, error: &notify::Error) {
    log::warn!("{}: changes will be noticed late: {error}", options.sources.display());
}

/// Whether a change at `path` could change the archive.
fn is_packed(path: &Path, top: &Path, options: &Options) -> bool {
    let Ok(relative) = path.strip_prefix(top) else { return true };
    let (mut folder, mut names) = (b"/".to_vec(), relative.iter().map(OsStrExt::as_bytes).peekable());
    while let Some(name) = names.next() {
        if options.filter.ignores(&folder, name, names.peek().is_some() || path.is_dir()) {
            return false;
        }
        folder.extend([name, b"/"].concat());
    }
    // Our own writing must not set off another pack.
    !options.own_files().any(|own| own.canonicalize().is_ok_and(|own| own == path))
}

//! Packs a site again whenever it changes.
//!
//! The system's notifications make this prompt. They miss some changes: behind a link, on a network
//! file system, or past the limit on watches. So a quiet site is also walked now and then.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use notify::{Event, RecommendedWatcher, RecursiveMode, Watcher};
use shared::cli::Result;
use shared::log;

use crate::pack::{on_threads, walk_sources};
use crate::{Options, Summary};

/// A burst of changes is over after this much quiet.
const QUIET: Duration = Duration::from_millis(100);

/// A site that never rests is packed this often all the same.
const LONGEST_BURST: Duration = Duration::from_secs(3);

const SHORTEST_WALK_INTERVAL: Duration = Duration::from_secs(1);

/// Walks wait this many times as long as they take, which bounds their share of a core.
const WALK_INTERVAL_FACTOR: u32 = 50;

/// Packs at once and after every change, and calls `on_change` for each archive that differs from the last.
///
/// It returns only if the first pack or `on_change` fails. A later pack that fails is logged, and leaves the
/// last good archive. This starts threads, so a process that forks must not call it.
pub fn watch(options: &Options, mut on_change: impl FnMut(&Summary) -> Result<()>) -> Result<()> {
    let options = &pinned(options);
    let (wake, wakeups) = mpsc::sync_channel(1);
    let mut notifier = Notifier { wake, watcher: None, is_stale: Arc::new(true.into()) };
    let mut digest = None;
    loop {
        notifier.follow(options);
        let (before, walk_time) = snapshot(options);
        match crate::pack(options) {
            Ok(summary) if digest.replace(summary.digest) == Some(summary.digest) => {}
            Ok(summary) => on_change(&summary)?,
            Err(error) if digest.is_none() => return Err(error),
            Err(error) => log::error!("{error}"),
        }
        let interval = SHORTEST_WALK_INTERVAL.max(walk_time * WALK_INTERVAL_FACTOR);
        while wakeups.recv_timeout(interval).is_err() && snapshot(options).0 == before {}
        wait_for_quiet(&wakeups);
    }
}

/// Sends a wake-up when something that is not ignored changes.
struct Notifier {
    wake: SyncSender<()>,
    /// Absent if the system refused one.
    watcher: Option<RecommendedWatcher>,
    /// Set when the top folder itself has been touched: many site generators remove it and make it again.
    is_stale: Arc<AtomicBool>,
}

impl Notifier {
    /// Starts watching, or starts afresh if the folder that was watched may be gone.
    fn follow(&mut self, options: &Options) {
        if let Ok(top) = options.sources.canonicalize()
            && self.is_stale.swap(false, Relaxed)
        {
            let warn = |error: &_| {
                log::warn!("{}: changes will be noticed late: {error}", options.sources.display())
            };
            self.watcher = self.start(top, options.clone()).inspect_err(warn).ok();
        }
    }

    fn start(&self, top: PathBuf, options: Options) -> notify::Result<RecommendedWatcher> {
        let (wake, is_stale, watched) = (self.wake.clone(), self.is_stale.clone(), top.clone());
        let mut watcher = notify::recommended_watcher(move |event: notify::Result<Event>| {
            let Some(event) = event.ok().filter(|event| !event.kind.is_access()) else { return };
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

/// Makes the sources' path absolute. If a build replaces the working folder, `.` stays the deleted one.
fn pinned(options: &Options) -> Options {
    let sources = std::path::absolute(&options.sources).unwrap_or_else(|_| options.sources.clone());
    Options { sources, ..options.clone() }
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

fn wait_for_quiet(wakeups: &Receiver<()>) {
    let started = Instant::now();
    while wakeups.recv_timeout(QUIET).is_ok() && started.elapsed() < LONGEST_BURST {}
}

/// A hash of the names and stamps of all that would be packed, and how long it took to make.
fn snapshot(options: &Options) -> (u64, Duration) {
    let (started, mut hasher) = (Instant::now(), DefaultHasher::new());
    on_threads(options, || walk_sources(options, None))
        .ok()
        .map(|(inventory, _)| inventory)
        .hash(&mut hasher);
    (hasher.finish(), started.elapsed())
}

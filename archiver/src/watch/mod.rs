//! Packs a site again whenever it changes.
//!
//! Linux's notifications make this prompt. They miss some changes: behind a link, on a network file system, or
//! past the limit on watches. So a quiet site is also walked now and then, and often where there are none.

#[cfg_attr(target_os = "linux", path = "inotify.rs")]
#[cfg_attr(not(target_os = "linux"), path = "unnotified.rs")]
mod system;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use shared::cli::Result;
use shared::log;

use self::system::Notifier;
use crate::options::Options;
use crate::pack::{on_threads, pack};
use crate::report::summary::Summary;
use crate::sources::stamp::Stamp;
use crate::survey::walk_sources;

/// A burst of changes is over after this much quiet.
const QUIET: Duration = Duration::from_millis(100);

/// A site that never rests is packed this often all the same.
const LONGEST_BURST: Duration = Duration::from_secs(3);

/// Packs at once and after every change, and calls `on_change` for each archive that differs from the last.
///
/// It returns only if the first pack or `on_change` fails. A later pack that fails is logged, and leaves the
/// last good archive. This starts threads, so a process that forks must not call it.
pub fn watch(options: &Options, mut on_change: impl FnMut(&Summary) -> Result<()>) -> Result<()> {
    let options = &pinned(options);
    let mut notifier = Notifier::new();
    let mut digest = None;
    loop {
        notifier.follow(options);
        let (before, walk_time) = snapshot(options);
        match pack(options) {
            Ok(summary) if digest.replace(summary.digest) == Some(summary.digest) => {}
            Ok(summary) => on_change(&summary)?,
            Err(error) if digest.is_none() => return Err(error),
            Err(error) => log::error!("{error}"),
        }
        let interval = walk_interval(&notifier, walk_time);
        while !notifier.wait(interval) && snapshot(options).0 == before {}
        wait_for_quiet(&notifier, options);
    }
}

/// Makes the sources' path absolute. If a build replaces the working folder, `.` stays the deleted one.
fn pinned(options: &Options) -> Options {
    let sources = std::path::absolute(&options.sources).unwrap_or_else(|_| options.sources.clone());
    Options { sources, ..options.clone() }
}

/// Walks wait many times as long as they take, which bounds their share of a core.
fn walk_interval(notifier: &Notifier, walk_time: Duration) -> Duration {
    if notifier.is_working() {
        Duration::from_secs(1).max(walk_time * 50)
    } else {
        Duration::from_millis(200).max(walk_time * 10)
    }
}

fn wait_for_quiet(notifier: &Notifier, options: &Options) {
    let look = || (!notifier.is_working()).then(|| snapshot(options).0);
    let (started, mut last) = (Instant::now(), look());
    while started.elapsed() < LONGEST_BURST {
        if !notifier.wait(QUIET) && std::mem::replace(&mut last, look()) == last {
            break;
        }
    }
}

/// A hash of the names and stamps of all that would be packed, and how long it took to make.
fn snapshot(options: &Options) -> (u64, Duration) {
    let (started, mut hasher) = (Instant::now(), DefaultHasher::new());
    let inventory = on_threads(options, || walk_sources(options, None)).ok().map(|(inventory, _)| inventory);
    let config = options.dialect.config(&options.sources).and_then(|path| path.metadata().ok());
    (inventory, config.as_ref().map(Stamp::of)).hash(&mut hasher);
    (hasher.finish(), started.elapsed())
}

//! Packs a site again whenever it changes.
//!
//! Linux's notifications make this prompt. They miss some changes: behind a link, on a network file system, or
//! past the limit on watches. So a quiet site is also walked now and then, and often where there are none.

#[cfg_attr(target_os = "linux", path = "inotify.rs")]
#[cfg_attr(not(target_os = "linux"), path = "unnotified.rs")]
mod system;

mod snapshot;

use std::time::{Duration, Instant};

use shared::cli::Result;
use shared::log;

use self::snapshot::Snapshot;
use self::system::Notifier;
use crate::options::Options;
use crate::pack::pack;
use crate::report::summary::Summary;

/// A burst of changes is over after this much quiet.
const QUIET: Duration = Duration::from_millis(100);

/// A site that never rests is packed this often all the same.
const LONGEST_BURST: Duration = Duration::from_secs(3);

/// A generator that has written every page again may still have an index or a sitemap to write.
const QUIET_AFTER_BUILD: Duration = Duration::from_millis(500);

/// Pages that have gone may be on their way back.
const QUIET_AFTER_LOSS: Duration = Duration::from_secs(2);

const LONGEST_BUILD: Duration = Duration::from_secs(60);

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
        let packed = Snapshot::take(options);
        match pack(options) {
            Ok(summary) if digest.replace(summary.digest) == Some(summary.digest) => {}
            Ok(summary) => on_change(&summary)?,
            Err(error) if digest.is_none() => return Err(error),
            Err(error) => log::error!("{error}"),
        }
        let interval = walk_interval(&notifier, packed.walk_time);
        while !changes_within(interval, &packed, &notifier, options) {}
        wait_for_build(&packed, &mut notifier, options);
    }
}

/// Many generators empty the folder and then fill it, with pauses. Each state between would be one more reload.
fn wait_for_build(packed: &Snapshot, notifier: &mut Notifier, options: &Options) {
    let mut started = Instant::now();
    loop {
        notifier.follow(options);
        wait_for_quiet(notifier, options);
        let now = Snapshot::take(options);
        let quiet = if now.is_empty && !packed.is_empty {
            if !changes_within(QUIET_AFTER_LOSS, &now, notifier, options) {
                log::info!("{}: it is empty, so the last site stays up", options.sources.display());
                while !changes_within(QUIET_AFTER_BUILD, &now, notifier, options) {}
            }
            started = Instant::now();
            continue;
        } else if now.lacks_pages_of(packed) {
            QUIET_AFTER_LOSS
        } else if now.is_rebuild_of(packed) {
            QUIET_AFTER_BUILD
        } else {
            return;
        };
        if started.elapsed() > LONGEST_BUILD || !changes_within(quiet, &now, notifier, options) {
            return;
        }
    }
}

fn changes_within(time: Duration, known: &Snapshot, notifier: &Notifier, options: &Options) -> bool {
    notifier.wait(time) || Snapshot::take(options).hash != known.hash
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
    let look = || (!notifier.is_working()).then(|| Snapshot::take(options).hash);
    let (started, mut last) = (Instant::now(), look());
    while started.elapsed() < LONGEST_BURST {
        if !notifier.wait(QUIET) && std::mem::replace(&mut last, look()) == last {
            break;
        }
    }
}

//! Decides when to load a new generation. It does no I/O, and the time is an argument.

use std::mem;
use std::time::{Duration, Instant};

use crate::file_version::{FileVersion, LONGEST_WRITE};

/// How often a load that failed is tried again.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

pub struct Reloader {
    /// Whether `--archive-watch` is on.
    is_watching: bool,
    /// However many requests have come, one more load satisfies them all.
    is_requested: bool,
    /// The watched files as the last requested load found them, whether or not it succeeded.
    files: Vec<Option<FileVersion>>,
    /// When that load began, and when it last failed, unless it has succeeded.
    failure: Option<(Instant, Instant)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Load {
    Requested,
    /// Its failure has been reported, so this one fails quietly.
    Retry,
}

impl Reloader {
    pub fn new(is_watching: bool, files: Vec<Option<FileVersion>>) -> Self {
        Self { is_watching, is_requested: false, files, failure: None }
    }

    /// False if a request was waiting already.
    pub fn request(&mut self) -> bool {
        !mem::replace(&mut self.is_requested, true)
    }

    pub fn is_requested(&self) -> bool {
        self.is_requested
    }

    /// Whether the files call for a reload. While nothing is served, they are watched even without the flag.
    pub fn sees_change(&self, is_idle: bool, files: impl FnOnce() -> Vec<Option<FileVersion>>) -> bool {
        (self.is_watching || is_idle) && self.files != files()
    }

    /// The load to make now, if any. One `is_needed` while the server has no generation that it can fork workers for.
    pub fn poll(
        &mut self,
        is_needed: bool,
        files: impl FnOnce() -> Vec<Option<FileVersion>>,
        now: Instant,
    ) -> Option<Load> {
        if mem::take(&mut self.is_requested) {
            (self.files, self.failure) = (files(), Some((now, now)));
            return Some(Load::Requested);
        }
        let (first, last) = self.failure?;
        // An archive that is being written can become whole without looking changed.
        let is_awaited = is_needed || self.is_watching && last < first + LONGEST_WRITE;
        (is_awaited && now >= last + RETRY_INTERVAL).then_some(Load::Retry)
    }

    /// Notes how the load that [`poll`](Self::poll) asked for has ended.
    pub fn finish(&mut self, has_succeeded: bool, now: Instant) {
        self.failure = self.failure.filter(|_| !has_succeeded).map(|(first, _)| (first, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The loads of a minute in which one is requested twice and every one fails.
    fn failing_loads(is_watching: bool, is_needed: bool) -> Vec<Load> {
        let (mut reloader, start) = (Reloader::new(is_watching, Vec::new()), Instant::now());
        assert!(reloader.request() && !reloader.request());
        let ticks = (0..600).map(|tenths| start + Duration::from_millis(100 * tenths));
        let load = |now| reloader.poll(is_needed, Vec::new, now).inspect(|_| reloader.finish(false, now));
        ticks.filter_map(load).collect()
    }

    #[test]
    fn a_failed_load_is_retried_while_a_write_may_last_or_nothing_serves() {
        let retried = |count| [vec![Load::Requested], vec![Load::Retry; count]].concat();
        assert_eq!(failing_loads(false, false), retried(0));
        assert_eq!(failing_loads(true, false), retried(20));
        assert_eq!(failing_loads(false, true), retried(119));
    }

    #[test]
    fn a_success_ends_the_retries_and_the_files_are_remembered() {
        let (mut reloader, now) = (Reloader::new(false, Vec::new()), Instant::now());
        assert!(reloader.sees_change(true, || vec![None]) && !reloader.sees_change(false, || vec![None]));
        reloader.request();
        assert_eq!(reloader.poll(true, || vec![None], now), Some(Load::Requested));
        reloader.finish(true, now);
        assert_eq!(reloader.poll(true, Vec::new, now + LONGEST_WRITE), None);
        assert!(!reloader.sees_change(true, || vec![None]));
    }
}

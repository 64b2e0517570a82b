//! The living generations of workers: a new one starts and takes over, and the old one drains.
//!
//! On any failure the old generation keeps serving.

mod feed;
mod generation;
mod mapped_file;
mod slot;
pub mod start;

use std::fs::File;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::slice::Chunks;
use std::time::Instant;

use shared::cli::{Error, Result};
use shared::log;
use worker::Counters;
use worker::change::Change;
use worker::control::Order;
use worker::metrics::Metrics;

use self::feed::Feed;
use self::generation::Generation;
use self::slot::Slot;
use self::start::NewWorker;
use crate::handover::{self, Exports, Imports};
use crate::load::Loaded;
use crate::options;
use crate::outbox::Parcel;
use crate::service::systemd;
use crate::sites::USE_RENAME;

/// Bounds the processes and memory that reloads can pile up behind slow clients. A further reload waits.
pub const MAX_GENERATIONS: usize = 16;

/// A thread advances its heartbeat every second, so one that has not done so for ten is stuck, not busy.
const HUNG_AFTER_TICKS: u32 = 50;

/// Workers start all at once, and one with TLS computes for a while. The watchdog gives a starting
/// worker one more tick for every this many workers.
const STARTS_PER_TICK: usize = 4;

pub struct Generations {
    options: options::Workers,
    /// It has a set of counters for each of [`MAX_GENERATIONS`].
    metrics: Metrics,
    /// The oldest first. At most one is starting, and at most one serving.
    list: Vec<Generation>,
    /// The number of the latest.
    pub started: u64,
}

/// A worker that is missing from a generation that needs it.
pub struct Loss {
    /// The positions of the generation and of the slot.
    place: (usize, usize),
    pub cause: Error,
}

impl Generations {
    pub fn new(options: &options::Workers, metrics: Metrics) -> Self {
        Self { options: options.clone(), metrics, list: Vec::new(), started: 0 }
    }

    pub fn hand_over(&self, exports: &mut Exports, now: Instant) -> Vec<handover::Generation> {
        self.list.iter().map(|generation| generation.hand_over(exports, now)).collect()
    }

    pub fn inherit(
        &mut self,
        handed: Vec<handover::Generation>,
        started: u64,
        imports: &mut Imports,
    ) -> Result<()> {
        for generation in handed {
            let counters = self.counters(generation.counter_set).filter(|_| self.metrics.is_inherited());
            self.list.push(Generation::inherit(generation, counters, imports)?);
        }
        self.started = started;
        Ok(())
    }

    /// The number of the one that serves.
    pub fn serving(&self) -> Option<u64> {
        self.list.iter().find(|generation| generation.is_serving()).map(|generation| generation.number)
    }

    pub fn is_starting(&self) -> bool {
        self.list.iter().any(Generation::is_starting)
    }

    /// Whether nothing is served, or about to be.
    pub fn is_idle(&self) -> bool {
        !self.list.iter().any(Generation::is_wanted)
    }

    /// Whether this program has no generation for which it can fork workers.
    pub fn needs_another(&self) -> bool {
        self.is_idle() || self.list.iter().any(Generation::is_inherited)
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.list.len() >= MAX_GENERATIONS
    }

    pub fn can_add(&self) -> bool {
        // A halted generation is gone in a moment. Until then, on OpenBSD, its pages would stand in for the file's.
        !self.is_full() && !self.is_starting() && !self.list.iter().any(Generation::is_halting)
    }

    /// Its workers are forked by [`spawn`](Self::spawn).
    pub fn add(&mut self, load: Loaded) {
        let is_free = |&set: &usize| self.list.iter().all(|generation| generation.counter_set != set);
        let set = (0..MAX_GENERATIONS).find(is_free).expect("none is added to a full list");
        self.started += 1;
        self.list.push(Generation::new(self.started, set, load, self.counters(set), Instant::now()));
    }

    /// Gives up the generation that is starting, or that could not be loaded.
    pub fn abandon(&mut self, cause: &Error, now: Instant) {
        self.metrics.events.failed_reloads.add(1);
        // Its workers may have accepted connections already.
        for generation in self.list.iter_mut().filter(|generation| generation.is_starting()) {
            generation.drain(Order::Drain, now + self.options.reload_timeout);
        }
        match self.serving() {
            Some(old) => log::error!("reload failed: {cause}; generation {old} keeps serving"),
            None => log::error!("reload failed: {cause}; connections wait until the archive is whole"),
        }
        systemd::notify(systemd::State::Ready);
    }

    /// Lets the newest take over once all its workers are ready. Then it tells whether that completes an upgrade.
    pub fn promote(&mut self, now: Instant) -> Option<bool> {
        self.list.iter_mut().flat_map(|generation| &mut generation.slots).for_each(Slot::read_report);
        let (newest, older) = self.list.split_last_mut()?;
        newest.promote().then(|| {
            let is_upgrade = older.iter().any(Generation::is_inherited);
            for old in older.iter_mut().filter(|generation| generation.is_serving()) {
                old.drain(Order::Drain, now + self.options.reload_timeout);
            }
            is_upgrade
        })
    }

    /// Hurries those that are on their way out, and forgets those that have gone.
    pub fn retire(&mut self, now: Instant) {
        self.list.iter_mut().for_each(|generation| generation.expire(now));
        for ended in self.list.extract_if(.., |generation| generation.has_ended()) {
            log::debug!("generation {} has ended", ended.number);
        }
    }

    pub fn stop(&mut self, now: Instant) {
        self.list
            .iter_mut()
            .for_each(|generation| generation.drain(Order::Stop, now + self.options.stop_timeout));
    }

    pub fn halt(&mut self, now: Instant) {
        self.list.iter_mut().for_each(|generation| generation.halt(now));
    }

    /// Halts those from before an upgrade whose archive has been overwritten. True if one of them was not draining anyway.
    ///
    /// A site in the `folder` of `--sites` halts none, as that would close the connections of all others.
    pub fn halt_overwritten(&mut self, folder: Option<&Path>, now: Instant) -> bool {
        let mut was_wanted = false;
        for generation in &mut self.list {
            let overwritten = generation.overwritten_archive();
            let is_fatal = |path: &PathBuf| folder.is_none() || path.parent() != folder;
            let Some(path) = overwritten.filter(is_fatal) else { continue };
            log::error!("{} was changed in place while being served; {USE_RENAME}", path.display());
            was_wanted |= generation.is_wanted();
            // Its workers would mix old lengths and headers with new bytes.
            generation.halt(now);
        }
        was_wanted
    }

    /// Forks a worker for each empty slot that is due. It gives one in that child alone.
    pub fn spawn(&mut self, now: Instant) -> Result<Option<NewWorker>, Loss> {
        for (position, generation) in self.list.iter_mut().enumerate().filter(|(_, it)| it.can_fork()) {
            for index in 0..generation.slots.len() {
                let forked = generation.slots[index].fork_if_due(now).map_err(|error| Loss {
                    place: (position, index),
                    cause: Error::failure(format_args!("cannot fork a worker: {error}")),
                })?;
                let Some((control, feed)) = forked else { continue };
                let loaded = generation.take_loaded().expect("a generation that can fork is loaded");
                let counters = generation.slots[index].counters;
                return Ok(Some(NewWorker {
                    generation: generation.number,
                    index,
                    counters,
                    loaded,
                    control,
                    feed,
                }));
            }
        }
        Ok(None)
    }

    /// Empties the slots whose workers have ended, up to the first that is missed. `crash_hint` follows a crash.
    pub fn reap(&mut self, crash_hint: &str, now: Instant) -> Option<Loss> {
        for (position, generation) in self.list.iter_mut().enumerate() {
            for index in 0..generation.slots.len() {
                let Some((is_clean, description)) = generation.slots[index].reap(crash_hint, now) else {
                    continue;
                };
                if generation.is_wanted() {
                    self.metrics.events.worker_deaths.add(1);
                    return Some(Loss { place: (position, index), cause: Error::Failure(description) });
                } else if !is_clean {
                    log::warn!("{description}");
                }
            }
        }
        None
    }

    /// Deals with a loss in a running server. True if only a reload can make up for it.
    pub fn recover(&mut self, Loss { place: (position, index), cause }: Loss, now: Instant) -> bool {
        let has_fallback = self.list.iter().any(|it| it.is_serving() && !it.has_gaps());
        let generation = &self.list[position];
        if generation.is_inherited() {
            log::error!("{cause}; a generation of the new program will replace it");
            return true;
        }
        match generation.slots[index].respawn_at().map(|due| due.saturating_duration_since(now)) {
            _ if generation.is_starting() && has_fallback => self.abandon(&cause, now),
            Some(wait) if wait.as_millis() > 0 => log::error!("{cause}; starting another in {wait:.0?}"),
            _ => log::error!("{cause}; starting another"),
        }
        false
    }

    /// To be called at each tick.
    pub fn check_heartbeats(&mut self) {
        let crowding = (self.options.processes / STARTS_PER_TICK) as u32;
        for slot in self.list.iter_mut().flat_map(|generation| &mut generation.slots) {
            slot.check_heartbeat(HUNG_AFTER_TICKS + if slot.is_ready() { 0 } else { crowding });
        }
    }

    /// When one next needs attention, without any signal or report.
    pub fn deadline(&self) -> Option<Instant> {
        self.list.iter().filter_map(Generation::deadline).min()
    }

    /// The sockets on which workers will report.
    pub fn awaited(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let starting = self.list.iter().filter(|it| it.is_wanted()).flat_map(|it| &it.slots);
        starting.filter_map(Slot::awaited).chain(self.feeds().filter_map(Feed::awaited))
    }

    /// Passes `changes` on to every worker. Gives the serials of the releases that any has lost, with the causes.
    pub fn publish(&mut self, changes: Vec<Change<Parcel>>) -> Vec<(u64, String)> {
        let changes = changes.into_iter().filter_map(|change| change.convert(|it| Some(Rc::new(it))));
        let (changes, mut lost) = (changes.collect::<Vec<_>>(), Vec::new());
        for feed in self.list.iter_mut().flat_map(|it| &mut it.slots).filter_map(Slot::feed_mut) {
            feed.push(&changes);
            feed.poll(&mut lost);
        }
        lost
    }

    /// How many changes the slowest worker has yet to apply.
    pub fn backlog(&self) -> usize {
        self.feeds().map(Feed::backlog).max().unwrap_or(0)
    }

    /// The archives that the workers from before an upgrade serve, each with the path that it came from.
    pub fn inherited_files(&self) -> impl Iterator<Item = (&Path, &File)> {
        let inherited = self.list.iter().filter(|generation| generation.is_inherited());
        inherited.flat_map(|generation| &generation.files).map(|it| (it.path.as_path(), &it.file))
    }

    fn feeds(&self) -> impl Iterator<Item = &Feed> {
        self.list.iter().flat_map(|generation| &generation.slots).filter_map(Slot::feed)
    }

    /// For each worker, the counters of its threads.
    fn counters(&self, set: usize) -> Chunks<'static, Counters> {
        let counters = self.metrics.counters.chunks(self.options.total_threads()).nth(set);
        counters.unwrap_or_default().chunks(self.options.threads)
    }
}

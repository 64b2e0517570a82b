//! The workers that one start or reload has forked, from their start until the last has left.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use shared::cli::Result;
use shared::log;
use worker::Counters;
use worker::control::Order;

use super::mapped_file::MappedFile;
use super::slot::Slot;
use crate::handover::{self, Exports, Imports};
use crate::load::Loaded;

/// How long a worker that was told to stop at once may take to write its logs and profiles.
const HALT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Generation {
    /// Counts from 1.
    pub number: u64,
    /// Which set of counters it uses. No two living generations have the same.
    pub counter_set: usize,
    pub slots: Vec<Slot>,
    pub phase: Phase,
    /// Only for one from before an upgrade.
    pub files: Vec<MappedFile>,
}

/// A generation goes through these in order, and may skip any.
pub enum Phase {
    /// Not all workers are ready, so the generation before it is still needed.
    Starting(Loaded),
    /// Workers that die are replaced.
    Serving(Loaded),
    /// It was serving before an upgrade. This program cannot fork its workers, so a new generation must come.
    Inherited,
    /// Workers finish with the connections that they have, until the deadline.
    Draining(Instant),
    /// Workers must exit, and are killed at the deadline.
    Halting(Instant),
    Killed,
}

impl Generation {
    /// Makes the slots, one for each slice of `counters`, and leaves them to be filled.
    pub fn new(
        number: u64,
        counter_set: usize,
        loaded: Loaded,
        counters: impl Iterator<Item = &'static [Counters]>,
        now: Instant,
    ) -> Self {
        let slots = counters.map(|counters| Slot::new(counters, now)).collect();
        Self { number, counter_set, slots, phase: Phase::Starting(loaded), files: Vec::new() }
    }

    pub fn hand_over(&self, exports: &mut Exports, now: Instant) -> handover::Generation {
        let left = |deadline: Instant| deadline.saturating_duration_since(now);
        handover::Generation {
            number: self.number,
            counter_set: self.counter_set,
            phase: match self.phase {
                Phase::Starting(_) | Phase::Serving(_) | Phase::Inherited => handover::Phase::Serving,
                Phase::Draining(deadline) => handover::Phase::Draining(left(deadline)),
                Phase::Halting(deadline) => handover::Phase::Halting(left(deadline)),
                Phase::Killed => handover::Phase::Halting(Duration::ZERO),
            },
            workers: self.slots.iter().map(|slot| slot.hand_over(exports)).collect(),
            files: self.files.iter().map(|file| file.hand_over(exports)).collect(),
        }
    }

    /// A worker for which `counters` has no slice goes unwatched.
    pub fn inherit(
        handed: handover::Generation,
        mut counters: impl Iterator<Item = &'static [Counters]>,
        imports: &mut Imports,
    ) -> Result<Self> {
        let (handover::Generation { number, counter_set, phase, workers, files }, now) =
            (handed, Instant::now());
        let mut slots = Vec::new();
        for worker in workers {
            let mut slot = Slot::new(counters.next().unwrap_or_default(), now);
            worker.map(|worker| slot.inherit(worker, imports)).transpose()?;
            slots.push(slot);
        }
        let phase = match phase {
            handover::Phase::Serving => Phase::Inherited,
            handover::Phase::Draining(left) => Phase::Draining(now + left),
            handover::Phase::Halting(left) => Phase::Halting(now + left),
        };
        let files =
            files.into_iter().map(|file| MappedFile::inherit(file, imports)).collect::<Result<_>>()?;
        Ok(Self { number, counter_set, slots, phase, files })
    }

    pub fn is_starting(&self) -> bool {
        matches!(self.phase, Phase::Starting(_))
    }

    pub fn is_serving(&self) -> bool {
        matches!(self.phase, Phase::Serving(_) | Phase::Inherited)
    }

    pub fn can_fork(&self) -> bool {
        matches!(self.phase, Phase::Starting(_) | Phase::Serving(_))
    }

    pub fn is_inherited(&self) -> bool {
        matches!(self.phase, Phase::Inherited)
    }

    /// Whether it lacks a worker for good, so that some connections wait in a queue that nobody reads.
    pub fn has_gaps(&self) -> bool {
        self.is_inherited() && self.slots.iter().any(|slot| slot.respawn_at().is_some())
    }

    pub fn is_halting(&self) -> bool {
        matches!(self.phase, Phase::Halting(_))
    }

    /// Whether it is meant to have a worker in every slot.
    pub fn is_wanted(&self) -> bool {
        self.is_starting() || self.is_serving()
    }

    pub fn has_ended(&self) -> bool {
        !self.is_wanted() && self.slots.iter().all(|slot| slot.respawn_at().is_some())
    }

    /// When it next needs attention, without any signal or report.
    pub fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::Starting(_) | Phase::Serving(_) => self.slots.iter().filter_map(Slot::respawn_at).min(),
            Phase::Draining(deadline) | Phase::Halting(deadline) => Some(deadline),
            Phase::Inherited | Phase::Killed => None,
        }
    }

    /// The path of an archive that has been overwritten under its workers. Each is reported once.
    pub fn overwritten_archive(&mut self) -> Option<PathBuf> {
        self.files.extract_if(.., |file| file.is_overwritten()).next().map(|file| file.path)
    }

    /// Moves from starting to serving if every worker has reported that it is ready, and says whether it did.
    pub fn promote(&mut self) -> bool {
        let is_ready = self.is_starting() && self.slots.iter().all(Slot::is_ready);
        if is_ready && let Some(loaded) = self.take_loaded() {
            self.phase = Phase::Serving(loaded);
        }
        is_ready
    }

    /// Tells the workers to finish what they have by `deadline`, or by an earlier one that they were given.
    pub fn drain(&mut self, order: Order, deadline: Instant) {
        self.phase = match self.phase {
            Phase::Starting(_) | Phase::Serving(_) | Phase::Inherited => Phase::Draining(deadline),
            Phase::Draining(earlier) => Phase::Draining(earlier.min(deadline)),
            Phase::Halting(_) | Phase::Killed => return,
        };
        self.order(order);
    }

    /// Tells the workers to drop their connections and exit.
    pub fn halt(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::Halting(_) | Phase::Killed) {
            self.phase = Phase::Halting(now + HALT_TIMEOUT);
            self.order(Order::Halt);
        }
    }

    /// Takes the next harsher step if the workers have outstayed their deadline.
    pub fn expire(&mut self, now: Instant) {
        match self.phase {
            Phase::Draining(deadline) if deadline <= now => {
                log::warn!("generation {} did not drain in time; closing its connections", self.number);
                self.halt(now);
            }
            Phase::Halting(deadline) if deadline <= now => {
                self.slots.iter().for_each(Slot::kill);
                self.phase = Phase::Killed;
            }
            _ => {}
        }
    }

    fn order(&self, order: Order) {
        self.slots.iter().for_each(|slot| slot.order(order));
    }

    /// Takes what the workers serve, leaving a generation that wants no more of them.
    pub fn take_loaded(&mut self) -> Option<Loaded> {
        match std::mem::replace(&mut self.phase, Phase::Killed) {
            Phase::Starting(loaded) | Phase::Serving(loaded) => Some(loaded),
            _ => None,
        }
    }
}

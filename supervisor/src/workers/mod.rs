//! Keeps a worker in every slot: forks them, and deals with their deaths.

pub mod child;
pub mod confinement;
pub mod slot;

use std::time::Instant;

use nix::unistd::{Pid, getpid};
use shared::cli::Error;
use shared::log;

use self::child::Child;
use crate::main_loop::{State, Supervisor};
use crate::reload::generation::Generation;

/// A slot, by its position in the list of generations and in that generation.
#[derive(Clone, Copy)]
struct SlotIndex {
    generation: usize,
    slot: usize,
}

impl Supervisor {
    /// Forks a worker for each empty slot that is due. Returns in the parent alone.
    pub fn spawn_workers(mut self, now: Instant) -> Self {
        let parent = getpid();
        for at in self.slot_indices() {
            let generation = &mut self.generations[at.generation];
            let is_due = generation.slots[at.slot].respawn_at().is_some_and(|due| due <= now);
            if !is_due || !generation.is_wanted() || generation.is_inherited() {
                continue;
            }
            match generation.slots[at.slot].fork(now) {
                Ok(None) => {}
                Ok(Some(control)) => self.into_child(at, parent).run(control),
                Err(error) => {
                    self.handle_loss(at, Error::failure(format_args!("cannot fork a worker: {error}")), now)
                }
            }
        }
        self
    }

    /// Forks a logger for each log that lacks one. Returns in the parent alone.
    pub fn spawn_loggers(mut self, now: Instant) -> Self {
        let parent = getpid();
        let Some((logger, control)) = self.logs.spawn(now) else { return self };
        // The end of this block closes the listeners, the archives and the other logs.
        let (options, confinement) = {
            let supervisor = self;
            (supervisor.options, supervisor.confinement)
        };
        child::run_logger(logger, &control, parent, &options, &confinement)
    }

    /// Forks the ACME client if it is due, and workers can answer its challenges. Returns in the parent alone.
    pub fn spawn_acme_client(mut self, now: Instant) -> Self {
        let parent = getpid();
        let acme = self.acme.as_mut().filter(|_| self.generations.iter().any(Generation::is_serving));
        let Some(child) = acme.and_then(|acme| acme.spawn(now)) else { return self };
        self.logs.messages.install(false);
        let confinement = { self }.confinement;
        child.run(confinement, parent)
    }

    pub fn reap(&mut self, now: Instant) {
        self.logs.reap(now);
        for at in self.slot_indices() {
            let generation = &mut self.generations[at.generation];
            let Some(exit) = generation.slots[at.slot].reap(now) else { continue };
            if generation.is_wanted() {
                self.metrics.events.worker_deaths.add(1);
                let hint = if exit.has_crashed { self.confinement.explain_crash() } else { "" };
                self.handle_loss(at, Error::Failure(exit.description + hint), now);
            } else if !exit.is_clean {
                log::warn!("{}", exit.description);
            }
        }
        // A truncated archive kills its workers, and would kill their replacements.
        self.check_archives(now);
    }

    /// Decides what the loss of a worker means for its generation.
    fn handle_loss(&mut self, at: SlotIndex, cause: Error, now: Instant) {
        let has_fallback = self.generations.iter().any(|it| it.is_serving() && !it.has_gaps());
        let generation = &mut self.generations[at.generation];
        if matches!(self.state, State::Starting(_)) {
            self.stop(Err(cause), now);
        } else if generation.is_inherited() {
            log::error!("{cause}; a generation of the new program will replace it");
            self.request_reload();
        } else if generation.is_starting() && has_fallback {
            self.abandon_reload(&cause, now);
        } else {
            match generation.slots[at.slot].respawn_at().map(|due| due.saturating_duration_since(now)) {
                Some(wait) if wait.as_millis() > 0 => log::error!("{cause}; starting another in {wait:.0?}"),
                _ => log::error!("{cause}; starting another"),
            }
        }
    }

    /// In the child: keeps what this worker needs, and closes all else, such as its siblings' control sockets
    /// and the archives of other generations.
    fn into_child(self, at: SlotIndex, parent: Pid) -> Child {
        self.logs.messages.install(false);
        let Self { options, confinement, sockets, mut generations, .. } = self;
        let mut generation = generations.swap_remove(at.generation);
        Child {
            parent,
            generation: generation.number,
            index: at.slot,
            counters: generation.slots[at.slot].counters,
            loaded: generation.take_loaded().expect("only a wanted generation forks"),
            options,
            confinement,
            sockets,
        }
    }

    fn slot_indices(&self) -> impl Iterator<Item = SlotIndex> + use<> {
        let slots = self.options.workers.processes;
        (0..self.generations.len())
            .flat_map(move |generation| (0..slots).map(move |slot| SlotIndex { generation, slot }))
    }
}

//! Keeps a worker in every seat: forks them, and deals with their deaths.

use std::time::Instant;

use nix::unistd::{Pid, getpid};
use shared::cli::Error;
use shared::log;

use super::{State, Supervisor};
use crate::child::{self, Child};

/// A seat, by its position in the list of generations and in that generation.
#[derive(Clone, Copy)]
struct Place {
    generation: usize,
    seat: usize,
}

impl Supervisor {
    /// Forks a worker for each empty seat that is due. Returns in the parent alone.
    pub(super) fn fill_seats(mut self, now: Instant) -> Self {
        let parent = getpid();
        for place in self.places() {
            let generation = &mut self.generations[place.generation];
            if !generation.is_wanted() || generation.seats[place.seat].vacancy().is_none_or(|due| due > now) {
                continue;
            }
            match generation.seats[place.seat].fork(now) {
                Ok(None) => {}
                Ok(Some(control)) => self.into_child(place, parent).run(control),
                Err(error) => {
                    self.lose(place, Error::failure(format_args!("cannot fork a worker: {error}")), now)
                }
            }
        }
        self
    }

    /// Forks a scribe for each log that lacks one. Returns in the parent alone.
    pub(super) fn fill_desks(mut self, now: Instant) -> Self {
        let parent = getpid();
        let Some((scribe, control)) = self.logs.staff(now) else { return self };
        // The end of this block closes the listeners, the archives and the other logs.
        let (options, confinement) = {
            let supervisor = self;
            (supervisor.options, supervisor.confinement)
        };
        child::run_scribe(scribe, &control, parent, &options, &confinement)
    }

    pub(super) fn reap(&mut self, now: Instant) {
        self.logs.reap(now);
        for place in self.places() {
            let generation = &mut self.generations[place.generation];
            let Some(exit) = generation.seats[place.seat].reap(now) else { continue };
            if generation.is_wanted() {
                self.metrics.events.worker_deaths.add(1);
                self.lose(place, Error::Failure(exit.story), now);
            } else if !exit.is_clean {
                log::warn!("{}", exit.story);
            }
        }
        // A truncated archive kills its workers, and would kill their replacements.
        self.check_archives(now);
    }

    /// Decides what the loss of a worker means for its generation.
    fn lose(&mut self, place: Place, cause: Error, now: Instant) {
        let has_fallback = self.generations.iter().any(|generation| generation.is_serving());
        let generation = &mut self.generations[place.generation];
        if matches!(self.state, State::Starting(_)) {
            self.stop(Err(cause), now);
        } else if generation.is_starting() && has_fallback {
            self.abandon_reload(&cause, now);
        } else {
            match generation.seats[place.seat].vacancy().map(|due| due.saturating_duration_since(now)) {
                Some(wait) if wait.as_millis() > 0 => log::error!("{cause}; starting another in {wait:.0?}"),
                _ => log::error!("{cause}; starting another"),
            }
        }
    }

    /// In the child: keeps what this worker needs, and closes all else, such as its siblings' control sockets
    /// and the archives of other generations.
    fn into_child(self, place: Place, parent: Pid) -> Child {
        self.logs.messages.install(false);
        let Self { options, confinement, sockets, mut generations, .. } = self;
        let mut generation = generations.swap_remove(place.generation);
        Child {
            parent,
            generation: generation.number,
            index: place.seat,
            counters: generation.seats[place.seat].counters,
            mapped: generation.files.iter().map(|file| file.length()).sum(),
            loaded: generation.take_loaded().expect("only a wanted generation forks"),
            options,
            confinement,
            sockets,
        }
    }

    fn places(&self) -> impl Iterator<Item = Place> + use<> {
        let seats = self.options.workers.processes;
        (0..self.generations.len())
            .flat_map(move |generation| (0..seats).map(move |seat| Place { generation, seat }))
    }
}

//! How one generation follows another: load, start, take over, drain. On any failure the old one stays.

use std::time::{Duration, Instant};

use shared::cli::{Error, Result};
use shared::log;
use worker::control::Order;

use super::{MAX_GENERATIONS, State, Supervisor};
use crate::archive_file::{Stamp, USE_RENAME};
use crate::generation::Generation;
use crate::load::{Instruments, load};
use crate::sockets::Sockets;
use crate::systemd;

/// How often to try loading while nothing is being served.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

impl Supervisor {
    pub(super) fn request_reload(&mut self) {
        if !std::mem::replace(&mut self.wants_reload, true) && self.free_lane().is_none() {
            log::warn!("{MAX_GENERATIONS} generations are alive; the reload waits until one has drained");
        }
    }

    pub(super) fn reload_if_wanted(&mut self) {
        let is_busy = self.generations.iter().any(Generation::is_starting);
        if self.wants_reload
            && matches!(self.state, State::Running)
            && !is_busy
            && let Some(lane) = self.free_lane()
        {
            self.wants_reload = false;
            systemd::notify(systemd::State::Reloading);
            if let Err(cause) = self.add_generation(lane) {
                self.abandon_reload(&cause, Instant::now());
            }
        }
    }

    /// Loads everything anew for a generation whose seats are then filled.
    pub(super) fn add_generation(&mut self, lane: usize) -> Result<()> {
        self.stamps = self.current_stamps();
        let instruments = Instruments { access_log: self.logs.access.clone(), metrics: Some(self.metrics) };
        let load = load(&self.options, &mut self.sockets, self.keyring.as_ref(), instruments)?;
        let workers = &self.options.workers;
        let counters =
            self.metrics.counters[lane * workers.stations()..][..workers.stations()].chunks(workers.threads);
        self.generations_started += 1;
        self.generations.push(Generation::new(
            self.generations_started,
            lane,
            load,
            counters,
            Instant::now(),
        ));
        Ok(())
    }

    pub(super) fn abandon_reload(&mut self, cause: &Error, now: Instant) {
        self.metrics.events.failed_reloads.add(1);
        // Its workers may have accepted connections already.
        for generation in self.generations.iter_mut().filter(|generation| generation.is_starting()) {
            generation.drain(Order::Drain, now + self.options.workers.reload_timeout);
        }
        match self.generations.iter().find(|generation| generation.is_serving()) {
            Some(old) => log::error!("reload failed: {cause}; generation {} keeps serving", old.number),
            None => log::error!("reload failed: {cause}; connections wait until the archive is whole"),
        }
        systemd::notify(systemd::State::Ready);
    }

    /// Lets the newest generation take over once all its workers are ready.
    pub(super) fn promote(&mut self, now: Instant) {
        self.generations.iter_mut().for_each(Generation::listen);
        let Some((newest, older)) = self.generations.split_last_mut() else { return };
        if !newest.promote() {
            return;
        }
        for old in older.iter_mut().filter(|generation| generation.is_serving()) {
            old.drain(Order::Drain, now + self.options.workers.reload_timeout);
        }
        systemd::notify(systemd::State::Ready);
        let State::Starting(launcher) = std::mem::replace(&mut self.state, State::Running) else {
            self.metrics.events.reloads.add(1);
            return log::info!("reloaded: generation {} is serving", newest.number);
        };
        log::info!("ready: process {} supervises {}", std::process::id(), self.options.workers);
        self.logs.messages.install(false);
        if let Some(launcher) = launcher {
            launcher.release();
        }
    }

    /// Hurries the generations that are on their way out, and forgets those that have gone.
    pub(super) fn retire(&mut self, now: Instant) {
        self.generations.iter_mut().for_each(|generation| generation.expire(now));
        for ended in self.generations.extract_if(.., |generation| generation.has_ended()) {
            log::debug!("generation {} has ended", ended.number);
        }
    }

    /// Drains every generation, after which the supervisor exits with `outcome`.
    pub(super) fn stop(&mut self, outcome: Result<()>, now: Instant) {
        if matches!(self.state, State::Stopping(_)) {
            return;
        }
        // Once the workers have closed theirs too, new clients are refused and can turn elsewhere.
        self.sockets = Sockets::default();
        for generation in &mut self.generations {
            generation.drain(Order::Stop, now + self.options.workers.stop_timeout);
        }
        systemd::notify(systemd::State::Stopping);
        if outcome.is_ok() {
            log::info!("stopping");
        }
        self.state = State::Stopping(outcome);
    }

    /// Ends the generations whose archive was overwritten, and reloads if a new archive is awaited and has come.
    pub(super) fn check_archives(&mut self, now: Instant) {
        for generation in &mut self.generations {
            let Some(path) = generation.overwritten_archive(now) else { continue };
            log::error!("{} was changed in place while being served; {USE_RENAME}", path.display());
            self.wants_reload |= generation.is_wanted();
            // Its workers would mix old lengths and headers with new bytes.
            generation.halt(now);
        }
        let is_watching = self.options.content.archives().is_some_and(|archives| archives.watch);
        let is_idle = !self.generations.iter().any(Generation::is_wanted);
        if is_idle && matches!(self.state, State::Starting(_)) {
            self.stop(Err(Error::failure("an archive changed while the server was starting")), now);
        } else if (is_watching || is_idle) && self.stamps != self.current_stamps() {
            self.request_reload();
        } else if is_idle && !self.wants_reload && now >= self.next_retry {
            self.next_retry = now + RETRY_INTERVAL;
            self.retry();
        }
    }

    /// Loads again although no file looks changed: a write stamps its file when it begins, not when it ends.
    /// The failure has been reported already.
    fn retry(&mut self) {
        let Some(lane) = self.free_lane().filter(|_| matches!(self.state, State::Running)) else { return };
        let reported = self.stamps.clone();
        if self.add_generation(lane).is_err() {
            self.stamps = reported;
        }
    }

    fn current_stamps(&self) -> Vec<Option<Stamp>> {
        self.options.content.archives().iter().flat_map(|archives| archives.paths()).map(Stamp::of).collect()
    }

    fn free_lane(&self) -> Option<usize> {
        (0..MAX_GENERATIONS).find(|&lane| self.generations.iter().all(|generation| generation.lane != lane))
    }
}

//! Reloading: a new generation of workers loads, starts and takes over, and the old one drains.
//!
//! On any failure the old generation keeps serving.

pub mod generation;

use std::slice::Chunks;
use std::time::{Duration, Instant};

use shared::cli::{Error, Result};
use shared::log;
use worker::Counters;
use worker::control::Order;

use crate::listen::Sockets;
use crate::load::archive_file::{LONGEST_WRITE, Stamp, USE_RENAME};
use crate::load::{Instruments, load};
use crate::main_loop::{MAX_GENERATIONS, State, Supervisor};
use crate::reload::generation::Generation;
use crate::service::{capacity, systemd};

/// How often a load that failed is tried again.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// The last load, if it failed. It has been reported, so its repetitions fail quietly.
pub struct FailedLoad {
    first: Instant,
    last: Instant,
}

impl Supervisor {
    pub fn request_reload(&mut self) {
        if !std::mem::replace(&mut self.wants_reload, true) && self.free_bank().is_none() {
            log::warn!("{MAX_GENERATIONS} generations are alive; the reload waits until one has drained");
        }
    }

    pub fn reload_if_wanted(&mut self) {
        // A halted generation is gone in a moment. Until then, on OpenBSD, its pages would stand in for the file's.
        let is_in_the_way = |generation: &Generation| generation.is_starting() || generation.is_halting();
        let is_free = matches!(self.state, State::Running) && !self.generations.iter().any(is_in_the_way);
        let Some(bank) = self.free_bank().filter(|_| is_free) else { return };
        let now = Instant::now();
        if std::mem::take(&mut self.wants_reload) {
            systemd::notify(systemd::State::Reloading);
            self.stamps = self.current_stamps();
            let outcome = self.add_generation(bank).inspect_err(|cause| self.abandon_reload(cause, now));
            self.failed_load = outcome.is_err().then(|| FailedLoad { first: now, last: Instant::now() });
        } else if let Some(failed) = self.failed_load.as_ref().filter(|failed| self.is_retried(failed, now)) {
            let first = failed.first;
            self.failed_load =
                self.add_generation(bank).is_err().then(|| FailedLoad { first, last: Instant::now() });
        }
    }

    /// A write stamps its file when it begins, so an archive can become whole without looking changed.
    fn is_retried(&self, failed: &FailedLoad, now: Instant) -> bool {
        let is_needed = self.is_idle() || self.generations.iter().any(Generation::is_inherited);
        let is_awaited =
            is_needed || self.options.content.is_watched() && failed.last < failed.first + LONGEST_WRITE;
        is_awaited && now >= failed.last + RETRY_INTERVAL
    }

    /// Loads everything anew for a generation whose workers are then forked.
    pub fn add_generation(&mut self, bank: usize) -> Result<()> {
        let instruments = Instruments { access_log: self.logs.access.clone(), metrics: Some(self.metrics) };
        let load =
            load(&self.options, &mut self.sockets, self.keys.as_ref(), self.acme.as_ref(), instruments)?;
        self.generations_started += 1;
        let counters = self.counters_of(bank);
        self.generations.push(Generation::new(
            self.generations_started,
            bank,
            load,
            counters,
            Instant::now(),
        ));
        Ok(())
    }

    /// For each worker, the counters of its threads.
    pub fn counters_of(&self, bank: usize) -> Chunks<'static, Counters> {
        let workers = &self.options.workers;
        let counters = self.metrics.counters.chunks(workers.total_threads()).nth(bank);
        counters.unwrap_or_default().chunks(workers.threads)
    }

    pub fn abandon_reload(&mut self, cause: &Error, now: Instant) {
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
    pub fn promote(&mut self, now: Instant) {
        self.generations.iter_mut().for_each(Generation::read_reports);
        let Some((newest, older)) = self.generations.split_last_mut() else { return };
        if !newest.promote() {
            return;
        }
        let is_upgrade = older.iter().any(Generation::is_inherited);
        for old in older.iter_mut().filter(|generation| generation.is_serving()) {
            old.drain(Order::Drain, now + self.options.workers.reload_timeout);
        }
        systemd::notify(systemd::State::Ready);
        if is_upgrade {
            self.metrics.count_upgrade(true);
            let version = self.options.build.version.lines().next().unwrap_or_default();
            return log::info!("upgraded: generation {} is serving, with {version}", newest.number);
        }
        let State::Starting(launcher) = std::mem::replace(&mut self.state, State::Running) else {
            self.metrics.events.reloads.add(1);
            return log::info!("reloaded: generation {} is serving", newest.number);
        };
        capacity::warn(&self.options);
        log::info!("ready: process {} supervises {}", std::process::id(), self.options.workers);
        self.logs.messages.install(false);
        if let Some(launcher) = launcher {
            launcher.release();
        }
    }

    /// Hurries the generations that are on their way out, and forgets those that have gone.
    pub fn retire(&mut self, now: Instant) {
        self.generations.iter_mut().for_each(|generation| generation.expire(now));
        for ended in self.generations.extract_if(.., |generation| generation.has_ended()) {
            log::debug!("generation {} has ended", ended.number);
        }
    }

    /// Drains every generation, after which the supervisor exits with `outcome`.
    pub fn stop(&mut self, outcome: Result<()>, now: Instant) {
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

    /// Hears from the ACME client, and reloads once it has obtained a certificate.
    pub fn poll_acme(&mut self, now: Instant) {
        let Some(acme) = &mut self.acme else { return };
        acme.poll(self.generations_started, now);
        let serving = self.generations.iter().find(|generation| generation.is_serving());
        if acme.wants_reload(serving.map(|generation| generation.number), now) {
            self.request_reload();
        }
    }

    /// Ends the generations whose archive was overwritten, and reloads if a new file is awaited and has come.
    pub fn check_archives(&mut self, now: Instant) {
        for generation in &mut self.generations {
            let Some(path) = generation.overwritten_archive(now) else { continue };
            log::error!("{} was changed in place while being served; {USE_RENAME}", path.display());
            self.wants_reload |= generation.is_wanted();
            // Its workers would mix old lengths and headers with new bytes.
            generation.halt(now);
        }
        if self.is_idle() && matches!(self.state, State::Starting(_)) {
            self.stop(Err(Error::failure("an archive changed while the server was starting")), now);
        } else if (self.options.content.is_watched() || self.is_idle())
            && self.stamps != self.current_stamps()
        {
            self.request_reload();
        }
    }

    /// Whether nothing is served, or about to be.
    fn is_idle(&self) -> bool {
        !self.generations.iter().any(Generation::is_wanted)
    }

    fn current_stamps(&self) -> Vec<Option<Stamp>> {
        self.options.watched_files().map(Stamp::of).collect()
    }

    fn free_bank(&self) -> Option<usize> {
        (0..MAX_GENERATIONS).find(|&bank| self.generations.iter().all(|generation| generation.bank != bank))
    }
}

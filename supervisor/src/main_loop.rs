//! The supervisor's one loop: signals, deaths and timers go in; forks and orders come out.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use shared::cli::{Context, Result};
use shared::log;
use worker::SharedMemory;
use worker::metrics::Metrics;

use crate::acme::Acme;
use crate::listen::Sockets;
use crate::load::archive_file::Stamp;
use crate::load::keys::TlsKeys;
use crate::logs::Logs;
use crate::options::Options;
use crate::preview::Watcher;
use crate::reload::FailedLoad;
use crate::reload::generation::Generation;
use crate::resources::Resources;
use crate::service::daemon::Launcher;
use crate::service::pidfile::Pidfile;
use crate::service::signals::Signals;
use crate::telemetry::report::Reporter;
use crate::upgrade::Upgrade;
use crate::upgrade::handover::{Handover, Imports};
use crate::workers::confinement::Confinement;

/// Bounds the processes and memory that reloads can pile up behind slow clients. A further reload waits.
pub const MAX_GENERATIONS: usize = 16;

/// How often archive files and the workers' heartbeats are checked.
const TICK: Duration = Duration::from_millis(200);

/// A thread advances its heartbeat every second, so one that has not done so for ten is stuck, not busy.
const HUNG_AFTER_TICKS: u32 = 50;

/// Workers start all at once, and one with TLS computes for a while. The watchdog gives a starting
/// worker one more tick for every this many workers.
const STARTS_PER_TICK: usize = 4;

pub struct Supervisor {
    pub options: Options,
    pub confinement: Confinement,
    pub signals: Signals,
    pub sockets: Sockets,
    pub keys: Option<TlsKeys>,
    pub acme: Option<Acme>,
    pub memory: SharedMemory,
    /// Its counters lie in one bank for each living generation, with a set for each thread.
    pub metrics: Metrics,
    reporter: Reporter,
    pub logs: Logs,
    /// The oldest first. At most one is starting, and at most one serving.
    pub generations: Vec<Generation>,
    pub generations_started: u64,
    pub state: State,
    /// However many requests for a reload have come, one more load satisfies them all.
    pub wants_reload: bool,
    /// The watched files as the last start or reload found them, whether or not it succeeded.
    pub stamps: Vec<Option<Stamp>>,
    pub failed_load: Option<FailedLoad>,
    pub upgrade: Upgrade,
    next_tick: Instant,
    /// That of `kawipiko serve --watch`, while it lasts.
    watcher: Option<Watcher>,
    pub pidfile: Option<Pidfile>,
}

pub enum State {
    /// No generation has been ready yet, so any failure is fatal.
    Starting(Option<Launcher>),
    Running,
    Stopping(Result<()>),
}

impl Supervisor {
    /// Acquires everything that lasts for life, and loads the first generation.
    pub fn start(
        options: Options,
        confinement: Confinement,
        upgrade: Upgrade,
        watcher: Option<Watcher>,
    ) -> Result<Self> {
        let launcher = options.service.daemon.then(Launcher::detach).transpose().context("cannot detach")?;
        // Before the pidfile invites anyone to send one.
        let signals = Signals::catch().context("cannot catch signals")?;
        let resources = Resources::acquire(&options)?;
        let mut supervisor = Self::new(options, confinement, upgrade, signals, resources);
        (supervisor.state, supervisor.watcher) = (State::Starting(launcher), watcher);
        supervisor.add_generation(0)?;
        supervisor.sockets.announce();
        supervisor.acme.iter().for_each(Acme::announce);
        Ok(supervisor)
    }

    /// Goes on from where the program before an upgrade left off. Its workers serve until a reload succeeds.
    pub fn take_over(
        mut options: Options,
        confinement: Confinement,
        upgrade: Upgrade,
        (mut handover, mut imports): (Handover, Imports),
    ) -> Result<Self> {
        let signals = Signals::catch().context("cannot catch signals")?;
        (options.workers.processes, options.workers.threads) = (handover.processes, handover.threads);
        let (generations, started) =
            (std::mem::take(&mut handover.generations), handover.generations_started);
        let resources = Resources::inherit(&options, handover, &mut imports)?;
        let mut supervisor = Self::new(options, confinement, upgrade, signals, resources);
        for generation in generations {
            let counters =
                supervisor.counters_of(generation.bank).filter(|_| supervisor.metrics.is_inherited());
            let generation = Generation::inherit(generation, counters, &mut imports)?;
            supervisor.generations.push(generation);
        }
        supervisor.generations_started = started;
        supervisor.request_reload();
        supervisor.reap(Instant::now());
        Ok(supervisor)
    }

    fn new(
        options: Options,
        confinement: Confinement,
        upgrade: Upgrade,
        signals: Signals,
        Resources { pidfile, memory, metrics, logs, sockets, keys, acme }: Resources,
    ) -> Self {
        Self {
            confinement,
            signals,
            logs,
            sockets,
            keys,
            acme,
            memory,
            metrics,
            reporter: Reporter::new(metrics, options.reporting.report),
            generations: Vec::new(),
            generations_started: 0,
            state: State::Running,
            wants_reload: false,
            stamps: options.watched_files().map(Stamp::of).collect(),
            failed_load: None,
            upgrade,
            next_tick: Instant::now(),
            watcher: None,
            pidfile,
            options,
        }
    }

    /// Returns when the server has been stopped and every worker has gone. It never returns in a worker.
    pub fn run(mut self) -> Result<()> {
        loop {
            let now = Instant::now();
            self.handle_signals(now);
            self.promote(now);
            if self.next_tick <= now {
                self.tick(now);
            }
            self.retire(now);
            self.poll_acme(now);
            self.advance_upgrade(now);
            self.reload_if_wanted();

            self = self.spawn_loggers(now).spawn_workers(Instant::now()).spawn_acme_client(now);

            if self.generations.is_empty()
                && let State::Stopping(outcome) = self.state
            {
                self.reporter.report(Instant::now());
                return outcome.inspect(|()| log::info!("stopped"));
            }
            self.sleep().context("cannot wait for events")?;
        }
    }

    fn handle_signals(&mut self, now: Instant) {
        for signal in &self.signals.take() {
            match signal {
                SIGCHLD => self.reap(now),
                SIGHUP => {
                    self.logs.reopen_if_rotated();
                    self.acme.iter_mut().for_each(Acme::reread);
                    self.request_reload();
                }
                SIGUSR1 => self.logs.reopen(),
                SIGUSR2 => self.upgrade.request(),
                SIGTERM | SIGQUIT => self.stop(Ok(()), now),
                SIGINT => {
                    self.stop(Ok(()), now);
                    self.generations.iter_mut().for_each(|generation| generation.halt(now));
                }
                _ => {}
            }
        }
    }

    /// What is due whether or not anything has happened.
    fn tick(&mut self, now: Instant) {
        self.next_tick = now + TICK;
        self.reporter.tick(now);
        self.check_archives(now);
        if self.watcher.take_if(|watcher| watcher.has_ended()).is_some() {
            log::error!(
                "--watch: the process that packs the site has ended; restart to serve further changes"
            );
        }
        self.keys.iter_mut().for_each(|keys| keys.rotate_if_due(now));
        let crowding = (self.options.workers.processes / STARTS_PER_TICK) as u32;
        for slot in self.generations.iter_mut().flat_map(|generation| &mut generation.slots) {
            slot.check_heartbeat(HUNG_AFTER_TICKS + if slot.is_ready() { 0 } else { crowding });
        }
    }

    /// Waits for a signal, a starting worker's report, or the next deadline.
    fn sleep(&self) -> nix::Result<()> {
        let deadlines = self.generations.iter().filter_map(Generation::deadline);
        let left = deadlines.fold(self.next_tick, Instant::min).saturating_duration_since(Instant::now());
        let rounded_up = PollTimeout::try_from(left + Duration::from_millis(1)).unwrap_or(PollTimeout::ZERO);

        let wanted = self.generations.iter().filter(|generation| generation.is_wanted());
        let reports = wanted.flat_map(|generation| &generation.slots).filter_map(|slot| slot.awaited());
        let sources = reports.chain([self.signals.as_fd()]);
        match poll(&mut sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect::<Vec<_>>(), rounded_up)
        {
            Err(Errno::EINTR) => Ok(()),
            outcome => outcome.map(drop),
        }
    }
}

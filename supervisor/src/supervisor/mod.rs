//! The supervisor's one loop: signals, deaths and timers go in; forks and orders come out.

mod staffing;
mod succession;

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1};
use shared::cli::{Context, Result};
use shared::log;
use worker::metrics::Metrics;

use self::succession::FailedLoad;
use crate::archive_file::Stamp;
use crate::daemon::Launcher;
use crate::generation::Generation;
use crate::keyring::Keyring;
use crate::logs::Logs;
use crate::options::Options;
use crate::pidfile::Pidfile;
use crate::preview::Watcher;
use crate::privileges::Confinement;
use crate::report::Reporter;
use crate::signals::Signals;
use crate::sockets::Sockets;

/// Bounds the processes and memory that reloads can pile up behind slow clients. A further reload waits.
const MAX_GENERATIONS: usize = 16;

/// How often archive files and the workers' pulses are checked.
const TICK: Duration = Duration::from_millis(200);

/// A thread beats every second, so one that is still for ten is stuck, not busy.
const HUNG_AFTER_TICKS: u32 = 50;

/// Workers start all at once, and one with TLS computes for a while. Each this many allow them one tick more.
const STARTS_A_TICK: usize = 4;

pub struct Supervisor {
    options: Options,
    confinement: Confinement,
    signals: Signals,
    sockets: Sockets,
    keyring: Option<Keyring>,
    /// Its counters are, for each lane, those of each station.
    metrics: Metrics,
    reporter: Reporter,
    logs: Logs,
    /// The oldest first. At most one is starting, and at most one serving.
    generations: Vec<Generation>,
    generations_started: u64,
    state: State,
    /// However many requests for a reload have come, one more load satisfies them all.
    wants_reload: bool,
    /// The archive files as the last start or reload found them, whether or not it succeeded.
    stamps: Vec<Option<Stamp>>,
    failed_load: Option<FailedLoad>,
    next_tick: Instant,
    /// That of `kawipiko serve --watch`, while it lasts.
    watcher: Option<Watcher>,
    _pidfile: Option<Pidfile>,
}

enum State {
    /// No generation has been ready yet, so any failure is fatal.
    Starting(Option<Launcher>),
    Running,
    Stopping(Result<()>),
}

impl Supervisor {
    /// Acquires everything that lasts for life, and loads the first generation.
    pub fn start(options: Options, confinement: Confinement, watcher: Option<Watcher>) -> Result<Self> {
        let launcher = options.service.daemon.then(Launcher::detach).transpose().context("cannot detach")?;
        // Before the pidfile invites anyone to send one.
        let signals = Signals::catch().context("cannot catch signals")?;
        let pidfile = options.service.pidfile.as_deref().map(Pidfile::create).transpose()?;
        let stations = options.workers.stations();
        let metrics = Metrics::share(MAX_GENERATIONS * stations).context("cannot map the counters")?;
        let mut supervisor = Self {
            confinement,
            signals,
            logs: Logs::open(&options.reporting, metrics.events)?,
            sockets: Sockets::bind(&options.listen, stations)?,
            keyring: options.tls.as_ref().map(Keyring::new).transpose()?,
            metrics,
            reporter: Reporter::new(metrics, options.reporting.report),
            generations: Vec::new(),
            generations_started: 0,
            state: State::Starting(launcher),
            wants_reload: false,
            stamps: Vec::new(),
            failed_load: None,
            next_tick: Instant::now(),
            watcher,
            _pidfile: pidfile,
            options,
        };
        supervisor.stamps = supervisor.current_stamps();
        supervisor.add_generation(0)?;
        supervisor.sockets.announce();
        Ok(supervisor)
    }

    /// Returns when the server has been stopped and every worker has gone. It never returns in a worker.
    pub fn run(mut self) -> Result<()> {
        loop {
            let now = Instant::now();
            self.obey_signals(now);
            self.promote(now);
            if self.next_tick <= now {
                self.tick(now);
            }
            self.retire(now);
            self.reload_if_wanted();

            self = self.fill_desks(now).fill_seats(Instant::now());

            if self.generations.is_empty()
                && let State::Stopping(outcome) = self.state
            {
                self.reporter.report(Instant::now());
                return outcome.inspect(|()| log::info!("stopped"));
            }
            self.sleep().context("cannot wait for events")?;
        }
    }

    fn obey_signals(&mut self, now: Instant) {
        for signal in &self.signals.take() {
            match signal {
                SIGCHLD => self.reap(now),
                SIGHUP => self.request_reload(),
                SIGUSR1 => self.logs.reopen(),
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
        self.keyring.iter_mut().for_each(|keyring| keyring.rotate_if_due(now));
        let crowding = (self.options.workers.processes / STARTS_A_TICK) as u32;
        for seat in self.generations.iter_mut().flat_map(|generation| &mut generation.seats) {
            seat.check_pulse(HUNG_AFTER_TICKS + if seat.is_ready() { 0 } else { crowding });
        }
    }

    /// Waits for a signal, a starting worker's report, or the next deadline.
    fn sleep(&self) -> nix::Result<()> {
        let deadlines = self.generations.iter().filter_map(Generation::deadline);
        let left = deadlines.fold(self.next_tick, Instant::min).saturating_duration_since(Instant::now());
        let rounded_up = PollTimeout::try_from(left + Duration::from_millis(1)).unwrap_or(PollTimeout::ZERO);

        let wanted = self.generations.iter().filter(|generation| generation.is_wanted());
        let reports = wanted.flat_map(|generation| &generation.seats).filter_map(|seat| seat.awaited());
        let sources = reports.chain([self.signals.as_fd()]);
        match poll(&mut sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect::<Vec<_>>(), rounded_up)
        {
            Err(Errno::EINTR) => Ok(()),
            outcome => outcome.map(drop),
        }
    }
}

//! The supervisor's one loop: signals, deaths and timers go in; forks and orders come out.

use std::mem;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use shared::cli::{Context, Result};
use shared::log;

use crate::acme::Acme;
use crate::child::Child;
use crate::confinement::Confinement;
use crate::listen::Sockets;
use crate::options::Options;
use crate::reload::{Load, Reloader};
use crate::resources::Resources;
use crate::service::daemon::Launcher;
use crate::service::signals::Signals;
use crate::service::{capacity, systemd};
use crate::sites::Sites;
use crate::telemetry::report::Reporter;
use crate::upgrade::{self, Upgrade};
use crate::workers::{Generations, Loss, MAX_GENERATIONS};
use crate::{check, os};

/// How often archive files and the workers' heartbeats are checked.
const TICK: Duration = Duration::from_millis(200);

struct Supervisor {
    options: Options,
    confinement: Confinement,
    signals: Signals,
    reporter: Reporter,
    resources: Resources,
    generations: Generations,
    reloader: Reloader,
    upgrade: Upgrade,
    state: State,
}

enum State {
    /// No generation has been ready yet, so any failure is fatal.
    Starting(Option<Launcher>),
    Running,
    Stopping(Result<()>),
}

/// Returns when the server has been stopped and every worker has gone. `packer` is that of `kawipiko serve --watch`.
pub fn supervise(options: Options, upgrade: Upgrade, packer: Option<&Child>) -> Result<()> {
    if let Err(error) = os::process::raise_descriptor_limit() {
        log::warn!("cannot raise the limit on descriptors: {error}");
    }
    os::restrict_name_lookups();
    let confinement = Confinement::prepare(&options)?;
    if options.service.check {
        return check::run(&options).and_then(|()| upgrade::accept_handover());
    }
    Supervisor::new(options, confinement, upgrade)?.run(packer)
}

impl Supervisor {
    /// Starts afresh, or goes on from where the program before an upgrade left off.
    fn new(mut options: Options, confinement: Confinement, upgrade: Upgrade) -> Result<Self> {
        let inheritance = upgrade::inheritance()?;
        let detaches = options.service.daemon && inheritance.is_none();
        let launcher = detaches.then(Launcher::detach).transpose().context("cannot detach")?;
        // Before the pidfile invites anyone to send one.
        let signals = Signals::catch().context("cannot catch signals")?;
        let reloader = Reloader::new(options.content.is_watched(), options.watched_versions());
        let (state, (resources, generations)) = match inheritance {
            None => (State::Starting(launcher), Resources::acquire(&options)?),
            Some((handover, imports)) => {
                (State::Running, Resources::inherit(&mut options, handover, imports)?)
            }
        };
        let reporter = Reporter::new(resources.metrics, options.reporting.report);
        let mut supervisor = Self {
            options,
            confinement,
            signals,
            reporter,
            resources,
            generations,
            reloader,
            upgrade,
            state,
        };
        // The old program's workers serve until a reload succeeds.
        if matches!(supervisor.state, State::Running) {
            supervisor.request_reload();
            supervisor.reap(Instant::now());
        }
        Ok(supervisor)
    }

    fn run(mut self, mut packer: Option<&Child>) -> Result<()> {
        let mut next_tick = Instant::now();
        loop {
            let now = Instant::now();
            self.handle_signals(now);
            self.promote(now);
            if next_tick <= now {
                next_tick = now + TICK;
                self.tick(&mut packer, now);
            }
            self.generations.retire(now);
            self.update_sites(now);
            if matches!(self.state, State::Running) {
                self.advance_upgrade(now);
                self.reload_if_due();
            }
            self.publish();
            self = self.spawn();

            if self.generations.is_empty()
                && let State::Stopping(outcome) = self.state
            {
                self.reporter.report(Instant::now());
                return outcome.inspect(|()| log::info!("stopped"));
            }
            self.sleep(next_tick).context("cannot wait for events")?;
        }
    }

    fn handle_signals(&mut self, now: Instant) {
        for signal in &self.signals.take() {
            match signal {
                SIGCHLD => self.reap(now),
                SIGHUP => {
                    self.resources.logs.reopen_if_rotated();
                    self.resources.acme.iter_mut().for_each(Acme::reread);
                    self.request_reload();
                }
                SIGUSR1 => self.resources.logs.reopen(),
                SIGUSR2 => self.upgrade.request(),
                SIGTERM | SIGQUIT => self.stop(Ok(()), now),
                SIGINT => {
                    self.stop(Ok(()), now);
                    self.generations.halt(now);
                }
                _ => {}
            }
        }
    }

    /// What is due whether or not anything has happened.
    fn tick(&mut self, packer: &mut Option<&Child>, now: Instant) {
        self.reporter.tick(now);
        self.check_archives(now);
        self.resources.sites.iter_mut().for_each(|sites| sites.tick(now));
        // Under `--daemon` the packer is not our child, so no signal would tell.
        if packer.take_if(|packer| packer.receive(&mut Vec::new(), 1)).is_some() {
            log::error!(
                "--watch: the process that packs the site has ended; restart to serve further changes"
            );
        }
        self.resources.keys.iter_mut().for_each(|keys| keys.rotate_if_due(now));
        self.generations.check_heartbeats();
    }

    fn reap(&mut self, now: Instant) {
        self.resources.logs.reap(now);
        while let Some(loss) = self.generations.reap(self.confinement.explain_crash(), now) {
            self.handle_loss(loss, now);
        }
    }

    fn handle_loss(&mut self, loss: Loss, now: Instant) {
        if matches!(self.state, State::Starting(_)) {
            self.stop(Err(loss.cause), now);
        } else if self.generations.recover(loss, now) {
            self.request_reload();
        }
    }

    /// Ends an inherited generation whose archive was overwritten, and reloads for a watched certificate.
    fn check_archives(&mut self, now: Instant) {
        let folder = self.options.content.archives().and_then(|archives| archives.folder.as_deref());
        let (is_lost, is_idle) = (self.generations.halt_overwritten(folder, now), self.generations.is_idle());
        if is_lost || self.reloader.sees_change(is_idle, || self.options.watched_versions()) {
            self.request_reload();
        }
    }

    /// Takes up the archives that have changed, and the certificates that have been issued.
    fn update_sites(&mut self, now: Instant) {
        let Resources { sites: Some(sites), acme, .. } = &mut self.resources else { return };
        sites.work(self.generations.backlog(), now);
        if let Some(acme) = acme {
            if sites.take_change_of_names() {
                acme.assign(sites.names(), sites.outbox());
            }
            acme.poll(sites.outbox(), now);
        }
        if mem::take(&mut sites.outbox().needs_generation) {
            self.request_reload();
        }
    }

    /// Passes the changes on to the workers. It comes before a fork, whose child has them already.
    fn publish(&mut self) {
        let Some(sites) = &mut self.resources.sites else {
            return drop(self.generations.publish(Vec::new()));
        };
        loop {
            let lost = self.generations.publish(mem::take(&mut sites.outbox().changes));
            lost.iter().for_each(|(serial, cause)| sites.lose(*serial, cause, Instant::now()));
            if sites.outbox().changes.is_empty() {
                break;
            }
        }
        if self.generations.backlog() == 0 && !self.generations.is_starting() {
            sites.outbox().log_notices();
            if self.generations.serving().is_some() {
                let (scheme, port) = self.resources.sockets.public_origin(self.options.proxy.is_expected());
                sites.answer(|host| format!("{scheme}://{host}{port}{}/", self.options.proxy.base_path));
            }
        }
    }

    fn request_reload(&mut self) {
        if self.reloader.request() && self.generations.is_full() {
            log::warn!("{MAX_GENERATIONS} generations are alive; the reload waits until one has drained");
        }
    }

    fn reload_if_due(&mut self) {
        if !self.generations.can_add() {
            return;
        }
        let (is_needed, now) = (self.generations.needs_another(), Instant::now());
        let Some(load) = self.reloader.poll(is_needed, || self.options.watched_versions(), now) else {
            return;
        };
        if load == Load::Requested {
            systemd::notify(systemd::State::Reloading);
        }
        let outcome =
            self.resources.load(&self.options, &self.generations).map(|it| self.generations.add(it));
        self.reloader.finish(outcome.is_ok(), Instant::now());
        if let (Err(cause), Load::Requested) = (outcome, load) {
            self.generations.abandon(&cause, now);
        }
    }

    fn promote(&mut self, now: Instant) {
        let Some(is_upgrade) = self.generations.promote(now) else { return };
        if !self.reloader.is_requested() {
            self.resources.sites.iter_mut().for_each(Sites::note_generation);
        }
        let number = self.generations.started;
        systemd::notify(systemd::State::Ready);
        if is_upgrade {
            self.resources.metrics.count_upgrade(true);
            let version = self.options.build.version.lines().next().unwrap_or_default();
            log::info!("upgraded: generation {number} is serving, with {version}");
        } else if let State::Starting(launcher) = mem::replace(&mut self.state, State::Running) {
            capacity::warn(&self.options);
            log::info!("ready: process {} supervises {}", std::process::id(), self.options.workers);
            self.resources.logs.messages.install(false);
            launcher.into_iter().for_each(Launcher::release);
        } else {
            self.resources.metrics.events.reloads.add(1);
            log::info!("reloaded: generation {number} is serving");
        }
    }

    /// Takes an upgrade as far as it can go now. It does not return from one that succeeds.
    fn advance_upgrade(&mut self, now: Instant) {
        // A generation that is starting cannot be handed over.
        if self.generations.is_starting() {
            return;
        }
        let hand_over = |resources: &Resources| resources.hand_over(&self.options, &self.generations, now);
        let outcome = match self.upgrade.poll(|| hand_over(&self.resources), now) {
            Ok(Some(program)) => {
                self.resources.acme.iter_mut().for_each(Acme::interrupt);
                hand_over(&self.resources)
                    .and_then(|handed| Err(upgrade::exec(&program, handed, &mut self.signals)))
            }
            outcome => outcome.map(drop),
        };
        if let Err(cause) = outcome {
            self.resources.metrics.count_upgrade(false);
            log::error!("upgrade failed: {cause}; the old program keeps serving");
        }
    }

    /// Drains every generation, after which the supervisor exits with `outcome`.
    fn stop(&mut self, outcome: Result<()>, now: Instant) {
        if matches!(self.state, State::Stopping(_)) {
            return;
        }
        // Once the workers have closed theirs too, new clients are refused and can turn elsewhere.
        self.resources.sockets = Sockets::default();
        self.generations.stop(now);
        systemd::notify(systemd::State::Stopping);
        if outcome.is_ok() {
            log::info!("stopping");
        }
        self.state = State::Stopping(outcome);
    }

    /// Forks the children that are due. Returns in the supervisor alone.
    fn spawn(mut self) -> Self {
        let now = Instant::now();
        if let Some((logger, control)) = self.resources.logs.spawn(now) {
            let (options, confinement, _) = self.into_child();
            logger.run(&control, options.service.daemon, &confinement);
        }
        match self.generations.spawn(now) {
            Ok(None) => {}
            Ok(Some(worker)) => {
                let sites = self.resources.take_snapshot();
                let (options, confinement, sockets) = self.into_child();
                worker.run(&options, &confinement, sockets, sites);
            }
            Err(loss) => self.handle_loss(loss, now),
        }
        // It needs workers to answer its challenges.
        let acme = self.resources.acme.as_mut().filter(|_| self.generations.serving().is_some());
        if let Some(role) = acme.and_then(|acme| acme.spawn(now)) {
            let (_, confinement, _) = self.into_child();
            role.run(confinement);
        }
        self
    }

    /// In a child: closes all else, such as the channels of its siblings.
    fn into_child(self) -> (Options, Confinement, Sockets) {
        self.resources.logs.messages.install(false);
        (self.options, self.confinement, self.resources.sockets)
    }

    /// Waits for a signal, a child's report, or the next deadline.
    fn sleep(&self, next_tick: Instant) -> nix::Result<()> {
        let deadline = self.generations.deadline().map_or(next_tick, |deadline| deadline.min(next_tick));
        let left = deadline.saturating_duration_since(Instant::now());
        let rounded_up = PollTimeout::try_from(left + Duration::from_millis(1)).unwrap_or(PollTimeout::ZERO);
        let has_work = |sites: &Sites| sites.has_work(self.generations.backlog());
        let timeout =
            if self.resources.sites.as_ref().is_some_and(has_work) { PollTimeout::ZERO } else { rounded_up };
        let clients = self.resources.acme.iter().flat_map(Acme::awaited);
        let sources = self.generations.awaited().chain(clients).chain([self.signals.as_fd()]);
        match poll(&mut sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect::<Vec<_>>(), timeout) {
            Err(Errno::EINTR) => Ok(()),
            outcome => outcome.map(drop),
        }
    }
}

//! What a forked child does to become a worker or a logger.

use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::process;

use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::unistd::{AccessFlags, Pid, faccessat, getppid};
use shared::cli::{Context, Error, Result};
use shared::log;
use worker::{Counters, Thread, Worker};

use super::slot;
use crate::listen::Sockets;
use crate::load::Loaded;
use crate::logs::Logger;
use crate::options::Options;
use crate::os;
use crate::service::daemon;
use crate::telemetry::profile::Profiles;
use crate::workers::confinement::Confinement;

/// All that is left of the supervisor in a child.
pub struct Child {
    pub parent: Pid,
    pub generation: u64,
    /// Which of its generation's workers it is, from 0.
    pub index: usize,
    pub counters: &'static [Counters],
    pub loaded: Loaded,
    pub options: Options,
    pub confinement: Confinement,
    pub sockets: Sockets,
}

impl Child {
    /// Serves until told to stop. An error goes to the supervisor, which may still have a terminal to show it.
    pub fn run(self, mut control: UnixStream) -> ! {
        let Err(error) = self.serve(&control) else { process::exit(0) };
        let _ = control.write_all(&[&[slot::FAILED], error.to_string().as_bytes()].concat());
        process::exit(1)
    }

    fn serve(self, control: &UnixStream) -> Result<()> {
        let Self { options, loaded, sockets, .. } = self;
        os::title::set(&format!("worker {} of generation {}", self.index + 1, self.generation));
        if options.service.daemon {
            daemon::leave_terminal().context("cannot close the terminal")?;
        }

        let mut threads = Vec::new();
        for (thread, counters) in options.workers.threads_of(self.index).zip(self.counters) {
            let listeners = sockets.listeners(thread).context("cannot copy a listener")?;
            threads.push(Thread { listeners, quic: None, counters });
        }
        let quic = sockets.into_quic(loaded.channels, options.workers.threads_of(self.index));
        threads.iter_mut().zip(quic).for_each(|(thread, quic)| thread.quic = Some(quic));
        let control = control.try_clone().context("cannot copy the control socket")?;
        let service = &*Box::leak(Box::new(loaded.service));
        let worker = Worker { service, tls: loaded.tls, threads, control };

        let is_only = self.generation == 1 && options.workers.processes == 1;
        let profiles = Profiles::start(&options.reporting, is_only)?;
        self.confinement.enter()?;
        follow(self.parent)?;
        let challenges = service.settings().acme_challenges.as_ref().map(AsFd::as_fd);
        if self.index == 0 && challenges.is_some_and(is_closed_to_us) {
            log::warn!(
                "--acme-challenges: the workers' user may not enter that folder; give it mode 755, and reload"
            );
        }
        self.confinement.seal(challenges)?;
        worker.run().map_err(|error| self.confinement.explain(error))?;
        profiles.finish()
    }
}

/// A logger only copies bytes, and may have to reach syslog by name, so it gives up root and no more.
pub fn run_logger(
    logger: Logger,
    control: &UnixStream,
    parent: Pid,
    options: &Options,
    confinement: &Confinement,
) -> ! {
    os::title::set(&format!("logger of --{}", logger.flag));
    let detached = if options.service.daemon { daemon::leave_terminal() } else { Ok(()) };
    let prepared = detached.map_err(Error::failure).and_then(|()| confinement.change_user());
    if let Err(error) = prepared.and_then(|()| follow(parent)) {
        log::error!("--{}: {error}", logger.flag);
        process::exit(1);
    }
    logger.run(control);
    process::exit(0)
}

fn is_closed_to_us(folder: BorrowedFd) -> bool {
    faccessat(folder, ".", AccessFlags::X_OK, AtFlags::empty()) == Err(Errno::EACCES)
}

/// A worker leaves when the control socket ends, but one that is hung or stopped needs the kernel's help.
pub fn follow(parent: Pid) -> Result<()> {
    if !os::is_portable() {
        os::process::die_with_parent().context("cannot tie the worker to its supervisor")?;
    }
    if getppid() == parent { Ok(()) } else { Err(Error::failure("the supervisor has died")) }
}

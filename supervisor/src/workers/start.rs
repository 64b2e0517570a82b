//! What a forked child does to become a worker.

use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::process;

use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::unistd::{AccessFlags, faccessat};
use shared::cli::Context;
use shared::log;
use worker::change::Change;
use worker::{Counters, Thread, Worker};

use super::slot;
use crate::child::follow_parent;
use crate::confinement::Confinement;
use crate::listen::Sockets;
use crate::load::Loaded;
use crate::options::Options;
use crate::os;
use crate::service::daemon;
use crate::telemetry::profile::Profiles;

pub struct NewWorker {
    pub(super) generation: u64,
    /// Which of its generation's workers it is, from 0.
    pub(super) index: usize,
    pub(super) counters: &'static [Counters],
    pub(super) loaded: Loaded,
    pub(super) control: UnixStream,
    pub(super) feed: UnixStream,
}

impl NewWorker {
    /// Serves until told to stop. An error goes to the supervisor, which may still have a terminal to show it.
    pub fn run(
        self,
        options: &Options,
        confinement: &Confinement,
        sockets: Sockets,
        sites: Vec<Change>,
    ) -> ! {
        let Self { generation, index, counters, loaded, mut control, feed } = self;
        os::title::set(&format!("worker {} of generation {generation}", index + 1));
        let serve = || {
            if options.service.daemon {
                daemon::leave_terminal().context("cannot close the terminal")?;
            }

            let mut threads = Vec::new();
            for (thread, counters) in options.workers.threads_of(index).zip(counters) {
                let listeners = sockets.listeners(thread).context("cannot copy a listener")?;
                threads.push(Thread { listeners, quic: None, counters });
            }
            let quic = sockets.into_quic(loaded.channels, options.workers.threads_of(index));
            threads.iter_mut().zip(quic).for_each(|(thread, quic)| thread.quic = Some(quic));
            let control = control.try_clone().context("cannot copy the control socket")?;
            let service = &*Box::leak(Box::new(loaded.service));
            let worker = Worker { service, tls: loaded.tls, threads, control };

            let is_only = generation == 1 && options.workers.processes == 1;
            let profiles = Profiles::start(&options.reporting, is_only)?;
            confinement.enter()?;
            follow_parent()?;
            let challenges = service.settings().acme_challenges.as_ref().map(AsFd::as_fd);
            if index == 0 && challenges.is_some_and(is_closed_to_us) {
                log::warn!(
                    "--acme-challenges: the workers' user may not enter that folder; give it mode 755, and reload"
                );
            }
            confinement.seal(challenges)?;
            worker.run_with(sites, Some(feed)).map_err(|error| confinement.explain(error))?;
            profiles.finish()
        };
        let Err(error) = serve() else { process::exit(0) };
        let _ = control.write_all(&[&[slot::FAILED], error.to_string().as_bytes()].concat());
        process::exit(1)
    }
}

fn is_closed_to_us(folder: BorrowedFd) -> bool {
    faccessat(folder, ".", AccessFlags::X_OK, AtFlags::empty()) == Err(Errno::EACCES)
}

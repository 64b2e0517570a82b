//! The process that copies one queue to one destination. It alone waits when that is slow.

use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shared::cli::{Context, Error};
use shared::log;
use worker::logs::Queue;

use super::destination::Destination;
use crate::child::follow_parent;
use crate::confinement::Confinement;
use crate::os;
use crate::service::daemon;

/// Tells a logger to leave what is queued to its successor. End of file tells it to write that first.
pub const HAND_OVER: u8 = b'H';

pub struct Logger {
    /// The flag that asked for this log.
    pub flag: &'static str,
    pub(super) queue: Arc<Queue>,
    pub(super) receiver: UnixDatagram,
    pub(super) destination: Destination,
    batch: Vec<u8>,
    is_failing: bool,
}

impl Logger {
    pub(super) fn new(
        flag: &'static str,
        queue: Queue,
        receiver: UnixDatagram,
        destination: Destination,
    ) -> Self {
        Self {
            flag,
            queue: Arc::new(queue),
            receiver,
            destination,
            batch: vec![0; Queue::MAX_BATCH],
            is_failing: false,
        }
    }

    /// Copies until the supervisor says otherwise on `control`.
    ///
    /// A logger only copies bytes, and may have to reach syslog by name, so it gives up root and no more.
    pub fn run(mut self, mut control: &UnixStream, is_daemon: bool, confinement: &Confinement) -> ! {
        os::title::set(&format!("logger of --{}", self.flag));
        let detached = if is_daemon { daemon::leave_terminal().map_err(Error::failure) } else { Ok(()) };
        if let Err(error) = detached.and_then(|()| confinement.change_user()).and_then(|()| follow_parent()) {
            log::error!("--{}: {error}", self.flag);
            process::exit(1);
        }
        while !self.wait_for_either(control) {
            self.copy_batch();
        }
        if !matches!(control.read(&mut [0]), Ok(1)) {
            while self.copy_batch() {}
        }
        process::exit(0)
    }

    /// Says whether anything was queued.
    pub(super) fn copy_batch(&mut self) -> bool {
        let Ok(length) = self.receiver.recv(&mut self.batch) else { return false };
        let mut lines = &self.batch[..length];
        let outcome = self.destination.write(&mut lines).context(format_args!("--{}", self.flag));
        let was_failing = std::mem::replace(&mut self.is_failing, outcome.is_err());
        if let Err(error) = outcome {
            self.queue.count_dropped(lines);
            if !was_failing {
                log::error!("{error}; dropping lines until it works again");
            }
        }
        true
    }

    /// Waits for lines or an order, and says whether there is an order.
    fn wait_for_either(&self, control: &UnixStream) -> bool {
        let mut sources =
            [control.as_fd(), self.receiver.as_fd()].map(|source| PollFd::new(source, PollFlags::POLLIN));
        poll(&mut sources, PollTimeout::NONE).is_ok() && sources[0].any() == Some(true)
    }
}

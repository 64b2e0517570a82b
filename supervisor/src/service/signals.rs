//! The signals that steer the supervisor, turned into values for its loop.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal::{self, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use nix::sys::signal::{SigSet, raise};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

/// Children ignore these: a terminal, `pkill` or an init system sends them to every process, and the
/// supervisor alone decides what they mean.
pub const HANDLED: [Signal; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGCHLD];

/// The signals that have arrived. Its descriptor is readable while there are any.
pub struct Signals(SignalDelivery<UnixStream, SignalOnly>);

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let (read, write) = UnixStream::pair()?;
        let numbers = HANDLED.map(|signal| signal as i32);
        let delivery = SignalDelivery::with_pipe(read, write, SignalOnly, numbers)?;
        // The mask is inherited from whoever started us.
        SigSet::from_iter(HANDLED).thread_unblock()?;
        Ok(Self(delivery))
    }

    /// Each signal that arrived since the last call, once, however often it was sent.
    pub fn take(&mut self) -> SigSet {
        self.0.pending().filter_map(|number| Signal::try_from(number).ok()).collect()
    }

    /// Keeps signals pending in the kernel while `exec` runs, so that the next program gets them once it has
    /// handlers. That includes those that have arrived and not been taken.
    pub fn defer_during<T>(&mut self, exec: impl FnOnce() -> T) -> T {
        // These calls fail only for a signal that does not exist.
        let handled = SigSet::from_iter(HANDLED);
        let _ = handled.thread_block();
        for signal in &self.take() {
            let _ = raise(signal);
        }
        let outcome = exec();
        let _ = handled.thread_unblock();
        outcome
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_read().as_fd()
    }
}

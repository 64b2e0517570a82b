//! The sending side of the logs. No thread that serves ever waits for a disk or a pipe: it hands whole lines to
//! a socket, and a process of the supervisor's does the waiting.

mod access;
mod line;
#[cfg(test)]
mod tests;

use std::io;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) use access::AccessBuffer;
pub use access::AccessLog;
pub(crate) use line::Exchange;
pub use line::{AccessFormat, rfc3339};
use socket2::SockRef;

/// A queue of lines for one destination, shared by every process forked after it is made.
///
/// A datagram arrives whole or not at all, so lines from different workers cannot mix.
pub struct Queue {
    sender: UnixDatagram,
    dropped: &'static AtomicU64,
}

impl Queue {
    /// The most that is sent at once. Each batch wakes a process, but FreeBSD refuses local datagrams over 8 KiB.
    pub const MAX_BATCH: usize = if cfg!(target_os = "linux") { 128 << 10 } else { 8 << 10 };

    /// Also gives the socket at which the batches arrive, which does not block either.
    pub fn new(dropped: &'static AtomicU64) -> io::Result<(Self, UnixDatagram)> {
        let (sender, receiver) = UnixDatagram::pair()?;
        sender.set_nonblocking(true)?;
        receiver.set_nonblocking(true)?;
        // Systems differ in which end the queue is charged to, and the BSDs refuse a size that is too large.
        [4 << 20, 1 << 20, 256 << 10, 64 << 10].into_iter().any(|size| {
            SockRef::from(&sender).set_send_buffer_size(size).is_ok()
                && SockRef::from(&receiver).set_recv_buffer_size(size).is_ok()
        });
        Ok((Self { sender, dropped }, receiver))
    }

    /// Goes on with the sending socket of a queue that was made before an upgrade.
    pub fn inherit(sender: UnixDatagram, dropped: &'static AtomicU64) -> Self {
        Self { sender, dropped }
    }

    pub fn sender(&self) -> &UnixDatagram {
        &self.sender
    }

    /// Queues whole lines, or drops and counts them if there is no room.
    pub fn send(&self, lines: &[u8]) {
        if !self.try_send(lines) {
            self.count_dropped(lines);
        }
    }

    pub fn count_dropped(&self, lines: &[u8]) {
        self.dropped.fetch_add(memchr::memchr_iter(b'\n', lines).count() as u64, Relaxed);
    }

    /// False means that it is worth trying again later.
    fn try_send(&self, lines: &[u8]) -> bool {
        match self.sender.send(lines) {
            Ok(_) => {}
            // The BSDs say `ENOBUFS` where Linux would block.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => return false,
            Err(_) => self.count_dropped(lines),
        }
        true
    }
}

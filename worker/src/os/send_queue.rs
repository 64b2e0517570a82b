//! Keeps down what the kernel holds of a TCP connection's output without having sent it.

use std::io;

use mio::net::TcpStream;

use super::tcp::{Status, status};
use crate::limits::{MAX_STEP, MIN_STEP};

/// The BSDs refuse a larger buffer by default.
const MAX_SEND_BUFFER: usize = 7 << 18;

/// Measures out the steps in which one connection writes. Between two of them it waits until it is writable.
#[derive(Clone, Copy)]
pub(crate) struct SendQueue {
    /// What may be written without asking the kernel again.
    credit: u32,
    /// What the kernel was last told to hold at the most.
    limit: u32,
}

impl SendQueue {
    pub fn new() -> Self {
        Self { credit: MIN_STEP as u32, limit: 0 }
    }

    /// How much to write now. Short responses spend one answer of the kernel's for a long time.
    #[inline]
    pub fn room(&mut self, socket: &TcpStream) -> usize {
        if (self.credit as usize) < MIN_STEP {
            // A socket that refuses is left to hold what it will.
            self.credit = self.adjust(socket).unwrap_or(MAX_STEP) as u32;
        }
        self.credit as usize
    }

    #[inline]
    pub fn spend(&mut self, length: usize) {
        self.credit = self.credit.saturating_sub(length.try_into().unwrap_or(u32::MAX));
    }

    #[inline(never)]
    fn adjust(&mut self, socket: &TcpStream) -> io::Result<usize> {
        let Status { step, window, unsent } = status(socket)?;
        let socket = socket2::SockRef::from(socket);
        match unsent.filter(|_| !super::is_portable()) {
            // Linux reports a socket writable once less than half of this mark is unsent.
            #[cfg(target_os = "linux")]
            Some(unsent) => {
                if self.move_limit(2 * step) {
                    socket.set_tcp_notsent_lowat(self.limit)?;
                }
                Ok(Some((self.limit as usize).saturating_sub(unsent))
                    .filter(|&room| room >= MIN_STEP / 2)
                    .unwrap_or(0))
            }
            // The buffer also holds what is in flight. Following the window keeps it from capping a fast link.
            _ => {
                if self.move_limit(window.saturating_add(window / 4 + step).min(MAX_SEND_BUFFER)) {
                    // Linux doubles the size, and reports a socket writable when a third of that is free.
                    let share = if cfg!(target_os = "linux") { 3 } else { 4 };
                    socket.set_send_buffer_size(self.limit as usize / 4 * share)?;
                }
                Ok(step)
            }
        }
    }

    /// A small change is not worth a system call.
    fn move_limit(&mut self, wanted: usize) -> bool {
        let is_far = wanted.abs_diff(self.limit as usize) > self.limit as usize / 8;
        if is_far {
            self.limit = wanted as u32;
        }
        is_far
    }
}

//! The wait between our FIN and closing the socket.
//!
//! Input that reaches a closed socket draws a reset, and the peer then loses whatever it had not yet received
//! (RFC 9112, section 9.6). So input is read and dropped until the peer closes, or has everything.

use std::time::{Duration, Instant};

use mio::net::TcpStream;

use crate::limits::Timeouts;
use crate::os;

/// Time for the peer to read what it has acknowledged.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct Linger {
    pub deadline: Instant,
    /// At the last look.
    unacknowledged: u32,
    /// Looks at which that had not fallen.
    stalls: u16,
    /// Whether input has come since the last look.
    heard: bool,
}

impl Linger {
    pub fn new(now: Instant) -> Self {
        Self { deadline: now + PAUSE, unacknowledged: u32::MAX, stalls: 0, heard: false }
    }

    pub fn hear(&mut self) {
        self.heard = true;
    }

    /// At the deadline: whether to wait once more.
    pub fn extend(&mut self, socket: &TcpStream, now: Instant) -> bool {
        // Where the system cannot tell, only silence suggests that the peer has it all.
        let left = os::unacknowledged(socket).unwrap_or(0) as u32;
        self.stalls = if left < self.unacknowledged { 0 } else { self.stalls + 1 };
        (self.deadline, self.unacknowledged) = (now + PAUSE, left);
        (std::mem::take(&mut self.heard) || left > 0)
            && PAUSE * self.stalls.into() < Timeouts::default().write
    }
}

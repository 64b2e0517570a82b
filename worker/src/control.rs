//! What the supervisor and a worker say to each other over their socket pair, a byte at a time.
//!
//! End of file tells a worker that the supervisor has died, and it halts.

/// From the worker: every thread is accepting.
pub const READY: u8 = b'R';

/// From the supervisor. A later one in this list overrides an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Order {
    /// A newer generation is accepting: finish the connections in hand, then exit.
    Drain = 1,
    /// The same, but nobody takes over, so the heartbeat fails.
    Stop = 2,
    /// Exit now.
    Halt = 3,
}

impl Order {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        [Self::Drain, Self::Stop, Self::Halt].into_iter().find(|&order| order as u8 == byte)
    }
}

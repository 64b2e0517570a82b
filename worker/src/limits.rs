//! What a client may ask of us, whatever the protocol.

use std::time::Duration;

/// Longer request targets get 414.
pub const MAX_TARGET: usize = 8 << 10;

/// Larger request heads, once decoded, get 431.
pub const MAX_HEAD: usize = 32 << 10;

/// Up to this size a head of HTTP/2 or HTTP/3 is read to its end before it gets its 431. Stopping sooner
/// costs HTTP/2 the connection, and makes some HTTP/3 clients miss the answer.
pub const MAX_CODED_HEAD: usize = 8 * MAX_HEAD;

/// Heads with more fields get 431.
pub const MAX_FIELDS: usize = 128;

/// A request body is read only to be discarded; larger ones get 413.
pub const MAX_BODY: usize = 16 << 10;

/// Requests in progress on one connection of HTTP/2 or HTTP/3.
pub const MAX_STREAMS: usize = 128;

/// A client that takes less than this within the write timeout is only pretending to read.
pub const REAL_PROGRESS: usize = 4 << 10;

/// HTTP/2 and HTTP/3 hand their transport a step of data at a time, and choose the next once it has left. A step
/// is what the link carries in [`STEP_TIME`], within these bounds. It is the most that an urgent response waits for.
pub const MIN_STEP: usize = 8 << 10;
pub const MAX_STEP: usize = 512 << 10;

/// How much of a body is found to be in memory at once. HTTP/1.1 queues that much.
pub const MAX_AT_ONCE: usize = 2 << 20;

/// Long enough that a busy thread comes back before the link falls idle.
pub const STEP_TIME: Duration = Duration::from_millis(8);

/// What peers can make a worker hold, if its memory has no limit.
pub const DEFAULT_BUDGET: usize = 1 << 30;

/// The step for a link that carries `bytes` in `time`.
pub fn step(bytes: u64, time: Duration) -> usize {
    let step = bytes.saturating_mul(STEP_TIME.as_micros() as u64).checked_div(time.as_micros() as u64);
    step.map_or(MAX_STEP, |step| step.clamp(MIN_STEP as u64, MAX_STEP as u64) as usize)
}

/// How long a client may keep a connection without using it.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// For a handshake, and for a whole request from its first byte.
    pub head: Duration,
    /// For taking a real amount of a response.
    pub write: Duration,
    /// Between requests, and for a response that the client has paused by flow control.
    pub idle: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self { head: Duration::from_secs(30), write: Duration::from_secs(30), idle: Duration::from_secs(360) }
    }
}

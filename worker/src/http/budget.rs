//! Bounds the work that a peer can cause without fetching anything.
//!
//! A fixed allowance would end every long-lived connection in time. This one is earned back, both by time
//! and by real traffic, so only a peer that mostly sends waste runs out.

use std::time::Instant;

/// The largest burst of waste. A browser that abandons a page of 128 streams spends a tenth of it.
const CAPACITY: u32 = 10_000;

const MILLISECONDS_TO_EARN_ONE: u128 = 10;
const BYTES_TO_EARN_ONE: usize = 1024;

/// Enough for the frames that honest clients send around a request: a priority, a ping, a late reset.
const EARNED_BY_RESPONSE: u32 = 4;

/// More than the request earned, which stops rapid reset (CVE-2023-44487) and its twin, in which the peer
/// makes us do the resetting (CVE-2025-8671).
pub(crate) const COST_OF_RESET: u32 = 2 * EARNED_BY_RESPONSE;

/// Counted in frames that are cheap to handle, such as a ping.
pub(crate) struct Budget {
    credit: u32,
    refilled: Instant,
}

/// The peer is flooding, and its connection must end.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Exhausted;

impl Budget {
    pub fn new(now: Instant) -> Self {
        Self { credit: CAPACITY, refilled: now }
    }

    #[inline]
    pub fn note_response(&mut self) {
        self.earn(EARNED_BY_RESPONSE);
    }

    pub fn note_progress(&mut self, bytes: usize) {
        self.earn((bytes / BYTES_TO_EARN_ONE).try_into().unwrap_or(CAPACITY));
    }

    pub fn spend(&mut self, cost: u32, now: Instant) -> Result<(), Exhausted> {
        let earned = now.saturating_duration_since(self.refilled).as_millis() / MILLISECONDS_TO_EARN_ONE;
        if earned > 0 {
            self.earn(earned.try_into().unwrap_or(CAPACITY));
            self.refilled = now;
        }
        self.credit = self.credit.checked_sub(cost).ok_or(Exhausted)?;
        Ok(())
    }

    #[inline]
    fn earn(&mut self, credit: u32) {
        self.credit = self.credit.saturating_add(credit).min(CAPACITY);
    }
}

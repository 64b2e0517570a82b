//! Bounds the work that a peer can cause without fetching anything.
//!
//! A fixed allowance would end every long-lived connection in time. This one is earned back, both by time
//! and by real traffic, so only a peer that mostly sends waste runs out.

use std::time::Instant;

/// The largest burst of waste. A browser that abandons a page of 128 streams spends a tenth of it.
const CAPACITY: u32 = 10_000;

const MILLISECONDS_TO_EARN_ONE: u128 = 10;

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
    pub fn earn(&mut self, credit: u32) {
        self.credit = self.credit.saturating_add(credit).min(CAPACITY);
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
}

//! Tells a busy peer from an abusive one (RFC 9113, section 10.5): what frames cost, what traffic earns, and
//! what counts as progress.

use std::time::Instant;

use super::frame::Code;
use crate::http::budget::{Budget, COST_OF_RESET};
use crate::limits::REAL_PROGRESS;

/// A peer that opens its windows by less at a time pays for each update (CVE-2019-9511).
const BYTES_FOR_FREE_UPDATE: usize = 64;

pub struct FloodGuard {
    budget: Budget,
    /// Kept apart from the budget and without a cap, since a client may take long to read what it holds.
    free_updates: usize,
    /// Bytes sent since `progressed`.
    trickled: usize,
    progressed: Instant,
}

impl FloodGuard {
    pub fn new(now: Instant) -> Self {
        Self { budget: Budget::new(now), free_updates: 0, trickled: 0, progressed: now }
    }

    /// When the last response began, or a body last got further.
    pub fn progressed(&self) -> Instant {
        self.progressed
    }

    pub fn restart(&mut self, now: Instant) {
        self.progressed = now;
    }

    #[inline]
    pub fn note_response(&mut self, now: Instant) {
        self.budget.note_response();
        self.progressed = now;
    }

    #[inline]
    pub fn note_data(&mut self, length: usize, now: Instant) {
        self.free_updates = self.free_updates.saturating_add(length / BYTES_FOR_FREE_UPDATE);
        self.trickled += length;
        if self.trickled >= REAL_PROGRESS {
            self.budget.note_progress(std::mem::take(&mut self.trickled));
            self.progressed = now;
        }
    }

    /// Charges for frames, or settings, that bring no response nearer.
    pub fn charge(&mut self, frames: u32, now: Instant) -> Result<(), Code> {
        self.budget.spend(frames, now).map_err(|_| Code::EnhanceYourCalm)
    }

    pub fn charge_reset(&mut self, now: Instant) -> Result<(), Code> {
        self.charge(COST_OF_RESET, now)
    }

    pub fn charge_window_update(&mut self, now: Instant) -> Result<(), Code> {
        let Some(left) = self.free_updates.checked_sub(1) else { return self.charge(1, now) };
        self.free_updates = left;
        Ok(())
    }
}

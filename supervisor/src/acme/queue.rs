//! Decides which certificate the authority is asked about next. It does no I/O.

use std::collections::BTreeMap;

use shared::log;

use super::limits::Limits;
use super::schedule::{Purpose, Task};
use super::subscription::{Subscription, date};

/// Attempts at one time. A name whose validation hangs holds one for minutes, so the less urgent get fewer.
pub const MAX_ATTEMPTS: usize = 8;

/// The longest that all orders pause, in seconds, while the authority cannot be reached.
const MAX_PAUSE: u64 = 60;

/// What an attempt is doing, and for which subscription.
pub struct Turn {
    pub key: String,
    pub task: Task,
    pub names: Vec<String>,
}

pub struct Queue {
    pub limits: Limits,
    /// Nothing is due before this, unless something has changed.
    idle_until: u64,
    /// Until the authority has answered, orders go one at a time. This also makes the account only once.
    has_answered: bool,
    outages: u32,
    paused_until: u64,
    is_held_back: bool,
}

impl Queue {
    pub fn new(limits: Limits) -> Self {
        Self { limits, idle_until: 0, has_answered: false, outages: 0, paused_until: 0, is_held_back: false }
    }

    /// To be called after any change to a subscription or an attempt.
    pub fn wake(&mut self) {
        self.idle_until = 0;
    }

    pub fn hurry(&mut self) {
        (self.idle_until, self.paused_until) = (0, 0);
    }

    pub fn note_answer(&mut self) {
        (self.has_answered, self.outages) = (true, 0);
    }

    pub fn note_outage(&mut self, now: u64) {
        self.paused_until = now + 2u64.saturating_pow(self.outages).min(MAX_PAUSE);
        (self.has_answered, self.outages) = (false, self.outages.saturating_add(1));
    }

    /// The key of the most urgent that may start now, and its task.
    pub fn next(
        &mut self,
        all: &BTreeMap<String, Subscription>,
        running: &[&Turn],
        now: u64,
    ) -> Option<(String, Task)> {
        if now < self.idle_until.max(self.paused_until) {
            return None;
        }
        let may_order = self.has_answered || running.iter().all(|turn| turn.task != Task::Order);
        let (mut ready, mut idle_until, mut held_back) = (Vec::new(), u64::MAX, Vec::new());
        for (key, subscription) in all.iter().filter(|(key, _)| running.iter().all(|turn| turn.key != **key))
        {
            let (schedule, (task, due)) = (&subscription.schedule, subscription.next(now));
            if due > now {
                idle_until = idle_until.min(due);
                continue;
            }
            let purpose = schedule.purpose(task, subscription.coverage(), now);
            let allowed_at = |running| {
                let is_new = task == Task::Order && schedule.order.is_none();
                let at = || {
                    self.limits.allowed_at(
                        &schedule.names_to_order(now),
                        purpose == Purpose::Renewal,
                        running,
                    )
                };
                is_new.then(at).filter(|&at| at > now)
            };
            let most = match purpose {
                Purpose::Renewal => MAX_ATTEMPTS,
                Purpose::NewName => MAX_ATTEMPTS - 1,
                Purpose::Retry | Purpose::Advice => MAX_ATTEMPTS / 2,
            };
            if let Some(at) = allowed_at(0) {
                held_back.push(at);
            } else if running.len() < most
                && (may_order || task == Task::Ask)
                && allowed_at(running.len()).is_none()
            {
                ready.push((purpose, due, key, task));
            }
        }
        let first = held_back.iter().copied().min();
        if let Some(first) = first.filter(|_| !self.is_held_back) {
            let (count, first) = (held_back.len(), date(first));
            log::warn!(
                "acme: the authority's limits hold back {count} certificates; the next is ordered at {first}"
            );
        }
        self.is_held_back = first.is_some();
        let best = ready.into_iter().min_by_key(|&(purpose, due, ..)| (purpose, due));
        // The clock may be set, so it looks again before long.
        self.idle_until =
            if best.is_some() { 0 } else { first.unwrap_or(u64::MAX).min(idle_until).min(now + 60) };
        best.map(|(.., key, task)| (key.clone(), task))
    }
}

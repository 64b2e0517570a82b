//! What one thread has done, kept where the supervisor and the other workers can read it.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::os::mapping::SharedMemory;
use crate::pressure::Shortage;

/// Aligned so that no two threads write to one cache line.
#[derive(Debug, Default)]
#[repr(C, align(128))]
pub struct Counters {
    /// By [`Version`](crate::Version): HTTP/1, HTTP/2 and HTTP/3.
    pub requests: [Counter; 3],
    /// By the first digit of the status, from 2xx to 5xx.
    pub responses: [Counter; 4],
    /// Of the bodies that were queued, whether or not the client took them.
    pub body_bytes: Counter,
    pub connections_opened: Counter,
    pub connections_closed: Counter,
    /// Closed to make room for others.
    pub connections_shed: Counter,
    pub(crate) beats: Counter,
    /// The same, by what ran short. It lies where earlier releases have padding, so the layout is still theirs.
    pub(crate) shed: [Counter; 4],
}

impl Counters {
    pub(crate) fn count_shed(&self, shortage: Shortage) {
        self.connections_shed.add(1);
        self.shed[shortage as usize].add(1);
    }

    /// A number that changes at least once a second for as long as the thread's loop turns.
    pub fn beat(&self) -> u64 {
        self.beats.get()
    }

    /// Counts the connections of a thread that has ended as closed.
    pub fn settle(&self) {
        self.connections_closed
            .add(self.connections_opened.get().wrapping_sub(self.connections_closed.get()));
    }
}

/// Internal: what all threads together have answered for one site.
#[derive(Default)]
#[repr(C, align(64))]
pub struct SiteCounters {
    pub(crate) responses: [AtomicU64; 4],
    pub(crate) body_bytes: AtomicU64,
}

impl SiteCounters {
    pub fn share(memory: &mut SharedMemory, count: usize) -> io::Result<&'static [Self]> {
        Ok(memory.map(count)?.0)
    }

    /// For the next site that gets this place.
    pub fn clear(&self) {
        self.responses.iter().chain([&self.body_bytes]).for_each(|counter| counter.store(0, Relaxed));
    }

    #[inline]
    pub(crate) fn count(&self, class: usize, body_length: usize) {
        self.responses[class].fetch_add(1, Relaxed);
        self.body_bytes.fetch_add(body_length as u64, Relaxed);
    }
}

/// A number with one writer, which therefore needs no locked instruction.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

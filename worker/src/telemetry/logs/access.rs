//! Gathers one thread's access log into batches.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::line::{Formatter, MAX_LINE};
use super::{AccessFormat, Exchange, Queue};

/// How much a thread holds back while the queue is full, which rides out a burst or a change of log file.
const BACKLOG: usize = 1 << 20;

/// Leaves room for a line of the usual length, so that a flush is usually one datagram.
const BATCH: usize = Queue::MAX_BATCH - 512;

/// The longest that a line waits for others to join it.
const PATIENCE: Duration = Duration::from_millis(100);

/// Where and how requests are logged.
#[derive(Clone)]
pub struct AccessLog {
    pub queue: Arc<Queue>,
    pub format: AccessFormat,
}

pub struct AccessBuffer {
    queue: Arc<Queue>,
    formatter: Formatter,
    lines: Vec<u8>,
    /// The length at which to try sending, so that a full queue costs a call a batch and not one a line.
    flush_at: usize,
    due: Option<Instant>,
}

impl AccessBuffer {
    pub fn new(AccessLog { queue, format }: AccessLog, with_hosts: bool) -> Self {
        Self {
            queue,
            formatter: Formatter::new(format, with_hosts),
            lines: Vec::with_capacity(BACKLOG),
            flush_at: BATCH,
            due: None,
        }
    }

    /// Adds a line for a request that was answered `second`s after the epoch. It never allocates.
    #[inline(never)]
    pub fn record(&mut self, exchange: &Exchange, second: u64, now: Instant) {
        self.due.get_or_insert_with(|| now + PATIENCE);
        if self.lines.len() + MAX_LINE > BACKLOG {
            return self.queue.count_dropped(b"\n");
        }
        self.formatter.write(exchange, second, &mut self.lines);
        if self.lines.len() >= self.flush_at {
            self.flush();
        }
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn flush_if_due(&mut self, now: Instant) {
        if self.due.is_some_and(|due| due <= now) {
            self.flush();
            self.due = (!self.lines.is_empty()).then(|| now + PATIENCE);
        }
    }

    /// Sends as much as the queue has room for.
    pub(super) fn flush(&mut self) {
        let mut rest = self.lines.as_slice();
        while let Some(end) = memchr::memrchr(b'\n', rest.get(..Queue::MAX_BATCH).unwrap_or(rest)) {
            let (batch, later) = rest.split_at(end + 1);
            if !self.queue.try_send(batch) {
                break;
            }
            rest = later;
        }
        self.lines.drain(..self.lines.len() - rest.len());
        self.flush_at = self.lines.len() + BATCH;
    }
}

impl Drop for AccessBuffer {
    /// The thread has stopped serving, so it can now afford to wait a little for a backlog.
    fn drop(&mut self) {
        for _ in 0..50 {
            self.flush();
            if self.lines.is_empty() {
                return;
            }
            crate::os::pause(Duration::from_millis(10));
        }
        self.queue.count_dropped(&self.lines);
    }
}

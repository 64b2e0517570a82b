//! Frames responses and hands them to the transport in the scheduler's order, a step at a time.

use std::collections::VecDeque;
use std::mem;
use std::time::Instant;

use bytes::Bytes;

use super::{Code, Refusal, Transport, frame};
use crate::http::body::Body;
use crate::http::priority::{Priority, Queued, Scheduler};
use crate::limits::MIN_STEP;
use crate::paging::{Miss, Pager};

/// What is left to write on a stream.
pub struct Response {
    /// The HEADERS frame, and the start of the one DATA frame.
    head: Bytes,
    body: Body,
    /// By flow control, or by the disk.
    is_blocked: bool,
}

/// The responses that the transport has not yet taken in full.
pub struct Outgoing {
    pub queue: Scheduler<Response>,
    /// Those that `--delay` holds back, and until when.
    delayed: VecDeque<(Instant, u64, Priority, Response)>,
    /// How much more the transport may be given before it has sent what it has.
    pub room: usize,
    /// The serials of the last releases that have answered, of which the transport may still hold bytes.
    pub releases: [u64; 4],
}

impl Outgoing {
    /// A response without a body, and one that has no rival and fits, need no turn.
    pub fn send(
        &mut self,
        stream: u64,
        priority: Priority,
        mut response: Response,
        pager: &Pager,
        transport: &mut impl Transport,
    ) {
        let length = response.body.len();
        if length == 0 || length <= self.room && self.queue.is_empty() {
            let Some(written) = response.write(stream, self.room, pager, transport) else { return };
            self.room = self.room.saturating_sub(written);
        }
        if !response.is_done() {
            self.queue.push(stream, priority, response);
        }
    }

    #[inline]
    pub fn note_release(&mut self, serial: u64) {
        if self.releases[0] != serial && !self.releases.contains(&serial) {
            self.releases.rotate_right(1);
            self.releases[0] = serial;
        }
    }

    pub fn delay(&mut self, stream: u64, priority: Priority, response: Response, until: Instant) {
        self.delayed.push_back((until, stream, priority, response));
    }

    /// Sends the delayed responses that are due.
    pub fn release(&mut self, now: Instant, pager: &Pager, transport: &mut impl Transport) {
        while self.next_release().is_some_and(|until| until <= now)
            && let Some((_, stream, priority, response)) = self.delayed.pop_front()
        {
            self.send(stream, priority, response, pager, transport);
        }
    }

    pub fn next_release(&self) -> Option<Instant> {
        self.delayed.front().map(|&(until, ..)| until)
    }

    pub fn delayed(&self) -> impl ExactSizeIterator<Item = u64> {
        self.delayed.iter().map(|&(_, stream, ..)| stream)
    }

    /// How many responses wait for the disk, or for the client to raise a limit.
    pub fn blocked(&self) -> usize {
        self.queue.iter().filter(|response| response.is_blocked).count()
    }

    pub fn unblock(&mut self) {
        self.queue.iter_mut().for_each(|response| response.is_blocked = false);
    }

    pub fn cancel(&mut self, stream: u64) {
        self.queue.remove(stream);
        self.delayed.retain(|&(_, delayed, ..)| delayed != stream);
    }

    /// Gives turns until the room is used up or every response is blocked. Says whether anything was written.
    pub fn flush(&mut self, pager: &Pager, transport: &mut impl Transport) -> bool {
        let before = self.room;
        while self.room > 0
            && let Some(mut queued) = self.queue.take(|response| !response.is_blocked)
        {
            let Queued { stream, response, .. } = &mut queued;
            let Some(written) = response.write(*stream, self.room, pager, transport) else { continue };
            self.room = self.room.saturating_sub(written);
            self.queue.note_sent(written);
            if !response.is_done() {
                self.queue.put_back(queued);
            }
        }
        self.room < before
    }
}

impl Default for Outgoing {
    fn default() -> Self {
        Self { queue: Scheduler::default(), delayed: VecDeque::new(), room: MIN_STEP, releases: [0; 4] }
    }
}

impl Response {
    pub fn new(section: &[u8], body: Body) -> Self {
        // With an exact capacity, `Bytes` adopts the vector without allocating again.
        let start = |length: usize| 1 + frame::size(length as u64);
        let data = if body.is_empty() { 0 } else { start(body.len()) };
        let mut head = Vec::with_capacity(start(section.len()) + section.len() + data);
        frame::put_start(&mut head, frame::HEADERS, section.len());
        head.extend_from_slice(section);
        if !body.is_empty() {
            frame::put_start(&mut head, frame::DATA, body.len());
        }
        Self { head: head.into(), body, is_blocked: false }
    }

    fn is_done(&self) -> bool {
        self.head.is_empty() && self.body.is_empty()
    }

    /// Writes the head and up to `limit` of the body. Returns how much was taken, unless the stream is over.
    fn write(
        &mut self,
        stream: u64,
        limit: usize,
        pager: &Pager,
        transport: &mut impl Transport,
    ) -> Option<usize> {
        let offered = match pager.ready(self.body.front(), limit) {
            Ok(length) => length,
            Err(Miss::Cold) => {
                self.is_blocked = true;
                return Some(0);
            }
            Err(Miss::Unreadable) => {
                transport.reset(stream, Code::InternalError);
                return None;
            }
        };
        let head_length = self.head.len();
        let mut chunks = [mem::take(&mut self.head), self.body.front().slice(..offered)];
        let outcome = transport.write(stream, &mut chunks);
        let [head, untaken] = chunks;
        self.head = head;
        let written = head_length - self.head.len() + self.body.take(offered - untaken.len()).len();
        match outcome {
            Err(Refusal::Stopped) => return None,
            Err(Refusal::Blocked) => self.is_blocked = true,
            Ok(()) if self.is_done() => transport.finish(stream),
            Ok(()) => {}
        }
        Some(written)
    }
}

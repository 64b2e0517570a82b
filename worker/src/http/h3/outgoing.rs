//! Frames responses and hands them to the transport, sharing the connection fairly among the long ones.

use std::collections::VecDeque;
use std::mem;
use std::time::Instant;

use bytes::{Buf, Bytes};

use super::{Portion, Refusal, Transport, frame};

/// How much of one body is written before the next gets its turn.
const QUANTUM: usize = 32 << 10;

/// What is left to write on a stream.
pub struct Response {
    stream: u64,
    /// The HEADERS frame, and the start of the one DATA frame.
    head: Bytes,
    body: Bytes,
}

/// The responses that the transport has not yet taken in full.
#[derive(Default)]
pub struct Outgoing {
    /// The one that has waited longest comes first.
    queue: VecDeque<Response>,
    /// Those that `--delay` holds back, and until when.
    delayed: VecDeque<(Instant, Response)>,
    may_write: bool,
}

enum Progress {
    Blocked,
    Partial,
    Done,
}

impl Outgoing {
    pub fn send(&mut self, mut response: Response, transport: &mut impl Transport) {
        if !matches!(response.write(transport, Portion::First), Progress::Done) {
            self.queue.push_back(response);
            self.may_write = true;
        }
    }

    pub fn delay(&mut self, response: Response, until: Instant) {
        self.delayed.push_back((until, response));
    }

    /// Sends the delayed responses that are due.
    pub fn release(&mut self, now: Instant, transport: &mut impl Transport) {
        while self.next_release().is_some_and(|until| until <= now)
            && let Some((_, response)) = self.delayed.pop_front()
        {
            self.send(response, transport);
        }
    }

    pub fn next_release(&self) -> Option<Instant> {
        self.delayed.front().map(|&(until, _)| until)
    }

    pub fn delayed(&self) -> usize {
        self.delayed.len()
    }

    pub fn unblock(&mut self) {
        self.may_write = true;
    }

    pub fn cancel(&mut self, stream: u64) {
        self.queue.retain(|response| response.stream != stream);
        self.delayed.retain(|(_, response)| response.stream != stream);
    }

    /// Goes round until every response is done or blocked. A blocked one keeps its place, so none starves.
    pub fn flush(&mut self, transport: &mut impl Transport) {
        if !mem::take(&mut self.may_write) {
            return;
        }
        let mut blocked = 0;
        while let Some(response) = self.queue.get_mut(blocked) {
            match response.write(transport, Portion::Later) {
                Progress::Blocked => blocked += 1,
                Progress::Partial => {
                    let response = self.queue.remove(blocked);
                    self.queue.extend(response);
                }
                Progress::Done => drop(self.queue.remove(blocked)),
            }
        }
    }
}

impl Response {
    pub fn new(stream: u64, section: &[u8], body: Bytes) -> Self {
        // With an exact capacity, `Bytes` adopts the vector without allocating again.
        let start = |length: usize| 1 + frame::size(length as u64);
        let data = if body.is_empty() { 0 } else { start(body.len()) };
        let mut head = Vec::with_capacity(start(section.len()) + section.len() + data);
        frame::put_start(&mut head, frame::HEADERS, section.len());
        head.extend_from_slice(section);
        if !body.is_empty() {
            frame::put_start(&mut head, frame::DATA, body.len());
        }
        Self { stream, head: head.into(), body }
    }

    fn write(&mut self, transport: &mut impl Transport, portion: Portion) -> Progress {
        let offered = self.body.len().min(QUANTUM);
        let mut chunks = [mem::take(&mut self.head), self.body.slice(..offered)];
        let outcome = transport.write(self.stream, &mut chunks, portion);
        let [head, untaken] = chunks;
        self.head = head;
        self.body.advance(offered - untaken.len());
        match outcome {
            Err(Refusal::Blocked) => Progress::Blocked,
            Err(Refusal::Stopped) => Progress::Done,
            Ok(()) if self.head.is_empty() && self.body.is_empty() => {
                transport.finish(self.stream);
                Progress::Done
            }
            Ok(()) => Progress::Partial,
        }
    }
}

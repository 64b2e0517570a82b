//! Sends response bodies: flow control, and DATA frames in the scheduler's order (RFC 9113, sections 5.2 and 6.9).
//!
//! A body that waits is a range of the archive, so a peer that reads nothing costs a few words a stream.

use bytes::Bytes;

use super::frame::{self, Code, MAX_PAYLOAD, StreamId, flag, kind};
use crate::http::body::Body;
use crate::http::output::Output;
use crate::http::priority::{Priority, Scheduler};
use crate::paging::{Miss, Pager};

const DEFAULT_WINDOW: i64 = 65_535;
const MAX_WINDOW: i64 = (1 << 31) - 1;

pub struct Sender {
    pub queue: Scheduler<Outgoing>,
    connection_window: i64,
    initial_window: i64,
    /// Streams whose response has ended before their request, for the caller to collect.
    pub ended_early: Vec<StreamId>,
    /// Likewise those whose body could not be read.
    pub unreadable: Vec<StreamId>,
}

/// A response whose head has been sent.
pub struct Outgoing {
    pub body: Body,
    pub window: Window,
    /// The request has not ended.
    pub early: bool,
    /// Its next page is being read.
    pub is_cold: bool,
}

/// A stream's window as its distance from the initial one, which a SETTINGS frame moves for all at once.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Window(i64);

impl Sender {
    pub fn new() -> Self {
        Self {
            queue: Scheduler::default(),
            connection_window: DEFAULT_WINDOW,
            initial_window: DEFAULT_WINDOW,
            ended_early: Vec::new(),
            unreadable: Vec::new(),
        }
    }

    /// Sends a body at once if no other is waiting, and one frame holds it, is `ready` and may leave. Otherwise it waits for
    /// its turns. Returns the number of bytes sent.
    #[inline]
    pub fn send(
        &mut self,
        stream: StreamId,
        priority: Priority,
        mut response: Outgoing,
        ready: usize,
        out: &mut Output,
    ) -> usize {
        let length = response.body.len();
        if length == 0 {
            self.finish(stream, &response);
            return 0;
        }
        let limit = self.allowance(response.window).min(out.room()).min(ready);
        if length > limit || response.early || !self.queue.is_empty() {
            self.queue.push(stream.into(), priority, response);
            return 0;
        }
        self.put_data(stream, response.body.take(length), true, out)
    }

    /// Gives turns until `out` has no room or every window is closed. Returns the number of bytes sent.
    pub fn transmit(&mut self, pager: &Pager, out: &mut Output) -> usize {
        let (mut sent, initial) = (0, self.initial_window);
        while out.room() > 0
            && self.connection_window > 0
            && let Some(mut queued) =
                self.queue.take(|response| initial + response.window.0 > 0 && !response.is_cold)
        {
            let (stream, response) = (queued.stream as StreamId, &mut queued.response);
            let chunk =
                match pager.ready(response.body.front(), self.allowance(response.window).min(out.room())) {
                    Ok(length) => response.body.take(length),
                    Err(Miss::Cold) => {
                        response.is_cold = true;
                        self.queue.put_back(queued);
                        continue;
                    }
                    Err(Miss::Unreadable) => {
                        self.unreadable.push(stream);
                        continue;
                    }
                };
            response.window.0 -= chunk.len() as i64;
            self.queue.note_sent(chunk.len());
            sent += self.put_data(stream, chunk, response.body.is_empty(), out);
            if response.body.is_empty() { self.finish(stream, response) } else { self.queue.put_back(queued) }
        }
        self.queue.shrink_if_empty();
        sent
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        self.queue.iter().any(|response| self.allowance(response.window) > 0 && !response.is_cold)
    }

    pub fn get(&mut self, stream: StreamId) -> Option<&mut Outgoing> {
        self.queue.get(stream.into())
    }

    pub fn widen_connection(&mut self, increment: u32) -> Result<(), Code> {
        self.connection_window += i64::from(increment);
        within_limit(self.connection_window)
    }

    /// Widens the window of `stream`: the one given, or else that of its body if it has one.
    pub fn widen(
        &mut self,
        stream: StreamId,
        pending: Option<&mut Window>,
        increment: u32,
    ) -> Result<(), Code> {
        let initial = self.initial_window;
        let Some(window) = pending.or_else(|| self.get(stream).map(|response| &mut response.window)) else {
            return Ok(());
        };
        window.0 += i64::from(increment);
        within_limit(initial + window.0)
    }

    /// `pending` are the windows of the streams that have no response yet.
    pub fn set_initial_window(
        &mut self,
        size: u32,
        pending: impl Iterator<Item = Window>,
    ) -> Result<(), Code> {
        self.initial_window = size.into();
        let windows = self.queue.iter().map(|response| response.window).chain(pending);
        within_limit(self.initial_window + windows.fold(Window(0), Window::max).0)
    }

    /// The longest payload that a stream may send now.
    #[inline]
    fn allowance(&self, window: Window) -> usize {
        (self.initial_window + window.0).min(self.connection_window).clamp(0, MAX_PAYLOAD as i64) as usize
    }

    #[inline]
    fn finish(&mut self, stream: StreamId, response: &Outgoing) {
        if response.early {
            self.ended_early.push(stream);
        }
    }

    #[inline(always)]
    fn put_data(&mut self, stream: StreamId, chunk: Bytes, last: bool, out: &mut Output) -> usize {
        let (length, flags) = (chunk.len(), if last { flag::END_STREAM } else { 0 });
        self.connection_window -= length as i64;
        out.buffer().extend_from_slice(&frame::header(kind::DATA, flags, stream, length));
        out.push(chunk);
        length
    }
}

fn within_limit(window: i64) -> Result<(), Code> {
    if window <= MAX_WINDOW { Ok(()) } else { Err(Code::FlowControl) }
}

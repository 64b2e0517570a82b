//! Sends response bodies: flow control, and a frame from each stream in turn (RFC 9113, sections 5.2 and 6.9).
//!
//! A body that waits is a range of the archive, so a peer that reads nothing costs a few words a stream.

use std::collections::VecDeque;

use bytes::Bytes;

use super::frame::{self, Code, MAX_PAYLOAD, StreamId, flag, kind};
use crate::http::output::Output;

const DEFAULT_WINDOW: i64 = 65_535;
const MAX_WINDOW: i64 = (1 << 31) - 1;

pub struct Sender {
    /// In the order of their turns.
    bodies: VecDeque<Body>,
    connection_window: i64,
    initial_window: i64,
    /// Streams whose response has ended before their request, for the caller to collect.
    pub ended_early: Vec<StreamId>,
}

pub struct Body {
    pub stream: StreamId,
    pub rest: Bytes,
    pub window: Window,
    /// The request has not ended.
    pub early: bool,
}

/// A stream's window as its distance from the initial one, which a SETTINGS frame moves for all at once.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Window(i64);

impl Sender {
    pub fn new() -> Self {
        Self {
            bodies: VecDeque::new(),
            connection_window: DEFAULT_WINDOW,
            initial_window: DEFAULT_WINDOW,
            ended_early: Vec::new(),
        }
    }

    /// Sends a body at once if one frame holds it and may leave. Otherwise it waits for its turns.
    /// Returns the number of bytes sent.
    #[inline]
    pub fn send(&mut self, body: Body, out: &mut Output) -> usize {
        let length = body.rest.len();
        if length == 0 {
            self.finish(&body);
            return 0;
        }
        if length > self.allowance(body.window) || body.early || out.is_full() {
            self.bodies.push_back(body);
            return 0;
        }
        self.put_data(body.stream, body.rest, true, out)
    }

    /// Gives turns until `out` is full or every window is closed. Returns the number of bytes sent.
    pub fn transmit(&mut self, out: &mut Output) -> usize {
        let mut sent = 0;
        while !out.is_full()
            && let Some(mut body) = self.take_ready()
        {
            let length = self.allowance(body.window).min(body.rest.len());
            let chunk = body.rest.split_to(length);
            body.window.0 -= length as i64;
            sent += self.put_data(body.stream, chunk, body.rest.is_empty(), out);
            if body.rest.is_empty() { self.finish(&body) } else { self.bodies.push_back(body) }
        }
        if self.bodies.is_empty() {
            self.bodies.shrink_to_fit();
        }
        sent
    }

    #[inline]
    pub fn is_ready(&self) -> bool {
        self.bodies.iter().any(|body| self.allowance(body.window) > 0)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bodies.len()
    }

    pub fn get(&mut self, stream: StreamId) -> Option<&mut Body> {
        self.bodies.iter_mut().find(|body| body.stream == stream)
    }

    pub fn remove(&mut self, stream: StreamId) {
        self.bodies.retain(|body| body.stream != stream);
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
        let Some(window) = pending.or_else(|| self.get(stream).map(|body| &mut body.window)) else {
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
        let windows = self.bodies.iter().map(|body| body.window).chain(pending);
        within_limit(self.initial_window + windows.fold(Window(0), Window::max).0)
    }

    /// The longest payload that a stream may send now.
    #[inline]
    fn allowance(&self, window: Window) -> usize {
        (self.initial_window + window.0).min(self.connection_window).clamp(0, MAX_PAYLOAD as i64) as usize
    }

    /// Takes the first body that may send. Those before it lose their turn.
    #[inline]
    fn take_ready(&mut self) -> Option<Body> {
        let position = self.bodies.iter().position(|body| self.allowance(body.window) > 0)?;
        self.bodies.rotate_left(position);
        self.bodies.pop_front()
    }

    #[inline]
    fn finish(&mut self, body: &Body) {
        if body.early {
            self.ended_early.push(body.stream);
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

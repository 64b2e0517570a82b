//! HTTP/1.1 (RFC 9112), without I/O.
//!
//! A request is consumed only once it is whole, so a connection remembers nothing of a partial one.

mod chunked;
mod parse;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use parse::{Message, Persistence};
use shared::fields::Http1;

use crate::http::body::Body;
use crate::http::handler::{Handler, Reply};
use crate::http::output::Output;
use crate::http::request::{Peer, Request, Version};
use crate::limits::{MAX_AT_ONCE, MAX_HEAD};
use crate::paging::Miss;
use crate::pressure::Activity;
use crate::settings::Settings;

/// With this much input, [`Connection::receive`] never needs more to go on.
pub const MAX_MESSAGE: usize = MAX_HEAD + chunked::MAX_FRAMED + 1;

/// Closing an idle connection at once would race with a request in flight. A client in regular use sends its next
/// one within this time, and is told in the answer.
const DRAIN_GRACE: Duration = Duration::from_secs(2);

pub struct Connection {
    state: State,
    /// When that state began.
    since: Instant,
    draining_since: Option<Instant>,
    /// The rest of a body that is long, or was not all in memory. No request is read until it has been queued.
    unsent: Option<Box<Body>>,
    /// That body, or else the next request, waits for the disk.
    is_cold: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Before the first byte of the first request.
    New,
    Idle,
    Receiving,
    /// A whole request waits for `--delay`.
    Delaying,
    /// It has waited.
    Due,
    /// The peer has nothing more to send.
    Finished,
    /// The peer may still be sending.
    Interrupted,
}

/// Why the input does not start with a whole request.
enum Incomplete {
    Partial,
    /// With this status.
    Refused(u16),
}

impl Connection {
    pub fn new(now: Instant) -> Self {
        Self { state: State::New, since: now, draining_since: None, unsent: None, is_cold: false }
    }

    /// Answers whole requests until `output` is full, and returns how many bytes they took.
    #[inline]
    pub fn receive(
        &mut self,
        input: &[u8],
        peer: &Peer,
        handler: &mut Handler,
        output: &mut Output,
    ) -> usize {
        let mut rest = input;
        while !rest.is_empty() && !output.is_full() && !self.is_finished() && !self.is_busy() {
            // It outlives the request, which may borrow its target.
            #[expect(clippy::needless_late_init)]
            let message;
            let mut request = Request::new(Version::Http11);
            message = match parse::message(rest, &mut request) {
                Ok(message) => message,
                Err(Incomplete::Partial) => {
                    self.await_rest(handler.now());
                    break;
                }
                Err(Incomplete::Refused(status)) => {
                    let reply = handler.refuse(&mut Http1, status, &request, peer, output.buffer());
                    output.buffer().extend_from_slice(CLOSE);
                    self.queue(reply, output);
                    self.enter(State::Interrupted, handler.now());
                    break;
                }
            };
            if handler.settings().delay.is_some() && self.state != State::Due {
                self.enter(State::Delaying, handler.now());
                break;
            }
            let following = &rest[message.length..];
            if let Some(target) = &message.rooted_target {
                request.target = target;
            }
            self.answer(&request, &message, following.is_empty(), peer, handler, output);
            if !self.is_cold {
                rest = following;
            }
        }
        input.len() - rest.len()
    }

    /// Queues more of a body, until `output` is full. Says whether that was the last of it.
    #[inline]
    pub fn transmit(&mut self, handler: &Handler, output: &mut Output) -> bool {
        let Some(body) = self.unsent.as_mut().filter(|_| !self.is_cold) else { return false };
        while !body.is_empty() {
            match handler.pager.ready(body.front(), MAX_AT_ONCE) {
                _ if output.is_full() => return false,
                Ok(ready) => output.push(body.take(ready)),
                Err(Miss::Cold) => {
                    self.is_cold = true;
                    return false;
                }
                // Closing early is the only way left to tell the client.
                Err(Miss::Unreadable) => (**body, self.state) = (Body::default(), State::Interrupted),
            }
        }
        (self.unsent, self.since) = (None, handler.now());
        true
    }

    #[inline]
    pub fn wants_transmit(&self) -> bool {
        self.unsent.is_some() && !self.is_cold
    }

    /// What it was waiting for has been read. Input that was not consumed must then be offered again.
    pub fn wake(&mut self) {
        self.is_cold = false;
    }

    /// The socket has taken the last of a response that it had held up. The client's time starts now.
    pub fn resume(&mut self, now: Instant) {
        if self.state != State::Delaying {
            self.since = now;
        }
    }

    pub fn drain(&mut self, now: Instant) {
        self.draining_since.get_or_insert(now);
    }

    pub fn is_draining(&self) -> bool {
        self.draining_since.is_some()
    }

    #[inline]
    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        let allowance = match (self.state, self.draining_since) {
            _ if self.is_cold || self.unsent.is_some() => return None,
            (State::New | State::Idle, Some(draining)) => {
                return Some(draining.max(self.since) + DRAIN_GRACE);
            }
            (State::New | State::Receiving, _) => settings.timeouts?.head,
            (State::Idle, _) => settings.timeouts?.idle,
            (State::Delaying, _) => settings.delay?,
            (State::Due | State::Finished | State::Interrupted, _) => return None,
        };
        self.since.checked_add(allowance)
    }

    /// Acts on a deadline that has passed. Input that was not consumed must then be offered again.
    pub fn expire(&mut self) {
        self.state = if self.state == State::Delaying { State::Due } else { State::Finished };
    }

    /// Whether to close once the output has been sent.
    #[inline]
    pub fn is_finished(&self) -> bool {
        matches!(self.state, State::Finished | State::Interrupted) && self.unsent.is_none()
    }

    /// Whether bytes may yet arrive, which would turn a close into a reset.
    pub fn expects_input(&self) -> bool {
        self.state != State::Finished
    }

    /// Whether the client is owed no answer.
    pub fn is_idle(&self) -> bool {
        !self.is_busy() && self.state != State::Due
    }

    pub(crate) fn activity(&self) -> Activity {
        match self.state {
            _ if !self.is_idle() => Activity::Answering,
            State::New | State::Receiving => Activity::Asking,
            _ => Activity::Resting,
        }
    }

    /// The bytes that it has on the heap.
    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.unsent.as_ref().map_or(0, |body| size_of::<Body>() + body.held())
    }

    #[inline]
    fn is_busy(&self) -> bool {
        self.state == State::Delaying || self.is_cold || self.unsent.is_some()
    }

    #[inline(always)]
    fn queue(&mut self, Reply { mut body, ready, .. }: Reply, output: &mut Output) {
        output.push(body.take(ready));
        if !body.is_empty() {
            self.unsent = Some(Box::new(body));
        }
    }

    #[inline(never)]
    fn answer(
        &mut self,
        request: &Request,
        message: &Message,
        is_last: bool,
        peer: &Peer,
        handler: &mut Handler,
        output: &mut Output,
    ) {
        let Some(reply) = handler.handle(&mut Http1, request, peer, output.buffer()) else {
            return self.is_cold = true;
        };
        let now = handler.now();
        // Requests that are here already are answered too, unless they never end.
        let drained = self.draining_since.is_some_and(|since| is_last || now > since + DRAIN_GRACE);
        let (ending, state) = match message.persistence {
            Persistence::Close if is_last => (CLOSE, State::Finished),
            Persistence::Close | Persistence::Abandon => (CLOSE, State::Interrupted),
            _ if drained => (CLOSE, State::Interrupted),
            Persistence::Implied => (&b"\r\n"[..], State::Idle),
            Persistence::Requested => (&b"Connection: keep-alive\r\n\r\n"[..], State::Idle),
        };
        output.buffer().extend_from_slice(ending);
        self.queue(reply, output);
        self.enter(state, now);
    }

    /// The time for a request runs from its first byte, and for the first request from the connection's start.
    fn await_rest(&mut self, now: Instant) {
        self.enter(State::Receiving, if self.state == State::Idle { now } else { self.since });
    }

    #[inline]
    fn enter(&mut self, state: State, since: Instant) {
        (self.state, self.since) = (state, since);
    }
}

const CLOSE: &[u8] = b"Connection: close\r\n\r\n";

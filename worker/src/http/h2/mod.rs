//! HTTP/2 without I/O (RFC 9113): a connection's start, its timeouts and its end.
//!
//! Input passes through `frame`, `receive` and `hpack` to `streams`, which answers each request and
//! hands the body to `send`. Priorities are those of RFC 9218, and nothing is pushed.

mod flood;
mod frame;
mod hpack;
mod pending;
mod receive;
mod send;
mod streams;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use shared::log;

use crate::http::handler::Handler;
use crate::http::output::Output;
use crate::http::request::Peer;
use crate::limits::{MAX_HEAD, MAX_STREAMS};
use crate::pressure::Activity;
use crate::settings::Settings;
use frame::{Code, MAX_STREAM, kind, setting};
use receive::PartialBlock;
use streams::Streams;

/// Follows the first GOAWAY. Its echo proves that every request sent before the warning has arrived.
const DRAIN_PING: [u8; 8] = *b"draining";

/// How long to wait for that echo. A request that comes later still is refused, and safe to retry.
const DRAIN_GRACE: Duration = Duration::from_secs(3);

/// A connection with full tables of HPACK.
const STATE: usize = 12 << 10;

pub struct Connection {
    phase: Phase,
    expecting: Expecting,
    /// When the preface, frame or field block that is not yet whole began to arrive.
    incomplete_since: Option<Instant>,
    /// Bytes of DATA that have been received and not yet given back to the client's window.
    window_used: u32,
    decoder: hpack::Decoder,
    streams: Streams,
}

/// The two steps of a graceful end are those of section 6.8.
#[derive(Clone, Copy)]
enum Phase {
    Open,
    /// A first GOAWAY has told the client to open no more streams. Those on their way are still served.
    Warned {
        since: Instant,
    },
    /// A second one has named the last stream.
    Finishing,
    Closed,
}

enum Expecting {
    Preface,
    Settings,
    Continuation(Box<PartialBlock>),
    Any,
}

/// What the event loop lends a connection for one call.
struct Turn<'a> {
    now: Instant,
    peer: &'a Peer,
    handler: &'a mut Handler,
    out: &'a mut Output,
}

impl Connection {
    pub fn new(now: Instant, out: &mut Output) -> Self {
        let settings = [
            (setting::MAX_CONCURRENT_STREAMS, MAX_STREAMS as u32),
            (setting::MAX_HEADER_LIST_SIZE, MAX_HEAD as u32),
            (setting::NO_RFC7540_PRIORITIES, 1),
        ];
        frame::put_settings(out.buffer(), &settings);
        Self {
            phase: Phase::Open,
            expecting: Expecting::Preface,
            incomplete_since: Some(now),
            window_used: 0,
            decoder: hpack::Decoder::default(),
            streams: Streams::new(now),
        }
    }

    /// Returns how much of `input` was used. The rest must be offered again.
    pub fn receive(&mut self, input: &[u8], peer: &Peer, handler: &mut Handler, out: &mut Output) -> usize {
        if let Phase::Closed = self.phase {
            return input.len();
        }
        let now = handler.now();
        let mut rest = input;
        if let Err(code) = self.take_frames(&mut rest, &mut Turn { now, peer, handler, out }) {
            log::debug!("{}: HTTP/2 connection error: {code:?}", peer.address);
            self.close(code, now, out);
            return input.len();
        }
        if !rest.is_empty() || !matches!(self.expecting, Expecting::Any) {
            self.incomplete_since.get_or_insert(now);
        }
        input.len() - rest.len()
    }

    /// Queues more of the waiting bodies, until `out` has no room. It follows each `receive` and each flush.
    pub fn transmit(&mut self, handler: &mut Handler, out: &mut Output) {
        self.streams.transmit(handler, out);
    }

    pub fn wants_transmit(&self) -> bool {
        self.streams.sender.is_ready()
    }

    /// Output that the socket had held up has all gone. Nothing was read meanwhile, so the client's time
    /// starts anew.
    pub fn resume(&mut self, now: Instant) {
        self.streams.flood.restart(now);
        self.incomplete_since = self.incomplete_since.and(Some(now));
        if let Phase::Warned { since } = &mut self.phase {
            *since = now;
        }
    }

    /// Something that it was waiting for has been read from the disk.
    pub fn wake(&mut self, peer: &Peer, handler: &mut Handler, out: &mut Output) {
        self.streams.wake(&mut Turn { now: handler.now(), peer, handler, out });
    }

    /// Begins to end the connection without losing a request.
    pub fn drain(&mut self, now: Instant, out: &mut Output) {
        if let Phase::Open = self.phase {
            frame::put_go_away(out.buffer(), MAX_STREAM, Code::NoError);
            frame::put(out.buffer(), kind::PING, 0, 0, &DRAIN_PING);
            self.phase = Phase::Warned { since: now };
        }
    }

    /// When to call [`expire`](Self::expire).
    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        let pending = self.streams.pending.deadline(settings);
        let deadlines = [pending, self.end_of_grace(), self.end_of_patience(settings)];
        deadlines.into_iter().flatten().min()
    }

    pub fn expire(&mut self, peer: &Peer, handler: &mut Handler, out: &mut Output) {
        let now = handler.now();
        let is_past = |deadline: Option<Instant>| deadline.is_some_and(|deadline| deadline <= now);
        let settings = handler.settings();
        if is_past(self.end_of_patience(settings)) {
            let blameless = self.is_idle() && self.incomplete_since.is_none();
            return self.close(if blameless { Code::NoError } else { Code::Cancel }, now, out);
        }
        if is_past(self.end_of_grace()) {
            self.go_away(Code::NoError, out);
        }
        while let Some(pending) = self.streams.pending.take(|pending| is_past(pending.deadline(settings))) {
            self.streams.release(pending, &mut Turn { now, peer, handler, out });
        }
    }

    /// Whether to close the socket once the output has left.
    pub fn is_finished(&self) -> bool {
        matches!(self.phase, Phase::Finishing | Phase::Closed) && self.streams.len() == 0
    }

    pub fn is_idle(&self) -> bool {
        self.streams.len() == 0
    }

    /// With the time of its last progress.
    pub(crate) fn activity(&self) -> (Activity, Instant) {
        let activity = match self.streams.last_opened() {
            _ if !self.is_idle() => Activity::Answering,
            1.. if self.incomplete_since.is_none() => Activity::Resting,
            _ => Activity::Asking,
        };
        (activity, self.streams.flood.progressed())
    }

    /// At least the bytes that it has on the heap.
    pub(crate) fn held(&self) -> usize {
        let Streams { pending, sender, .. } = &self.streams;
        let block = if let Expecting::Continuation(block) = &self.expecting { block.held() } else { 0 };
        STATE + block + pending.held() + sender.queue.held(|response| response.body.held())
    }

    /// Whether there is more to send even if the client sends nothing more.
    pub fn has_more_to_say(&self) -> bool {
        let is_cold = self.streams.sender.queue.iter().any(|response| response.is_cold);
        self.wants_transmit() || is_cold || self.streams.pending.any_delayed()
    }

    fn end_of_grace(&self) -> Option<Instant> {
        let Phase::Warned { since } = self.phase else { return None };
        Some(since + DRAIN_GRACE)
    }

    /// When to give up on a client that leaves input unfinished, opens no window, or asks for nothing.
    fn end_of_patience(&self, settings: &Settings) -> Option<Instant> {
        let timeouts = settings.timeouts.filter(|_| !matches!(self.phase, Phase::Closed))?;
        let Streams { sender, flood, .. } = &self.streams;
        // A player that has buffered enough leaves its window shut for minutes.
        let is_paused = !sender.queue.is_empty() && !sender.is_ready();
        let silence = (self.streams.len() == 0 || is_paused).then_some(timeouts.idle);
        let incomplete = self.incomplete_since.map(|since| since + timeouts.head);
        [incomplete, silence.map(|limit| flood.progressed() + limit)].into_iter().flatten().min()
    }

    fn go_away(&mut self, code: Code, out: &mut Output) {
        frame::put_go_away(out.buffer(), self.streams.stop_opening(), code);
        self.phase = Phase::Finishing;
    }

    /// Abandons all streams (section 5.4.1).
    #[cold]
    fn close(&mut self, code: Code, now: Instant, out: &mut Output) {
        self.go_away(code, out);
        self.streams = Streams::new(now);
        self.expecting = Expecting::Any;
        self.phase = Phase::Closed;
    }
}

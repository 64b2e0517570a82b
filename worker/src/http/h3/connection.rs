//! The life of a connection: its requests, its timeouts and its graceful end.

use std::collections::BTreeMap;
use std::mem;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::control::{self, OneWayStreams, Verdict};
use super::incoming::Incoming;
use super::outgoing::{Outgoing, Response};
use super::{CONTROL_STREAM, Code, Context, End, Fault, Transport, dispatch, frame};
use crate::http::budget::{Budget, COST_OF_RESET};
use crate::http::handler::{Handler, Reply};
use crate::http::priority::Priority;
use crate::limits::{MAX_STREAMS, REAL_PROGRESS};
use crate::pressure::Activity;
use crate::settings::Settings;

/// Stops a peer from filling memory with many heads that it never finishes.
const MAX_UNFINISHED: usize = 1 << 20;

/// What is kept for any open stream.
const STREAM: usize = 768;

/// The time that a client gets to act on a GOAWAY, beside a few round trips.
const GRACE: Duration = Duration::from_millis(750);

/// Between pings while the client has paused its responses. Most clients give up after 30 seconds of silence.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// The highest number that a request stream can have. As a GOAWAY it refuses nothing.
const LAST_REQUEST_STREAM: u64 = (1 << 62) - 4;

/// Every method that fails does so with the code to close the connection with.
pub struct Connection {
    one_way: OneWayStreams,
    /// Requests that have begun and not ended, or that wait for the disk. The lowest stream is the oldest.
    unfinished: BTreeMap<u64, Incoming>,
    outgoing: Outgoing,
    /// What the transport has yet to take for our control stream.
    control: Vec<u8>,
    /// The lowest request stream that has not been opened.
    next_stream: u64,
    phase: Phase,
    budget: Budget,
    /// As the transport last counted them.
    open_requests: usize,
    /// Whether the client has yet to take or acknowledge a response, or a reset.
    is_sending: bool,
    /// While it has paused them all by flow control, when to ping it next.
    paused: Option<Instant>,
    /// When a response last began, ended or made real progress.
    active: Instant,
    /// Since `active`.
    bytes_sent: usize,
    /// The most that one response has had on the heap, since none was open. The transport keeps it until it has arrived.
    heaviest: usize,
}

/// RFC 9114, section 5.2.
#[derive(Clone, Copy)]
enum Phase {
    Serving,
    /// The first GOAWAY is out. Requests that crossed it are still answered.
    Warned {
        until: Instant,
    },
    /// The second is out, and later requests are rejected. A client's QUIC acknowledges a response before its
    /// application has read it, and may drop it on a close, so the close waits for a quiet `grace`.
    Closing {
        grace: Duration,
    },
}

impl Connection {
    pub fn new(now: Instant) -> Self {
        Self {
            one_way: OneWayStreams::default(),
            unfinished: BTreeMap::new(),
            outgoing: Outgoing::default(),
            control: control::greeting(),
            next_stream: 0,
            phase: Phase::Serving,
            budget: Budget::new(now),
            open_requests: 0,
            is_sending: false,
            paused: None,
            active: now,
            bytes_sent: 0,
            heaviest: 0,
        }
    }

    /// Takes the next bytes of a client's stream. Each stream is first reported in the order of its number,
    /// with no bytes if need be, and not again once it has ended or been stopped.
    pub fn receive(
        &mut self,
        stream: u64,
        input: &[u8],
        end: End,
        context: &mut Context<'_, impl Transport>,
    ) -> Result<(), Code> {
        let mut waste = 0;
        if stream & 0b10 == 0 {
            self.receive_request(stream, input, end, &mut waste, context)?;
        } else if self.one_way.receive(stream, input, end, &mut waste)? == Verdict::Unwanted {
            context.transport.stop(stream, Code::StreamCreationError);
            waste = COST_OF_RESET;
        }
        self.spend(waste, context.now)?;
        let updates = mem::take(&mut self.one_way.priority_updates);
        updates.into_iter().try_for_each(|(stream, priority)| self.update_priority(stream, priority))
    }

    /// The client has asked us to stop sending on a stream.
    pub fn cancel(&mut self, stream: u64, context: &mut Context<'_, impl Transport>) -> Result<(), Code> {
        if stream == CONTROL_STREAM {
            return Err(Code::ClosedCriticalStream);
        }
        self.unfinished.remove(&stream);
        self.outgoing.cancel(stream);
        self.abort(stream, Code::RequestCancelled, context)
    }

    /// A write that was blocked may now succeed.
    pub fn unblock(&mut self) {
        self.outgoing.unblock();
    }

    /// Something that it was waiting for has been read from the disk.
    pub fn wake(&mut self, context: &mut Context<'_, impl Transport>) -> Result<(), Code> {
        self.outgoing.unblock();
        let cold: Vec<_> =
            self.unfinished.iter().filter_map(|(&stream, it)| Some((stream, it.cold?))).collect();
        cold.into_iter().try_for_each(|(stream, end)| self.receive(stream, &[], end, context))
    }

    /// The transport has sent all that it was given, and takes `step` more. Says whether there was any.
    pub fn refill(
        &mut self,
        step: usize,
        now: Instant,
        handler: &Handler,
        transport: &mut impl Transport,
    ) -> bool {
        self.outgoing.room = step;
        let has_written = self.outgoing.flush(&handler.pager, transport);
        self.count_requests(transport.open_requests(), now);
        has_written
    }

    /// The transport has put this many bytes on the wire.
    pub fn sent(&mut self, bytes: usize, now: Instant) {
        self.bytes_sent = self.bytes_sent.saturating_add(bytes);
        if self.bytes_sent >= REAL_PROGRESS && self.is_sending {
            self.budget.note_progress(self.bytes_sent);
            self.note_activity(now);
        }
    }

    /// Tells the client to take its next requests elsewhere. Those that it has sent are all answered.
    pub fn drain(&mut self, context: &mut Context<'_, impl Transport>) {
        if let Phase::Serving = self.phase {
            frame::put_integers(&mut self.control, frame::GOAWAY, &[LAST_REQUEST_STREAM]);
            self.phase = Phase::Warned { until: context.now + grace(&context.transport) };
        }
    }

    /// Ends each turn: acts on the time, and writes what is waiting.
    pub fn advance(&mut self, context: &mut Context<'_, impl Transport>) -> Result<(), Code> {
        let now = context.now;
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|deadline| deadline <= now);
        while is_due(self.request_deadline(context.handler.settings()))
            && let Some((stream, _)) = self.unfinished.pop_first()
        {
            self.abort(stream, Code::RequestIncomplete, context)?;
            self.drain(context);
        }
        self.outgoing.release(now, &context.handler.pager, &mut context.transport);
        self.outgoing.flush(&context.handler.pager, &mut context.transport);
        self.count_requests(context.transport.open_requests(), now);
        if is_due(self.paused) {
            context.transport.ping();
            self.paused = Some(now + KEEP_ALIVE);
        }
        if is_due(self.quiet_deadline(context.handler.settings())) {
            match self.phase {
                _ if self.is_sending => return Err(Code::RequestCancelled),
                Phase::Closing { .. } => return Err(Code::NoError),
                _ => self.drain(context),
            }
        }
        if matches!(self.phase, Phase::Warned { until } if until <= now) {
            frame::put_integers(
                &mut self.control,
                frame::GOAWAY,
                &[self.next_stream.min(LAST_REQUEST_STREAM)],
            );
            self.phase = Phase::Closing { grace: grace(&context.transport) };
            if !self.is_sending {
                self.note_activity(now);
            }
        }
        self.flush_control(&mut context.transport);
        Ok(())
    }

    /// When `advance` must next be called, if nothing arrives before.
    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        let warned = if let Phase::Warned { until } = self.phase { Some(until) } else { None };
        [
            self.request_deadline(settings),
            self.quiet_deadline(settings),
            self.outgoing.next_release(),
            warned,
            self.paused,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Since when it has had no request in progress.
    pub fn idle_since(&self) -> Option<Instant> {
        (self.open_requests == 0).then_some(self.active)
    }

    /// With the time of its last progress.
    pub(crate) fn activity(&self) -> (Activity, Instant) {
        let activity = match self.open_requests {
            _ if self.is_sending || self.outgoing.delayed().len() > 0 => Activity::Answering,
            0 if self.next_stream > 0 => Activity::Resting,
            _ => Activity::Asking,
        };
        (activity, self.active)
    }

    /// At least the bytes that its requests have on the heap, here and in the transport.
    pub(crate) fn held(&self) -> usize {
        self.unfinished.values().map(Incoming::size).sum::<usize>()
            + self.open_requests * (STREAM + self.heaviest)
    }

    fn receive_request(
        &mut self,
        stream: u64,
        input: &[u8],
        end: End,
        waste: &mut u32,
        context: &mut Context<'_, impl Transport>,
    ) -> Result<(), Code> {
        let mut incoming = if stream < self.next_stream {
            let Some(incoming) = self.unfinished.remove(&stream) else { return Ok(()) };
            incoming
        } else if let Phase::Closing { .. } = self.phase {
            return self.abort(stream, Code::RequestRejected, context);
        } else {
            self.next_stream = stream.saturating_add(4);
            Incoming::new(context.now, mem::take(&mut context.scratch.request))
        };
        let Reply { body, priority, .. } = match dispatch::attempt(&mut incoming, input, end, waste, context)
        {
            Ok(Some(reply)) => reply,
            Ok(None) => return self.hold(stream, incoming, context),
            Err(Fault::TooLarge) => dispatch::refuse_unread(context),
            Err(Fault::Stream(code)) => return self.abort(stream, code, context),
            Err(Fault::Connection(code)) => return Err(code),
        };
        if end == End::Open {
            context.transport.stop(stream, Code::NoError);
        }
        context.scratch.request = incoming.head;
        self.outgoing.note_release(context.handler.last_release());
        self.heaviest = self.heaviest.max(context.scratch.response.len() + body.held());
        let response = Response::new(&context.scratch.response, body);
        match context.handler.settings().delay {
            Some(delay) => self.outgoing.delay(stream, priority, response, context.now + delay),
            None => {
                self.outgoing.send(stream, priority, response, &context.handler.pager, &mut context.transport)
            }
        }
        self.budget.note_response();
        self.note_activity(context.now);
        Ok(())
    }

    /// Whether it has lately answered from the release with this serial.
    pub fn has_sent_from(&self, serial: u64) -> bool {
        self.outgoing.releases.contains(&serial)
    }

    /// RFC 9218, section 7.2. The limit on streams bounds the updates that are kept.
    fn update_priority(&mut self, stream: u64, priority: Option<Priority>) -> Result<(), Code> {
        if !stream.is_multiple_of(4) || stream >= self.next_stream.saturating_add(4 * MAX_STREAMS as u64) {
            return Err(Code::IdError);
        }
        let delayed: Vec<_> = self.outgoing.delayed().collect();
        let is_awaited = |stream| {
            stream >= self.next_stream || self.unfinished.contains_key(&stream) || delayed.contains(&stream)
        };
        if let Some(priority) = priority {
            self.outgoing.queue.update(stream, priority, is_awaited);
        }
        Ok(())
    }

    fn hold(
        &mut self,
        stream: u64,
        incoming: Incoming,
        context: &mut Context<'_, impl Transport>,
    ) -> Result<(), Code> {
        if self.unfinished.values().map(Incoming::size).sum::<usize>() + incoming.size() > MAX_UNFINISHED {
            return self.abort(stream, Code::RequestRejected, context);
        }
        self.unfinished.insert(stream, incoming);
        Ok(())
    }

    fn abort(
        &mut self,
        stream: u64,
        code: Code,
        context: &mut Context<'_, impl Transport>,
    ) -> Result<(), Code> {
        context.transport.stop(stream, code);
        context.transport.reset(stream, code);
        self.spend(COST_OF_RESET, context.now)
    }

    fn spend(&mut self, cost: u32, now: Instant) -> Result<(), Code> {
        if cost == 0 { Ok(()) } else { self.budget.spend(cost, now).map_err(|_| Code::ExcessiveLoad) }
    }

    /// It holds three frames at the most, so it is simply offered again at every turn.
    fn flush_control(&mut self, transport: &mut impl Transport) {
        while !self.control.is_empty() {
            let mut chunks = [Bytes::copy_from_slice(&self.control)];
            if transport.write(CONTROL_STREAM, &mut chunks).is_err() {
                return;
            }
            self.control = chunks[0].to_vec();
        }
    }

    fn note_activity(&mut self, now: Instant) {
        (self.active, self.bytes_sent) = (now, 0);
    }

    fn count_requests(&mut self, open: usize, now: Instant) {
        let sending = open.saturating_sub(self.unfinished.len() + self.outgoing.delayed().len());
        let is_paused = sending > 0 && sending <= self.outgoing.blocked();
        let has_resumed = sending > 0 && !is_paused && self.paused.is_some();
        if open < self.open_requests || sending > 0 && !self.is_sending || has_resumed {
            self.note_activity(now);
        }
        (self.open_requests, self.is_sending) = (open, sending > 0);
        if open == 0 {
            self.heaviest = 0;
        }
        self.paused = is_paused.then(|| self.paused.unwrap_or(now + KEEP_ALIVE));
    }

    /// By when the oldest unfinished request must end.
    fn request_deadline(&self, settings: &Settings) -> Option<Instant> {
        Some(self.unfinished.first_key_value()?.1.opened + settings.timeouts?.head)
    }

    /// When the lack of any activity comes to matter.
    fn quiet_deadline(&self, settings: &Settings) -> Option<Instant> {
        let patience = match self.phase {
            _ if self.paused.is_some() => settings.timeouts?.idle,
            _ if self.is_sending => settings.timeouts?.write,
            _ if self.open_requests > 0 => return None,
            Phase::Serving => settings.timeouts?.idle,
            Phase::Warned { .. } => return None,
            Phase::Closing { grace } => grace,
        };
        Some(self.active + patience)
    }
}

fn grace(transport: &impl Transport) -> Duration {
    GRACE + 3 * transport.round_trip()
}

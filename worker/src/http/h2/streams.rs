//! The life of a stream, from its request to its response or reset (RFC 9113, sections 5.1 and 8.1).
//!
//! Most streams open and close within one call and are stored nowhere. The others are with the sender while
//! their body leaves, and pending before and after. A stream that is in neither place is idle if its number
//! is above the last one opened, and otherwise closed.

use std::time::Instant;

use super::Turn;
use super::flood::FloodGuard;
use super::frame::{self, BlockStart, Code, HEADER_SIZE, MAX_STREAM, StreamId};
use super::hpack::{EncoderTable, Fields};
use super::pending::{Pending, PendingRequests, SavedHead, State, Verdict};
use super::send::{Outgoing, Sender, Window};
use crate::http::fields::section::{Head, Name, Section};
use crate::http::handler::{Handler, Reply};
use crate::http::output::Output;
use crate::http::priority::Priority;
use crate::http::request::{Request, Version};
use crate::limits::{MAX_BODY, MAX_STREAMS};

pub struct Streams {
    pub pending: PendingRequests,
    pub sender: Sender,
    pub flood: FloodGuard,
    pub encoder: EncoderTable,
    last_opened: StreamId,
    /// Later streams are ignored, as our GOAWAY has promised.
    last_allowed: StreamId,
    /// The last stream that we ended before the client did. Frames for it, or for any closed stream before
    /// it, may have been in flight, and are discarded.
    last_cut_short: StreamId,
}

impl Streams {
    pub fn new(now: Instant) -> Self {
        Self {
            pending: PendingRequests::default(),
            sender: Sender::new(),
            flood: FloodGuard::new(now),
            encoder: EncoderTable::default(),
            last_opened: 0,
            last_allowed: MAX_STREAM,
            last_cut_short: 0,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.pending.len() + self.sender.queue.len()
    }

    pub fn last_opened(&self) -> StreamId {
        self.last_opened
    }

    /// Takes no more streams, and returns the last that was taken.
    pub fn stop_opening(&mut self) -> StreamId {
        self.last_allowed = self.last_allowed.min(self.last_opened);
        self.last_allowed
    }

    #[inline]
    pub fn on_fields(&mut self, start: BlockStart, fields: &Fields, turn: &mut Turn) -> Result<(), Code> {
        if self.is_new(start.stream) {
            self.open(start, fields, turn)
        } else {
            self.on_trailers(start, fields, turn)
        }
    }

    /// Says why the connection is about to end, which it must once a block has been left undecoded.
    #[cold]
    pub fn refuse_unread(&mut self, stream: StreamId, turn: &mut Turn) {
        if self.is_new(stream) && stream <= self.last_allowed {
            self.last_opened = stream;
            let verdict = Verdict { refusal: Some(431), early: false };
            self.respond(stream, &Request::new(Version::Http2), verdict, Window::default(), turn);
        }
    }

    pub fn on_data(
        &mut self,
        stream: StreamId,
        length: u32,
        padding: u32,
        end_stream: bool,
        turn: &mut Turn,
    ) -> Result<(), Code> {
        self.expect_opened(stream)?;
        let Some(Pending { state: State::Uploading { declared, received }, .. }) = self.pending.get(stream)
        else {
            return self.discard(stream, end_stream, turn);
        };
        *received += u64::from(length);
        if declared.is_some_and(|declared| *received > declared || end_stream && *received < declared) {
            return self.reset(stream, Code::Protocol, turn);
        }
        if *received > MAX_BODY as u64 {
            self.end_upload(stream, Verdict { refusal: Some(413), early: !end_stream }, turn);
        } else if end_stream {
            self.end_upload(stream, Verdict { refusal: None, early: false }, turn);
        } else if padding > 0 {
            // A stream's first window is larger than any body, so only padding could exhaust it.
            frame::put_window_update(turn.out.buffer(), stream, padding);
        }
        self.flood.charge((length == 0).into(), turn.now)
    }

    /// `hasty` means that the client cannot have seen any of the response.
    pub fn on_reset(&mut self, stream: StreamId, hasty: bool, now: Instant) -> Result<(), Code> {
        self.expect_opened(stream)?;
        if self.remove(stream) || hasty { self.flood.charge_reset(now) } else { self.flood.charge(1, now) }
    }

    pub fn on_window_update(
        &mut self,
        stream: StreamId,
        increment: u32,
        turn: &mut Turn,
    ) -> Result<(), Code> {
        self.flood.charge_window_update(turn.now)?;
        if stream == 0 {
            return self.sender.widen_connection(increment);
        }
        self.expect_opened(stream)?;
        let pending = self.pending.get(stream).map(|pending| &mut pending.window);
        self.sender.widen(stream, pending, increment).or_else(|code| self.reset(stream, code, turn))
    }

    /// RFC 9218, section 7.1. A value that cannot be read changes nothing.
    pub fn on_priority_update(&mut self, stream: StreamId, value: &[u8], now: Instant) -> Result<(), Code> {
        self.flood.charge(1 + value.len() as u32 / 256, now)?;
        if stream.is_multiple_of(2) {
            return Err(Code::Protocol);
        }
        let Some(priority) = Priority::parse(value) else { return Ok(()) };
        let is_awaited = |stream| stream > self.last_opened.into() || self.pending.has(stream as StreamId);
        let kept = self.sender.queue.update(stream.into(), priority, is_awaited);
        if kept + self.sender.queue.len() > MAX_STREAMS { Err(Code::Protocol) } else { Ok(()) }
    }

    /// Answers a stream error (section 5.4.2). An idle stream cannot be reset, so there it ends the connection.
    #[cold]
    pub fn reset(&mut self, stream: StreamId, code: Code, turn: &mut Turn) -> Result<(), Code> {
        self.expect_opened(stream).map_err(|_| code)?;
        if !self.remove(stream) && stream <= self.last_cut_short {
            return self.flood.charge(1, turn.now);
        }
        self.cut_short(stream);
        frame::put_reset(turn.out.buffer(), stream, code);
        self.flood.charge_reset(turn.now)
    }

    /// Acts on a request that has been pending for as long as it may be.
    pub fn release(&mut self, pending: Pending, turn: &mut Turn) {
        let code = match pending.state {
            State::Ready(verdict) => {
                if !self.respond(pending.stream, &pending.head.request(), verdict, pending.window, turn) {
                    self.pending.push(Pending { is_cold: true, ..pending });
                }
                return;
            }
            State::Uploading { .. } => Code::Cancel,
            State::Answered => Code::NoError,
        };
        self.cut_short(pending.stream);
        frame::put_reset(turn.out.buffer(), pending.stream, code);
    }

    /// Tries again all that has been waiting for the disk.
    pub fn wake(&mut self, turn: &mut Turn) {
        self.sender.queue.iter_mut().for_each(|response| response.is_cold = false);
        let cold: Vec<_> = std::iter::from_fn(|| self.pending.take(|pending| pending.is_cold)).collect();
        cold.into_iter().for_each(|pending| self.release(pending, turn));
    }

    #[inline]
    pub fn transmit(&mut self, handler: &Handler, out: &mut Output) {
        let sent = self.sender.transmit(&handler.pager, out);
        self.after_sending(sent, handler.now());
        while let Some(stream) = self.sender.unreadable.pop() {
            self.cut_short(stream);
            frame::put_reset(out.buffer(), stream, Code::Internal);
        }
    }

    #[inline]
    fn open(&mut self, start: BlockStart, fields: &Fields, turn: &mut Turn) -> Result<(), Code> {
        let BlockStart { stream, end_stream, depends_on_itself } = start;
        self.last_opened = stream;
        if stream > self.last_allowed {
            self.cut_short(stream);
            return self.flood.charge(1, turn.now);
        }
        if self.len() >= MAX_STREAMS {
            return self.reset(stream, Code::RefusedStream, turn);
        }

        let mut section = Section::new(Version::Http2);
        fields.iter().for_each(|field| section.add(field));
        let state = match section.finish() {
            Ok(Head { content_length: Some(1..), .. }) if end_stream => None,
            Ok(Head { refusal: None, awaits_answer: false, content_length }) if !end_stream => {
                Some(State::Uploading { declared: content_length, received: 0 })
            }
            Ok(Head { refusal, .. }) => {
                if refusal.is_some() {
                    // A few bytes of HPACK can ask for a head that is just too large, again and again.
                    self.flood.charge_reset(turn.now)?;
                }
                Some(State::Ready(Verdict { refusal, early: !end_stream }))
            }
            Err(_) => None,
        };
        let Some(state) = state.filter(|_| !depends_on_itself) else {
            return self.reset(stream, Code::Protocol, turn);
        };
        let (window, mut is_cold) = (Window::default(), false);
        if let (State::Ready(verdict), None) = (&state, turn.handler.settings().delay) {
            is_cold = !self.respond(stream, &section.request, *verdict, window, turn);
            if !is_cold {
                return Ok(());
            }
        }
        if !self.pending.has_room() {
            return self.reset(stream, Code::RefusedStream, turn);
        }
        self.pending.push(Pending {
            stream,
            window,
            head: SavedHead::new(fields),
            state,
            since: turn.now,
            is_cold,
        });
        Ok(())
    }

    #[cold]
    fn on_trailers(&mut self, start: BlockStart, fields: &Fields, turn: &mut Turn) -> Result<(), Code> {
        let BlockStart { stream, end_stream, depends_on_itself } = start;
        self.expect_opened(stream)?;
        let whole = match self.pending.get(stream).map(|pending| &pending.state) {
            Some(State::Uploading { declared, received }) => {
                declared.is_none_or(|length| length == *received)
            }
            Some(State::Ready(_) | State::Answered) => return self.discard(stream, end_stream, turn),
            None => {
                let is_request = fields.iter().any(|field| matches!(field.name, Name::Pseudo(_)));
                if self.sender.get(stream).is_some() || stream <= self.last_cut_short && !is_request {
                    return self.discard(stream, end_stream, turn);
                }
                // A request under a number that was used or skipped (section 5.1.1).
                let skipped = is_request && stream < self.last_opened;
                return Err(if skipped { Code::Protocol } else { Code::StreamClosed });
            }
        };
        let mut section = Section::new(Version::Http2);
        fields.iter().for_each(|field| section.add(field));
        match section.finish_trailers() {
            Ok(refusal) if whole && end_stream && !depends_on_itself => {
                self.end_upload(stream, Verdict { refusal, early: false }, turn);
                Ok(())
            }
            _ => self.reset(stream, Code::Protocol, turn),
        }
    }

    fn end_upload(&mut self, stream: StreamId, verdict: Verdict, turn: &mut Turn) {
        let Some(pending) = self.pending.take(|pending| pending.stream == stream) else { return };
        let pending = Pending { state: State::Ready(verdict), since: turn.now, ..pending };
        if turn.handler.settings().delay.is_some() {
            self.pending.push(pending)
        } else {
            self.release(pending, turn)
        }
    }

    /// Handles content or trailers that nothing waits for. They are in order only after an early answer.
    fn discard(&mut self, stream: StreamId, end_stream: bool, turn: &mut Turn) -> Result<(), Code> {
        match (self.pending.get(stream).map(|pending| &mut pending.state), self.sender.get(stream)) {
            (Some(State::Ready(Verdict { early, .. })), _) | (_, Some(Outgoing { early, .. })) if *early => {
                *early = !end_stream;
            }
            (Some(State::Answered), _) if end_stream => _ = self.remove(stream),
            (Some(State::Answered), _) => {}
            _ => return self.reset(stream, Code::StreamClosed, turn),
        }
        self.flood.charge(1, turn.now)
    }

    /// Says whether it could, without waiting for the disk.
    #[inline]
    fn respond(
        &mut self,
        stream: StreamId,
        request: &Request,
        verdict: Verdict,
        window: Window,
        turn: &mut Turn,
    ) -> bool {
        let Verdict { refusal, early } = verdict;
        let head = turn.out.buffer();
        let start = head.len();
        head.extend_from_slice(&[0; HEADER_SIZE]);
        let reply = match refusal {
            None => turn.handler.handle(&mut self.encoder, request, turn.peer, head),
            Some(status) => Some(turn.handler.refuse(&mut self.encoder, status, request, turn.peer, head)),
        };
        let Some(Reply { body, ready, priority }) = reply else {
            head.truncate(start);
            return false;
        };
        frame::finish_headers(head, start, stream, body.is_empty());
        let sent = self.sender.send(
            stream,
            priority,
            Outgoing { body, window, early, is_cold: false },
            ready,
            turn.out,
        );
        self.flood.note_response(turn.now);
        self.after_sending(sent, turn.now);
        true
    }

    #[inline]
    fn after_sending(&mut self, sent: usize, now: Instant) {
        self.flood.note_data(sent, now);
        while let Some(stream) = self.sender.ended_early.pop() {
            let (window, head) = Default::default();
            self.pending.push(Pending {
                stream,
                window,
                head,
                state: State::Answered,
                since: now,
                is_cold: false,
            });
        }
    }

    #[inline]
    fn is_new(&self, stream: StreamId) -> bool {
        stream % 2 == 1 && stream > self.last_opened
    }

    fn expect_opened(&self, stream: StreamId) -> Result<(), Code> {
        if stream % 2 == 1 && stream <= self.last_opened { Ok(()) } else { Err(Code::Protocol) }
    }

    fn cut_short(&mut self, stream: StreamId) {
        self.last_cut_short = self.last_cut_short.max(stream);
    }

    /// Forgets a stream, and says whether it was still open.
    fn remove(&mut self, stream: StreamId) -> bool {
        let before = self.len();
        self.pending.take(|pending| pending.stream == stream);
        self.sender.queue.remove(stream.into());
        self.len() < before
    }
}

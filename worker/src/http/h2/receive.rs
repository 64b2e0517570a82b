//! Acts on each frame from the client, and joins field blocks that come in pieces.

use std::cell::RefCell;

use super::frame::{self, BlockStart, Code, Frame, MAX_PAYLOAD, StreamId, flag, kind, setting};
use super::hpack::Scratch;
use super::{Connection, DRAIN_PING, Expecting, Phase, Turn};
use crate::limits::MAX_CODED_HEAD;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// Half of the connection's window. It is given back before one more frame could overrun it.
const WINDOW_REFUND: u32 = 32_768;

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// A field block that lacks its last CONTINUATION frame.
pub(super) struct PartialBlock {
    start: BlockStart,
    bytes: Vec<u8>,
}

impl PartialBlock {
    pub(super) fn held(&self) -> usize {
        self.bytes.capacity()
    }
}

impl Connection {
    /// Takes frames off `input` until none is whole or the output is full.
    pub(super) fn take_frames(&mut self, input: &mut &[u8], turn: &mut Turn) -> Result<(), Code> {
        if let Expecting::Preface = self.expecting {
            match input.strip_prefix(PREFACE) {
                Some(rest) => *input = rest,
                None if PREFACE.starts_with(input) => return Ok(()),
                None => return Err(Code::Protocol),
            }
            self.expecting = Expecting::Settings;
        }
        let opened_before = self.streams.last_opened();
        SCRATCH.with_borrow_mut(|scratch| {
            while !turn.out.is_full()
                && let Some(frame) = Frame::take(input)?
            {
                match self.expecting {
                    Expecting::Any => self.on_frame(frame, opened_before, scratch, turn)?,
                    _ => self.on_expected_frame(frame, scratch, turn)?,
                }
                if let Expecting::Any = self.expecting {
                    self.incomplete_since = None;
                }
            }
            Ok(())
        })
    }

    /// Streams after `opened_before` were opened by the same read as this frame.
    #[inline]
    fn on_frame(
        &mut self,
        frame: Frame,
        opened_before: StreamId,
        scratch: &mut Scratch,
        turn: &mut Turn,
    ) -> Result<(), Code> {
        match frame {
            Frame::Headers { start, fragment, end_headers: true } => {
                self.on_block(start, fragment, scratch, turn)
            }
            Frame::Headers { start, fragment, end_headers: false } => {
                self.expecting =
                    Expecting::Continuation(Box::new(PartialBlock { start, bytes: fragment.to_vec() }));
                Ok(())
            }
            Frame::Continuation { .. } => Err(Code::Protocol),
            Frame::Data { stream, length, padding, end_stream } => {
                self.window_used += length + padding;
                if self.window_used >= WINDOW_REFUND {
                    frame::put_window_update(turn.out.buffer(), 0, std::mem::take(&mut self.window_used));
                }
                self.streams.on_data(stream, length, padding, end_stream, turn)
            }
            Frame::Reset { stream } => self.streams.on_reset(stream, stream > opened_before, turn.now),
            Frame::WindowUpdate { stream, increment } => {
                self.streams.on_window_update(stream, increment, turn)
            }
            Frame::PriorityUpdate { stream, value } => {
                self.streams.on_priority_update(stream, value, turn.now)
            }
            Frame::Faulty { stream, code } => self.streams.reset(stream, code, turn),
            Frame::Settings(settings) => self.on_settings(settings, turn),
            Frame::Ping(payload) => {
                frame::put(turn.out.buffer(), kind::PING, flag::ACK, 0, &payload);
                self.streams.flood.charge(1, turn.now)
            }
            Frame::PingAck(DRAIN_PING) if matches!(self.phase, Phase::Warned { .. }) => {
                self.go_away(Code::NoError, turn.out);
                Ok(())
            }
            Frame::PingAck(_) | Frame::Ignored => self.streams.flood.charge(1, turn.now),
        }
    }

    /// Handles the places where only one kind of frame may come (RFC 9113, sections 3.4 and 4.3).
    #[cold]
    fn on_expected_frame(
        &mut self,
        frame: Frame,
        scratch: &mut Scratch,
        turn: &mut Turn,
    ) -> Result<(), Code> {
        match (std::mem::replace(&mut self.expecting, Expecting::Any), frame) {
            (Expecting::Settings, Frame::Settings(settings)) => self.on_settings(settings, turn),
            (Expecting::Continuation(mut block), Frame::Continuation { stream, fragment, end_headers })
                if stream == block.start.stream =>
            {
                self.streams.flood.charge(1, turn.now)?;
                if block.bytes.len() + fragment.len() > MAX_CODED_HEAD {
                    self.streams.refuse_unread(block.start.stream, turn);
                    return Err(Code::EnhanceYourCalm);
                }
                block.bytes.extend_from_slice(fragment);
                if end_headers {
                    return self.on_block(block.start, &block.bytes, scratch, turn);
                }
                self.expecting = Expecting::Continuation(block);
                Ok(())
            }
            _ => Err(Code::Protocol),
        }
    }

    /// Every block is decoded, whatever becomes of its stream, since it may change the table.
    fn on_block(
        &mut self,
        start: BlockStart,
        block: &[u8],
        scratch: &mut Scratch,
        turn: &mut Turn,
    ) -> Result<(), Code> {
        match &self.decoder.decode(block, scratch) {
            Ok(fields) => self.streams.on_fields(start, fields, turn)?,
            Err(code) => {
                if *code == Code::EnhanceYourCalm {
                    self.streams.refuse_unread(start.stream, turn);
                }
                return Err(*code);
            }
        }
        self.decoder.tidy();
        Ok(())
    }

    /// Section 6.5.2.
    fn on_settings(&mut self, settings: &[[u8; 6]], turn: &mut Turn) -> Result<(), Code> {
        let streams = &mut self.streams;
        streams.flood.charge(1 + settings.len() as u32, turn.now)?;
        for &[high, low, value @ ..] in settings {
            match (u16::from_be_bytes([high, low]), u32::from_be_bytes(value)) {
                (setting::HEADER_TABLE_SIZE, size) => streams.encoder.limit(size as usize),
                (setting::ENABLE_PUSH | setting::NO_RFC7540_PRIORITIES, 2..) => return Err(Code::Protocol),
                (setting::INITIAL_WINDOW_SIZE, size) => {
                    streams.sender.set_initial_window(size, streams.pending.windows())?;
                }
                (setting::MAX_FRAME_SIZE, size) if !(MAX_PAYLOAD..1 << 24).contains(&(size as usize)) => {
                    return Err(Code::Protocol);
                }
                _ => {}
            }
        }
        frame::put(turn.out.buffer(), kind::SETTINGS, flag::ACK, 0, &[]);
        Ok(())
    }
}

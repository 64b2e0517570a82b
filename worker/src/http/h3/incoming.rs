//! Gathers a request from the frames of its stream (RFC 9114, section 4.1).

use std::time::Instant;

use super::frame::{self, Piece, Reader};
use super::{Code, End, Fault};
use crate::limits::MAX_CODED_HEAD;

pub struct Incoming {
    pub opened: Instant,
    /// Still encoded.
    pub head: Vec<u8>,
    pub trailers: Option<Vec<u8>>,
    /// As the frames so far have stated it. The body itself is discarded.
    pub body_length: u64,
    /// If its answer waits for the disk, what had followed its last bytes.
    pub cold: Option<End>,
    frames: Reader,
    stage: Stage,
    /// Whether the current frame is a HEADERS.
    in_section: bool,
}

/// How far the head has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Awaited,
    Begun,
    Whole,
}

impl Incoming {
    /// `head` is a buffer to reuse.
    pub fn new(opened: Instant, mut head: Vec<u8>) -> Self {
        head.clear();
        let (frames, stage) = (Reader::default(), Stage::Awaited);
        Self { opened, head, trailers: None, body_length: 0, cold: None, frames, stage, in_section: false }
    }

    /// Adds to `waste` for each frame that is no part of the request.
    pub fn receive(&mut self, mut input: &[u8], waste: &mut u32) -> Result<(), Fault> {
        while let Some(piece) = self.frames.next(&mut input) {
            match piece {
                Piece::Start { kind, length } => self.start(kind, length, waste)?,
                Piece::Payload(payload) if self.in_section => {
                    self.trailers.as_mut().unwrap_or(&mut self.head).extend_from_slice(payload);
                }
                Piece::Payload(_) => {}
            }
            if self.stage == Stage::Begun && self.frames.is_between_frames() {
                self.stage = Stage::Whole;
            }
        }
        Ok(())
    }

    /// Checks that the stream may end here.
    pub fn finish(&self) -> Result<(), Fault> {
        if !self.frames.is_between_frames() {
            return Err(Fault::Connection(Code::FrameError));
        }
        if self.has_head() { Ok(()) } else { Err(Fault::Stream(Code::RequestIncomplete)) }
    }

    pub fn has_head(&self) -> bool {
        self.stage == Stage::Whole
    }

    /// The memory that it holds.
    pub fn size(&self) -> usize {
        self.head.capacity() + self.trailers.as_ref().map_or(0, Vec::capacity)
    }

    fn start(&mut self, kind: u64, length: u64, waste: &mut u32) -> Result<(), Fault> {
        const UNEXPECTED: Fault = Fault::Connection(Code::FrameUnexpected);
        self.in_section = kind == frame::HEADERS;
        match kind {
            frame::HEADERS | frame::DATA if self.trailers.is_some() => return Err(UNEXPECTED),
            frame::HEADERS if length > MAX_CODED_HEAD as u64 => return Err(Fault::TooLarge),
            frame::HEADERS if self.has_head() => self.trailers = Some(Vec::new()),
            frame::HEADERS => self.stage = Stage::Begun,
            frame::DATA if !self.has_head() => return Err(UNEXPECTED),
            frame::DATA if length > 0 => self.body_length = self.body_length.saturating_add(length),
            frame::CANCEL_PUSH
            | frame::SETTINGS
            | frame::GOAWAY
            | frame::MAX_PUSH_ID
            | frame::PRIORITY_UPDATE
            | frame::PUSH_PRIORITY_UPDATE => {
                return Err(UNEXPECTED);
            }
            _ if frame::is_forbidden(kind) => return Err(UNEXPECTED),
            _ => frame::charge(waste, length),
        }
        Ok(())
    }
}

//! The client's one-way streams: control, and QPACK's two (RFC 9114, section 6.2; RFC 9204, section 4.2).

use super::frame::{self, Integer, Piece, Reader};
use super::{Code, End};
use crate::http::priority::Priority;

const CONTROL: u64 = 0x00;
const PUSH: u64 = 0x01;
const ENCODER: u64 = 0x02;
const DECODER: u64 = 0x03;

/// A setting that means nothing, which keeps clients able to ignore those that they do not know (section 7.2.4.1).
const RESERVED_SETTING: u64 = 0x21;

/// Bounds what we remember to notice a setting that is given twice. Clients send about six.
const MAX_SETTINGS: usize = 64;

/// A PRIORITY_UPDATE is gathered before it is read. Clients send about ten bytes, and a longer one is ignored.
const MAX_PRIORITY_UPDATE: u64 = 1024;

/// What opens our own control stream. With no QPACK setting, the client gets no dynamic table.
///
/// It names no limit for heads: a client that knew it would fail the request itself, and never show our 431.
pub fn greeting() -> Vec<u8> {
    let mut greeting = vec![CONTROL as u8];
    frame::put_integers(&mut greeting, frame::SETTINGS, &[RESERVED_SETTING, 0]);
    greeting
}

#[derive(Default)]
pub struct OneWayStreams {
    /// The transport allows only a few at a time.
    open: Vec<(u64, Stream)>,
    /// Of the PRIORITY_UPDATE frames, for the caller to collect. A value that cannot be read gives no priority.
    pub priority_updates: Vec<(u64, Option<Priority>)>,
}

enum Stream {
    /// Its first integer tells its kind.
    New(Integer),
    Control(Control),
    Encoder,
    /// Whether it is in the middle of a stream's number.
    Decoder(bool),
}

/// What became of a stream that broke no rule.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Fine,
    /// It is of a kind that we do not know, or ended before it told its kind.
    Unwanted,
}

impl OneWayStreams {
    /// Adds to `waste` for whatever it reads: nothing here fetches anything.
    pub fn receive(&mut self, id: u64, mut input: &[u8], end: End, waste: &mut u32) -> Result<Verdict, Code> {
        let mut stream = match self.open.iter().position(|&(open, _)| open == id) {
            Some(position) => self.open.swap_remove(position).1,
            None => Stream::New(Integer::default()),
        };
        if let Stream::New(kind) = &mut stream {
            stream = match kind.read(&mut input) {
                Some(CONTROL) => self.only(Stream::Control(Control::default()))?,
                Some(ENCODER) => self.only(Stream::Encoder)?,
                Some(DECODER) => self.only(Stream::Decoder(false))?,
                Some(PUSH) => return Err(Code::StreamCreationError),
                None if end == End::Open => stream,
                _ => return Ok(Verdict::Unwanted),
            };
        }
        match &mut stream {
            Stream::New(_) => {}
            Stream::Control(control) => control.receive(input, waste, &mut self.priority_updates)?,
            Stream::Encoder => receive_encoder(input)?,
            Stream::Decoder(in_number) => receive_decoder(input, in_number)?,
        }
        if matches!(stream, Stream::Encoder | Stream::Decoder(_)) {
            *waste = waste.saturating_add(input.len().try_into().unwrap_or(u32::MAX));
        }
        self.open.push((id, stream));
        if end == End::Open { Ok(Verdict::Fine) } else { Err(Code::ClosedCriticalStream) }
    }

    fn only(&self, new: Stream) -> Result<Stream, Code> {
        let is_second =
            self.open.iter().any(|(_, open)| std::mem::discriminant(open) == std::mem::discriminant(&new));
        if is_second { Err(Code::StreamCreationError) } else { Ok(new) }
    }
}

/// The one instruction that fits a table of no capacity sets its capacity to none.
fn receive_encoder(input: &[u8]) -> Result<(), Code> {
    if input.iter().all(|&instruction| instruction == 0b0010_0000) {
        Ok(())
    } else {
        Err(Code::EncoderStreamError)
    }
}

/// We insert nothing, so there is nothing to acknowledge: a client can only cancel streams.
fn receive_decoder(input: &[u8], in_number: &mut bool) -> Result<(), Code> {
    for &byte in input {
        *in_number = match byte {
            _ if *in_number => byte >= 0x80,
            0b0100_0000..=0b0111_1111 => byte == 0b0111_1111,
            _ => return Err(Code::DecoderStreamError),
        };
    }
    Ok(())
}

/// Except for PRIORITY_UPDATE, every frame that we understand here is a list of integers, and is checked as they arrive.
#[derive(Default)]
struct Control {
    frames: Reader,
    /// Of the current frame. There is none before SETTINGS.
    kind: Option<u64>,
    integer: Integer,
    /// Integers read from the current frame.
    count: usize,
    settings: Vec<u64>,
    max_push_id: u64,
    last_goaway: Option<u64>,
    /// The payload so far of the current frame, if it is a PRIORITY_UPDATE.
    update: Option<Vec<u8>>,
}

impl Control {
    fn receive(
        &mut self,
        mut input: &[u8],
        waste: &mut u32,
        updates: &mut Vec<(u64, Option<Priority>)>,
    ) -> Result<(), Code> {
        while let Some(piece) = self.frames.next(&mut input) {
            match piece {
                Piece::Start { kind, length } => {
                    self.start(kind)?;
                    frame::charge(waste, length);
                    self.update =
                        (kind == frame::PRIORITY_UPDATE && length <= MAX_PRIORITY_UPDATE).then(Vec::new);
                }
                Piece::Payload(mut payload) if self.is_understood() => {
                    while let Some(value) = self.integer.read(&mut payload) {
                        self.value(value)?;
                        self.count += 1;
                    }
                }
                Piece::Payload(payload) => self.update.iter_mut().for_each(|update| update.extend(payload)),
            }
            if let Some(update) = self.update.take_if(|_| self.frames.is_between_frames()) {
                let mut value = &update[..];
                let stream = Integer::default().read(&mut value).ok_or(Code::FrameError)?;
                updates.push((stream, Priority::parse(value)));
            }
            let is_whole = if self.kind == Some(frame::SETTINGS) {
                self.count.is_multiple_of(2)
            } else {
                self.count == 1
            };
            if self.frames.is_between_frames()
                && self.is_understood()
                && (!is_whole || self.integer.is_partial())
            {
                return Err(Code::FrameError);
            }
        }
        Ok(())
    }

    fn start(&mut self, kind: u64) -> Result<(), Code> {
        self.count = 0;
        match (self.kind.replace(kind), kind) {
            (None, frame::SETTINGS) => Ok(()),
            (None, _) => Err(Code::MissingSettings),
            (_, frame::DATA | frame::HEADERS | frame::SETTINGS) => Err(Code::FrameUnexpected),
            // It names a push that we never promised.
            (_, frame::PUSH_PRIORITY_UPDATE) => Err(Code::IdError),
            _ if frame::is_forbidden(kind) => Err(Code::FrameUnexpected),
            _ => Ok(()),
        }
    }

    fn is_understood(&self) -> bool {
        matches!(self.kind, Some(frame::SETTINGS | frame::GOAWAY | frame::MAX_PUSH_ID | frame::CANCEL_PUSH))
    }

    fn value(&mut self, value: u64) -> Result<(), Code> {
        match self.kind {
            // No setting's value changes what we send.
            Some(frame::SETTINGS) if self.count % 2 == 1 => {}
            // These belong to HTTP/2.
            Some(frame::SETTINGS) if matches!(value, 0x00 | 0x02..=0x05) => return Err(Code::SettingsError),
            Some(frame::SETTINGS) if self.settings.contains(&value) => return Err(Code::SettingsError),
            Some(frame::SETTINGS) if self.settings.len() == MAX_SETTINGS => return Err(Code::ExcessiveLoad),
            Some(frame::SETTINGS) => self.settings.push(value),
            _ if self.count > 0 => return Err(Code::FrameError),
            Some(frame::GOAWAY) if self.last_goaway.is_none_or(|last| value <= last) => {
                self.last_goaway = Some(value)
            }
            Some(frame::MAX_PUSH_ID) if value >= self.max_push_id => self.max_push_id = value,
            // A limit that moves the wrong way, or the cancelling of a push that we never promised.
            _ => return Err(Code::IdError),
        }
        Ok(())
    }
}

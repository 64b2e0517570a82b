//! A connection whose client and transport are played by the test.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use shared::fields::put_integer;

use crate::http::h3::frame::{self, Integer, Piece, Reader};
use crate::http::h3::qpack::Decoder;
use crate::http::h3::{CONTROL_STREAM, Code, Connection, Context, End, Refusal, Scratch, Transport};
use crate::http::testing::PEER;
use crate::limits::MIN_STEP;
use crate::{Content, Dummy, Handler, Service, Settings};

pub const CLIENT_CONTROL: u64 = 2;

pub const GET: [(&str, &str); 4] =
    [(":method", "GET"), (":scheme", "https"), (":authority", "a.test"), (":path", "/")];

pub struct Harness {
    pub wire: Wire,
    pub now: Instant,
    /// The code that the server closed the connection with.
    pub closed: Option<Code>,
    connection: Connection,
    handler: Handler,
    scratch: Scratch,
    next_stream: u64,
}

/// What the server has done to each stream.
pub struct Wire {
    pub streams: BTreeMap<u64, Stream>,
    /// The bytes that flow control still allows.
    pub credit: usize,
    pub pings: usize,
}

#[derive(Default, Debug, PartialEq)]
pub struct Stream {
    pub bytes: Vec<u8>,
    pub is_finished: bool,
    pub reset: Option<Code>,
    pub stopped: Option<Code>,
    is_acknowledged: bool,
}

impl Harness {
    pub fn new() -> Self {
        Self::with(Settings::default())
    }

    /// The client has not yet sent anything, not even its settings.
    pub fn with(settings: Settings) -> Self {
        let now = Instant::now();
        let service = Box::leak(Box::new(Service::new(Content::Dummy(Dummy::Hello), settings)));
        Self {
            wire: Wire::new(usize::MAX),
            now,
            closed: None,
            connection: Connection::new(now),
            handler: Handler::new(service, Box::leak(Box::default()), now),
            scratch: Scratch::default(),
            next_stream: 0,
        }
    }

    /// Opens the next request stream with these bytes.
    pub fn open(&mut self, bytes: &[u8], end: End) -> u64 {
        let stream = self.next_stream;
        self.next_stream += 4;
        self.send(stream, bytes, end);
        stream
    }

    pub fn get(&mut self) -> u64 {
        self.open(&head(&[]), End::Finished)
    }

    /// Like QUIC, it delivers nothing on a stream that the server has stopped.
    pub fn send(&mut self, stream: u64, bytes: &[u8], end: End) {
        if self.wire.streams.entry(stream).or_default().stopped.is_none() {
            self.turn(|connection, context| connection.receive(stream, bytes, end, context));
        }
    }

    pub fn cancel(&mut self, stream: u64) {
        self.turn(|connection, context| connection.cancel(stream, context));
    }

    pub fn drain(&mut self) {
        self.turn(|connection, context| {
            connection.drain(context);
            Ok(())
        });
    }

    pub fn grant(&mut self, credit: usize) {
        self.wire.credit = credit;
        self.connection.unblock();
        self.turn(|_, _| Ok(()));
    }

    pub fn transmit(&mut self, bytes: usize) {
        self.connection.sent(bytes, self.now);
    }

    /// Acknowledges every stream that the server has ended.
    pub fn acknowledge(&mut self) {
        for stream in self.wire.streams.values_mut() {
            stream.is_acknowledged = stream.is_finished || stream.reset.is_some();
        }
        self.turn(|_, _| Ok(()));
    }

    /// Lets time pass. As in the loop, the server gets a turn only when it has asked for one.
    pub fn wait(&mut self, milliseconds: u64) {
        let until = self.now + Duration::from_millis(milliseconds);
        while self.closed.is_none()
            && let Some(deadline) = self.connection.deadline(self.handler.settings())
            && deadline <= until
        {
            assert!(deadline > self.now, "the loop would spin");
            self.now = deadline;
            self.turn(|_, _| Ok(()));
        }
        self.now = until;
    }

    /// Of a response that is complete.
    pub fn status(&self, stream: u64) -> Option<u16> {
        let stream = &self.wire.streams[&stream];
        let frames = frames(&stream.bytes);
        let (_, section) =
            frames.first().filter(|&&(kind, _)| kind == frame::HEADERS && stream.is_finished)?;
        let mut decoder = Decoder::default();
        let (_, status) = decoder.decode(section).unwrap().next().filter(|(name, _)| name == b":status")?;
        str::from_utf8(status).unwrap().parse().ok()
    }

    pub fn reset(&self, stream: u64) -> Option<Code> {
        self.wire.streams[&stream].reset
    }

    pub fn goaways(&self) -> Vec<u64> {
        let frames = frames(&self.wire.streams[&CONTROL_STREAM].bytes[1..]);
        let goaways = frames.iter().filter(|(kind, _)| *kind == frame::GOAWAY);
        goaways.map(|(_, payload)| Integer::default().read(&mut &payload[..]).unwrap()).collect()
    }

    fn turn(&mut self, event: impl FnOnce(&mut Connection, &mut Context<'_, &mut Wire>) -> Result<(), Code>) {
        let Self { wire, now, closed: closed @ None, connection, handler, scratch, .. } = self else {
            return;
        };
        let mut context = Context { transport: wire, now: *now, peer: PEER, handler, scratch };
        *closed = event(connection, &mut context).and_then(|()| connection.advance(&mut context)).err();
        while closed.is_none() && connection.refill(MIN_STEP, *now, context.handler, &mut context.transport) {
        }
    }
}

impl Wire {
    pub fn new(credit: usize) -> Self {
        Self { streams: BTreeMap::new(), credit, pings: 0 }
    }
}

impl Transport for &mut Wire {
    fn write(&mut self, stream: u64, chunks: &mut [Bytes]) -> Result<(), Refusal> {
        let stream = self.streams.entry(stream).or_default();
        assert!(!stream.is_finished && stream.reset.is_none(), "a write after the end");
        if self.credit == 0 {
            return Err(Refusal::Blocked);
        }
        for chunk in chunks {
            let taken = chunk.len().min(self.credit);
            stream.bytes.extend(&chunk[..taken]);
            chunk.advance(taken);
            self.credit -= taken;
        }
        Ok(())
    }

    fn finish(&mut self, stream: u64) {
        self.streams.entry(stream).or_default().is_finished = true;
    }

    fn reset(&mut self, stream: u64, code: Code) {
        assert_eq!(stream % 4, 0, "only a request has a side of ours to reset");
        self.streams.entry(stream).or_default().reset.get_or_insert(code);
    }

    fn stop(&mut self, stream: u64, code: Code) {
        self.streams.entry(stream).or_default().stopped.get_or_insert(code);
    }

    fn open_requests(&mut self) -> usize {
        self.streams.iter().filter(|&(id, stream)| id % 4 == 0 && !stream.is_acknowledged).count()
    }

    fn round_trip(&self) -> Duration {
        Duration::from_millis(50)
    }

    fn ping(&mut self) {
        self.pings += 1;
    }
}

pub fn frame(kind: u64, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame::put_start(&mut bytes, kind, payload.len());
    [&bytes, payload].concat()
}

pub fn frames(mut bytes: &[u8]) -> Vec<(u64, Vec<u8>)> {
    let (mut reader, mut frames) = (Reader::default(), Vec::<(u64, Vec<u8>)>::new());
    while let Some(piece) = reader.next(&mut bytes) {
        match piece {
            Piece::Start { kind, .. } => frames.push((kind, Vec::new())),
            Piece::Payload(payload) => frames.last_mut().unwrap().1.extend(payload),
        }
    }
    frames
}

/// A HEADERS frame with exactly these fields.
pub fn headers(fields: &[(&str, &str)]) -> Vec<u8> {
    let mut section = vec![0, 0];
    for (name, value) in fields {
        put_integer(&mut section, 0x20, 3, name.len() as u64);
        section.extend(name.bytes());
        put_integer(&mut section, 0, 7, value.len() as u64);
        section.extend(value.bytes());
    }
    frame(frame::HEADERS, &section)
}

/// The head of a GET, with more fields.
pub fn head(more: &[(&str, &str)]) -> Vec<u8> {
    headers(&[&GET, more].concat())
}

pub fn data(length: usize) -> Vec<u8> {
    frame(frame::DATA, &vec![b'x'; length])
}

//! A client that writes frames by hand, plays the event loop's part, and reports what the server says.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use Event::*;
use shared::fields::put_integer;

use crate::http::h2::Connection;
pub use crate::http::h2::frame::flag::{ACK, END_HEADERS, END_STREAM, PADDED};
pub use crate::http::h2::frame::{Code, kind::*, setting::*};
use crate::http::testing::{self, PEER};
use crate::{Counters, Handler, Output, Service, Settings};

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// The length of `/small`.
pub const SMALL: usize = 13;

/// The body of `/large`.
pub fn large() -> &'static [u8] {
    static LARGE: LazyLock<Vec<u8>> = LazyLock::new(|| (0..3_000_000).map(|n| (n % 251) as u8).collect());
    &LARGE
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    TableEmptied,
    Status(u32, u16),
    Data(u32, usize),
    End(u32),
    Reset(u32, Code),
    OurSettings,
    SettingsAck,
    Ping([u8; 8]),
    PingAck,
    GoAway(u32, Code),
    WindowUpdate(u32, u32),
}

pub struct Client {
    pub connection: Connection,
    handler: Handler,
    output: Output,
    unread: Vec<u8>,
    bodies: HashMap<u32, Vec<u8>>,
    ended: HashSet<u32>,
}

impl Client {
    /// One that has exchanged settings.
    pub fn new() -> Self {
        Self::silent().greet()
    }

    pub fn with_open_windows() -> Self {
        let mut client = Self::new();
        client.send(&[setting(INITIAL_WINDOW_SIZE, 1 << 30), window_update(0, 1 << 30)].concat());
        client
    }

    pub fn with_settings(change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Settings::default();
        change(&mut settings);
        Self::connect(service(settings)).greet()
    }

    /// One that has sent nothing.
    pub fn silent() -> Self {
        static SERVICE: LazyLock<&Service> = LazyLock::new(|| service(Settings::default()));
        Self::connect(&SERVICE)
    }

    /// Sends `input`, and reads until the server has no more to say.
    pub fn send(&mut self, input: &[u8]) -> Vec<Event> {
        self.unread.extend(input);
        let mut events = Vec::new();
        loop {
            let unread = std::mem::take(&mut self.unread);
            self.unread = unread[self.offer(&unread)..].to_vec();
            if self.output.is_empty() {
                assert!(!self.connection.wants_transmit());
                return events;
            }
            events.extend(self.flush());
        }
    }

    /// Gives the connection one turn, and reads nothing.
    pub fn offer(&mut self, input: &[u8]) -> usize {
        let used = self.connection.receive(input, &PEER, &mut self.handler, &mut self.output);
        // The loop takes unused input beside a full output to mean that it must not read on.
        assert!(used > 0 || !self.output.is_full());
        self.connection.transmit(&mut self.handler, &mut self.output);
        used
    }

    /// Drops what has been queued, without allocating, and says how much that was.
    pub fn skip(&mut self) -> usize {
        let length = self.output.len();
        self.output.clear();
        length
    }

    pub fn wait(&mut self, seconds: u64) -> Vec<Event> {
        let end = self.handler.now() + Duration::from_secs(seconds);
        while let Some(due) = self.connection.deadline(self.handler.settings()).filter(|&due| due <= end) {
            self.handler.set_now(due);
            self.connection.expire(&PEER, &mut self.handler, &mut self.output);
        }
        self.handler.set_now(end);
        self.flush()
    }

    pub fn drain(&mut self) -> Vec<Event> {
        self.connection.drain(self.handler.now(), &mut self.output);
        self.flush()
    }

    pub fn body(&self, stream: u32) -> &[u8] {
        &self.bodies[&stream]
    }

    /// Reads what has been queued, which must be whole frames and of a bounded size.
    pub fn flush(&mut self) -> Vec<Event> {
        let bytes = testing::flush(&mut self.output);
        assert!(bytes.len() < 600_000);
        let (mut rest, mut events) = (bytes.as_slice(), Vec::new());
        while !rest.is_empty() {
            let (header, payload);
            (header, rest) = rest.split_at(9);
            (payload, rest) = rest.split_at(number(&header[..3]) as usize);
            assert!(payload.len() <= 16_384);
            self.read_frame(header[3], header[4], number(&header[5..]), payload, &mut events);
        }
        events
    }

    fn read_frame(&mut self, kind: u8, flags: u8, stream: u32, mut payload: &[u8], events: &mut Vec<Event>) {
        if let (HEADERS, [0x20, rest @ ..]) = (kind, payload) {
            events.push(TableEmptied);
            payload = rest;
        }
        events.push(match (kind, flags) {
            (HEADERS, _) => Status(stream, status(payload)),
            (DATA, _) => {
                self.bodies.entry(stream).or_default().extend(payload);
                Data(stream, payload.len())
            }
            (RST_STREAM, 0) => Reset(stream, code(payload)),
            (SETTINGS, 0) => OurSettings,
            (SETTINGS, ACK) => SettingsAck,
            (PING, 0) => Ping(payload.try_into().unwrap()),
            (PING, ACK) => PingAck,
            (GOAWAY, 0) => GoAway(number(&payload[..4]), code(&payload[4..])),
            (WINDOW_UPDATE, 0) => WindowUpdate(stream, number(payload)),
            _ => panic!("a frame of kind {kind} with flags {flags}"),
        });
        if let HEADERS | DATA = kind {
            assert!(!self.ended.contains(&stream), "a frame after the end of stream {stream}");
            events.extend((flags & END_STREAM != 0).then_some(End(stream)));
        }
        if let Some(End(_) | Reset(..)) = events.last() {
            self.ended.insert(stream);
        }
    }

    fn connect(service: &'static Service) -> Self {
        static COUNTERS: LazyLock<Counters> = LazyLock::new(Counters::default);
        let (handler, mut output) = (Handler::new(service, &COUNTERS, Instant::now()), Output::default());
        let connection = Connection::new(handler.now(), &mut output);
        let (unread, bodies, ended) = Default::default();
        let mut client = Self { connection, handler, output, unread, bodies, ended };
        assert_eq!(client.flush(), [OurSettings]);
        client
    }

    fn greet(mut self) -> Self {
        let greeting = [PREFACE, &frame(SETTINGS, 0, 0, b""), &frame(SETTINGS, ACK, 0, b"")].concat();
        assert_eq!(self.send(&greeting), [SettingsAck]);
        self
    }
}

impl Event {
    pub fn data(&self) -> Option<(u32, usize)> {
        if let Data(stream, length) = *self { Some((stream, length)) } else { None }
    }
}

pub fn request<'a>(method: &'a str, path: &'a str) -> [(&'a str, &'a str); 4] {
    [(":method", method), (":scheme", "https"), (":authority", "a.test"), (":path", path)]
}

pub fn get(stream: u32, path: &str) -> Vec<u8> {
    headers(stream, END_STREAM, &request("GET", path))
}

/// A field block of plain literals, in as many frames as it takes.
pub fn headers(stream: u32, flags: u8, fields: &[(&str, &str)]) -> Vec<u8> {
    let mut out = vec![0; 9];
    for (name, value) in fields {
        out.push(0);
        for text in [name, value] {
            put_integer(&mut out, 0, 7, text.len() as u64);
            out.extend(text.as_bytes());
        }
    }
    crate::http::h2::frame::finish_headers(&mut out, 0, stream, flags == END_STREAM);
    out
}

pub fn setting(setting: u16, value: u32) -> Vec<u8> {
    frame(SETTINGS, 0, 0, &[&setting.to_be_bytes()[..], &value.to_be_bytes()].concat())
}

pub fn window_update(stream: u32, increment: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &increment.to_be_bytes())
}

pub fn priority_update(stream: u32, value: &str) -> Vec<u8> {
    frame(PRIORITY_UPDATE, 0, 0, &[&stream.to_be_bytes(), value.as_bytes()].concat())
}

pub fn cancel(stream: u32) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &[0, 0, 0, 8])
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn service(settings: Settings) -> &'static Service {
    testing::service(&[("/small", &[b's'; SMALL]), ("/large", large())], settings)
}

fn status(block: &[u8]) -> u16 {
    match block {
        [0x88, ..] => 200,
        [0x8d, ..] => 404,
        [0x08, 3, digits @ ..] => str::from_utf8(&digits[..3]).unwrap().parse().unwrap(),
        _ => panic!("no status in {block:x?}"),
    }
}

fn code(bytes: &[u8]) -> Code {
    use Code::*;
    let codes = [
        NoError,
        Protocol,
        Internal,
        FlowControl,
        StreamClosed,
        FrameSize,
        RefusedStream,
        Cancel,
        Compression,
        EnhanceYourCalm,
    ];
    codes.into_iter().find(|&code| code as u32 == number(bytes)).unwrap()
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
}

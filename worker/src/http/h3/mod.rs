//! HTTP/3 (RFC 9114) over any [`Transport`]: stream bytes and the time go in, and writes come out.
//!
//! Neither direction uses QPACK's dynamic table, so no stream ever waits for another.

mod connection;
mod control;
mod dispatch;
mod frame;
mod incoming;
mod outgoing;
mod qpack;
mod table;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use bytes::Bytes;

pub use self::connection::Connection;
use crate::http::handler::Handler;
use crate::http::request::Peer;

/// The first one-way stream that a server opens. The transport opens it before it makes a [`Connection`].
pub const CONTROL_STREAM: u64 = 3;

/// What HTTP/3 needs of QUIC. Streams go by their QUIC numbers.
pub trait Transport {
    /// Takes as much from the front of `chunks` as flow control allows, and at least one byte.
    fn write(&mut self, stream: u64, chunks: &mut [Bytes]) -> Result<(), Refusal>;

    /// Ends our side of a stream after what has been written.
    fn finish(&mut self, stream: u64);

    /// Abandons our side of a stream.
    fn reset(&mut self, stream: u64, code: Code);

    /// Asks the client to abandon its side. Nothing more is delivered from the stream.
    fn stop(&mut self, stream: u64, code: Code);

    /// The request streams on which the client has not yet acknowledged the end of our side.
    fn open_requests(&mut self) -> usize;

    fn round_trip(&self) -> Duration;

    /// Keeps the client from taking a silent connection for dead.
    fn ping(&mut self);
}

/// Everything outside a connection that one of its turns may use.
pub struct Context<'a, T> {
    pub transport: T,
    pub now: Instant,
    pub peer: Peer,
    pub handler: &'a mut Handler,
    pub scratch: &'a mut Scratch,
}

/// Buffers that a thread lends to each of its connections in turn.
#[derive(Default)]
pub struct Scratch {
    decoder: qpack::Decoder,
    /// For the encoded head of the next request.
    request: Vec<u8>,
    /// For the encoded head of a response.
    response: Vec<u8>,
}

/// What follows the bytes that a stream has just delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Open,
    Finished,
    Reset,
}

/// Why a write took nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// [`Connection::unblock`] is called when that may have changed.
    Blocked,
    /// The client wants no more, and [`Connection::cancel`] is called for that.
    Stopped,
}

/// Why a stream or a connection ends (RFC 9114, section 8.1; RFC 9204, section 6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    NoError = 0x100,
    GeneralProtocolError = 0x101,
    InternalError = 0x102,
    StreamCreationError = 0x103,
    ClosedCriticalStream = 0x104,
    FrameUnexpected = 0x105,
    FrameError = 0x106,
    ExcessiveLoad = 0x107,
    IdError = 0x108,
    SettingsError = 0x109,
    MissingSettings = 0x10a,
    RequestRejected = 0x10b,
    RequestCancelled = 0x10c,
    RequestIncomplete = 0x10d,
    MessageError = 0x10e,
    DecompressionFailed = 0x200,
    EncoderStreamError = 0x201,
    DecoderStreamError = 0x202,
}

/// What is wrong with a request, and how far the harm reaches.
#[derive(Debug, PartialEq, Eq)]
enum Fault {
    /// Its head or trailers are too large even to decode, and it gets a 431.
    TooLarge,
    Stream(Code),
    Connection(Code),
}

//! Joins one QUIC connection to HTTP/3.

use std::mem;
use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn_proto::{Dir, Event, ReadError, StreamEvent, StreamId, VarInt, WriteError};

use super::config::CONNECTION_WINDOW;
use super::congestion;
use super::udp::Sender;
use crate::http::h3::{self, Code, End, Refusal};
use crate::http::handler::Handler;
use crate::http::request::{Kind, Peer};
use crate::limits::step;
use crate::pressure::Activity;

/// The packets that one connection may send in a turn.
const PACKETS_PER_TURN: usize = 256;

/// What quinn and rustls hold for any connection.
const STATE: usize = 32 << 10;

pub struct Connection {
    pub quic: quinn_proto::Connection,
    /// From the client's hello, which may bring requests with it, until either side closes.
    http: Option<h3::Connection>,
    listener: u16,
    was_established: bool,
    is_draining: bool,
    /// Pages have been read for it since its last turn.
    pub is_woken: bool,
    /// The bytes of the packets that have come since its last turn.
    pub arrived: usize,
    /// Those that came with data of a stream, or in the handshake, less what was read. quinn does not tell how much
    /// it holds out of order, but it is no more.
    unread: usize,
}

/// What a connection has left to send after its turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backlog {
    None,
    /// It waits for acknowledgements, or for the pacer.
    Congested,
    Ready,
}

/// Buffers that a thread lends to each of its connections in turn.
#[derive(Default)]
pub struct Scratch {
    input: Vec<u8>,
    /// How much the streams have given in this turn, if any had news.
    read: Option<usize>,
    http: h3::Scratch,
}

impl Connection {
    pub fn new(quic: quinn_proto::Connection, listener: u16) -> Self {
        Self {
            quic,
            http: None,
            listener,
            was_established: false,
            is_draining: false,
            is_woken: false,
            arrived: 0,
            unread: 0,
        }
    }

    pub fn was_established(&self) -> bool {
        self.was_established
    }

    pub fn is_leaving(&self) -> bool {
        self.is_draining || self.quic.is_closed()
    }

    /// With the time of its last progress, once it has begun to speak HTTP.
    pub fn activity(&self) -> Option<(Activity, Instant)> {
        self.http.as_ref().map(h3::Connection::activity)
    }

    pub fn is_idle(&self) -> bool {
        self.was_established && self.http.as_ref().is_some_and(|http| http.idle_since().is_some())
    }

    /// At least the bytes that it has on the heap. quinn keeps a whole packet for a part of it.
    pub fn held(&self) -> usize {
        STATE + self.unread * 5 / 2 + self.http.as_ref().map_or(0, h3::Connection::held)
    }

    /// Takes effect at the next `serve`, or when the handshake ends.
    pub fn drain(&mut self) {
        self.is_draining = true;
    }

    /// Reads what has arrived, answers it, and acts on the timers that are due.
    pub fn serve(&mut self, now: Instant, handler: &mut Handler, scratch: &mut Scratch) {
        self.quic.handle_timeout(now);
        scratch.read = (!self.was_established).then_some(0);
        let outcome = self.try_serve(now, handler, scratch);
        let arrived = mem::take(&mut self.arrived);
        if let Some(read) = scratch.read {
            self.unread = (self.unread + arrived).saturating_sub(read).min(CONNECTION_WINDOW as usize);
        }
        match outcome {
            _ if handler.pager.take_fault() => self.close(Code::InternalError, now),
            Err(code) => self.close(code, now),
            Ok(()) => {}
        }
    }

    /// Closes it if quinn may hold bytes of one of these releases, which cannot be taken back. True if it did.
    pub fn close_if_sending(&mut self, revoked: &[u64], now: Instant) -> bool {
        let is_tainted =
            self.http.as_ref().is_some_and(|http| revoked.iter().any(|&it| http.has_sent_from(it)))
                && h3::Transport::open_requests(&mut Streams(&mut self.quic)) > 0;
        if is_tainted {
            self.close(Code::InternalError, now);
        }
        is_tainted
    }

    /// Tells the client, once, that the connection is over.
    pub fn cancel(&mut self, now: Instant, sender: &mut Sender) {
        self.close(Code::RequestCancelled, now);
        self.transmit(now, sender, None);
    }

    fn close(&mut self, code: Code, now: Instant) {
        self.http = None;
        self.quic.close(now, error_code(code), Bytes::new());
    }

    /// Without a `handler` it sends only what quinn holds already.
    pub fn transmit(&mut self, now: Instant, sender: &mut Sender, handler: Option<&Handler>) -> Backlog {
        let (mut packets, mut was_refilled) = (0, false);
        while packets < PACKETS_PER_TURN && sender.paused_until().is_none() {
            let segments = sender.max_segments(self.listener);
            let transmit =
                match congestion::had_data(|| self.quic.poll_transmit(now, segments, sender.buffer())) {
                    _ if handler.is_some_and(|it| it.pager.take_fault()) => {
                        self.close(Code::InternalError, now);
                        continue;
                    }
                    (Some(transmit), _) => transmit,
                    // If a refill does not leave either, the client's address has yet to be validated.
                    (None, false)
                        if !mem::replace(&mut was_refilled, true)
                            && handler.is_some_and(|it| self.refill(now, it)) =>
                    {
                        continue;
                    }
                    (None, false) => return Backlog::None,
                    (None, true) => return Backlog::Congested,
                };
            was_refilled = false;
            packets += transmit.segment_size.map_or(1, |segment| transmit.size.div_ceil(segment));
            if let Some(http) = &mut self.http {
                http.sent(transmit.size, now);
            }
            sender.send(self.listener, transmit, now);
        }
        Backlog::Ready
    }

    pub fn deadline(&mut self, handler: &Handler) -> Option<Instant> {
        let http = self.http.as_ref().and_then(|http| http.deadline(handler.settings()));
        self.quic.poll_timeout().into_iter().chain(http).min()
    }

    /// quinn gets the next step only once it has sent the last, so the choice of response is made late.
    fn refill(&mut self, now: Instant, handler: &Handler) -> bool {
        let step = step(self.quic.congestion_state().window(), self.quic.rtt());
        self.http.as_mut().is_some_and(|http| http.refill(step, now, handler, &mut Streams(&mut self.quic)))
    }

    fn try_serve(&mut self, now: Instant, handler: &mut Handler, scratch: &mut Scratch) -> Result<(), Code> {
        let peer = Peer { address: self.quic.remote_address(), kind: Kind::Tls };
        let transport = Streams(&mut self.quic);
        let mut context = h3::Context { transport, now, peer, handler, scratch: &mut scratch.http };
        while let Some(event) = context.transport.0.poll() {
            match (event, &mut self.http) {
                (Event::Connected, _) => {
                    self.was_established = true;
                    context.handler.counters().connections_opened.add(1);
                }
                (Event::HandshakeDataReady, None) if !context.transport.0.is_closed() => {
                    context.transport.open_control()?;
                    self.http = Some(h3::Connection::new(now));
                }
                (Event::ConnectionLost { .. }, _) => self.http = None,
                (Event::Stream(event), Some(http)) => {
                    deliver(event, http, &mut context, &mut scratch.input, &mut scratch.read)?
                }
                _ => {}
            }
        }
        let Some(http) = &mut self.http else { return Ok(()) };
        if mem::take(&mut self.is_woken) {
            http.wake(&mut context)?;
        }
        if self.is_draining && self.was_established {
            http.drain(&mut context);
        }
        http.advance(&mut context)
    }
}

fn deliver(
    event: StreamEvent,
    http: &mut h3::Connection,
    context: &mut h3::Context<'_, Streams<'_>>,
    input: &mut Vec<u8>,
    read: &mut Option<usize>,
) -> Result<(), Code> {
    match event {
        StreamEvent::Opened { dir } => {
            while let Some(id) = context.transport.0.streams().accept(dir) {
                if let Some(end) = context.transport.read(id, input, read) {
                    http.receive(id.into(), input, end, context)?;
                }
            }
        }
        // There is an event for each frame, and the first read takes what they all brought.
        StreamEvent::Readable { id } => match context.transport.read(id, input, read) {
            Some(end) if end != End::Open || !input.is_empty() => {
                http.receive(id.into(), input, end, context)?
            }
            _ => {}
        },
        StreamEvent::Writable { .. } => http.unblock(),
        StreamEvent::Stopped { id, .. } => http.cancel(id.into(), context)?,
        StreamEvent::Finished { .. } | StreamEvent::Available { .. } => {}
    }
    Ok(())
}

/// The streams of a connection, as HTTP/3 wants to see them.
struct Streams<'a>(&'a mut quinn_proto::Connection);

impl Streams<'_> {
    fn open_control(&mut self) -> Result<(), Code> {
        // A client must let us open three streams (RFC 9114, section 6.2).
        let id = self.0.streams().open(Dir::Uni).ok_or(Code::GeneralProtocolError)?;
        // A GOAWAY does not wait behind bodies.
        self.0.send_stream(id).set_priority(1).map_err(|_| Code::ClosedCriticalStream)
    }

    /// Replaces `input` with all that has arrived in order. Gives nothing if we are done with the stream.
    fn read(&mut self, id: StreamId, input: &mut Vec<u8>, total: &mut Option<usize>) -> Option<End> {
        let total = total.get_or_insert(0);
        input.clear();
        let mut stream = self.0.recv_stream(id);
        let mut chunks = stream.read(true).ok()?;
        loop {
            match chunks.next(usize::MAX) {
                Ok(Some(chunk)) => {
                    *total += chunk.bytes.len();
                    input.extend_from_slice(&chunk.bytes)
                }
                Ok(None) => return Some(End::Finished),
                Err(ReadError::Blocked) => return Some(End::Open),
                Err(ReadError::Reset(_)) => return Some(End::Reset),
            }
        }
    }
}

// Ending a stream that has already ended is an error to quinn, and all the same to us.
impl h3::Transport for Streams<'_> {
    fn write(&mut self, stream: u64, chunks: &mut [Bytes]) -> Result<(), Refusal> {
        match self.0.send_stream(stream_id(stream)).write_chunks(chunks) {
            Ok(_) => Ok(()),
            Err(WriteError::Blocked) => Err(Refusal::Blocked),
            Err(WriteError::Stopped(_) | WriteError::ClosedStream) => Err(Refusal::Stopped),
        }
    }

    fn finish(&mut self, stream: u64) {
        let _ = self.0.send_stream(stream_id(stream)).finish();
    }

    fn reset(&mut self, stream: u64, code: Code) {
        let _ = self.0.send_stream(stream_id(stream)).reset(error_code(code));
    }

    fn stop(&mut self, stream: u64, code: Code) {
        let _ = self.0.recv_stream(stream_id(stream)).stop(error_code(code));
    }

    fn open_requests(&mut self) -> usize {
        // The one is the control stream.
        self.0.streams().send_streams().saturating_sub(1)
    }

    fn round_trip(&self) -> Duration {
        self.0.rtt()
    }

    fn ping(&mut self) {
        self.0.ping();
    }
}

/// HTTP/3 names only streams that quinn named first.
fn stream_id(stream: u64) -> StreamId {
    VarInt::from_u64(stream).unwrap_or_default().into()
}

fn error_code(code: Code) -> VarInt {
    VarInt::from_u32(code as u32)
}

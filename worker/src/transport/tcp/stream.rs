//! Moves bytes between a socket and a protocol, in the clear or through TLS.
//!
//! A system call spoils the prediction of the returns above it, so the way to each is kept flat.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::Shutdown;

use mio::net::TcpStream;
use rustls::ServerConnection;

use super::records::RecordSize;
use crate::http::handler::Handler;
use crate::http::output::Output;
use crate::os::{self, truncation};

/// From this size on, sparing the copy is worth a system call of its own.
const MIN_SENDFILE: usize = 16 << 10;

/// The most for one call. A large body costs about a fifth less CPU in steps of this size than all at once.
const MAX_SENDFILE: usize = 256 << 10;

/// Enough slices for all that fits in an [`Output`] of typical bodies.
const MAX_SLICES: usize = 64;

/// How much one connection may send before the others get their turn.
const MAX_FLUSH: usize = 2 << 20;

/// What rustls holds for any connection, with its first buffer for input.
const TLS_STATE: usize = 10 << 10;

/// And for one whose socket takes no more.
const TLS_UNSENT: usize = 80 << 10;

pub(super) struct Stream {
    pub socket: TcpStream,
    pub tls: Option<Box<ServerConnection>>,
    pub records: RecordSize,
    pub sealed: Sealed,
}

/// Follows how large rustls's buffer for input may have grown, which it does not tell.
#[derive(Default)]
pub(super) struct Sealed {
    /// Bytes read since the last that gave any plain text.
    waiting: u16,
    most: u16,
}

pub(super) struct Received {
    /// Of the plain text, of which TLS may yield none.
    pub length: usize,
    pub then: Readiness,
}

/// What a further read would bring.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Readiness {
    More,
    /// The read came up short, so the next would block, unless it found the end.
    Short,
    Empty,
    Ended,
}

/// What follows some output.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sequel {
    /// The next step, at once. The congestion window counts segments, so a short one between two steps is waste.
    Step,
    Pause,
    End,
}

pub(super) struct Sent {
    pub length: usize,
    pub then: Flush,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flush {
    Done,
    Blocked,
    /// The socket would take more.
    Yielded,
}

impl Stream {
    /// Makes one system call. `buffer` must hold two TLS records.
    #[inline(always)]
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<Received> {
        let mut source = Source { socket: &self.socket, then: Readiness::More };
        let length = match &mut self.tls {
            None => source.read(buffer),
            Some(tls) => decrypt(tls, &mut self.sealed, &mut source, buffer),
        };
        match length {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                Ok(Received { length: 0, then: Readiness::Empty })
            }
            length => Ok(Received { length: length?, then: source.then }),
        }
    }

    /// Sends as much of `output` as the socket takes.
    #[inline(always)]
    pub fn send(&mut self, output: &mut Output, handler: &Handler, sequel: Sequel) -> io::Result<Sent> {
        let (mut length, closing) = (0, sequel == Sequel::End);
        while length < MAX_FLUSH {
            let step = match &mut self.tls {
                None if output.is_empty() => None,
                None if truncation::has_faulted() => return Err(cut_short()),
                None => Some(send_plain(&self.socket, output, handler, closing)),
                Some(tls) => {
                    encrypt(tls, &mut self.records, output, closing)?;
                    if truncation::has_faulted() {
                        return Err(cut_short());
                    }
                    let more = sequel != Sequel::Pause || !output.is_empty() && !tls.is_handshaking();
                    tls.wants_write().then(|| tls.write_tls(&mut Sink { socket: &self.socket, more }))
                }
            };
            match step {
                None => return Ok(Sent { length, then: Flush::Done }),
                // The archive has been truncated under `sendfile`.
                Some(Ok(0)) => return Err(cut_short()),
                Some(Ok(sent)) => length += sent,
                Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {
                    return Ok(Sent { length, then: Flush::Blocked });
                }
                Some(Err(error)) if error.kind() == ErrorKind::Interrupted => {}
                Some(Err(error)) => return Err(error),
            }
        }
        Ok(Sent { length, then: Flush::Yielded })
    }

    /// A buffer doubles as it grows.
    #[inline]
    pub fn held(&self) -> usize {
        self.tls.as_ref().map_or(0, |_| TLS_STATE + 2 * usize::from(self.sealed.most))
    }

    pub fn held_when_blocked(&self) -> usize {
        self.tls.as_ref().map_or(0, |_| TLS_UNSENT)
    }

    /// Whether the client's hello has been answered, and the rest of the handshake is awaited.
    pub fn has_begun_handshake(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking() && tls.negotiated_cipher_suite().is_some())
    }

    /// Whether a finished handshake has chosen HTTP/2.
    #[inline]
    pub fn speaks_http2(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.alpn_protocol() == Some(b"h2") && !tls.is_handshaking())
    }

    /// Sends a FIN. From now on, what is received is not decrypted.
    pub fn finish(&mut self) -> io::Result<()> {
        self.tls = None;
        self.socket.shutdown(Shutdown::Write)
    }
}

/// What is about to be sent holds zeros in the place of the archive's bytes.
#[cold]
fn cut_short() -> io::Error {
    io::Error::other("the archive has been cut short")
}

#[inline(always)]
fn send_plain(
    socket: &TcpStream,
    output: &mut Output,
    handler: &Handler,
    closing: bool,
) -> io::Result<usize> {
    let sent = match output.as_slice() {
        Some(bytes) => os::send(socket, &[IoSlice::new(bytes)], closing)?,
        None => send_spliced(socket, output, handler, closing)?,
    };
    output.advance(sent);
    Ok(sent)
}

/// Sends either one large body from its file, or all that precedes the next such.
#[inline(never)]
fn send_spliced(socket: &TcpStream, output: &Output, handler: &Handler, closing: bool) -> io::Result<usize> {
    let may_splice = os::HAS_SENDFILE && handler.settings().sendfile;
    let in_file =
        |chunk: &[u8]| (may_splice && chunk.len() >= MIN_SENDFILE).then(|| handler.pager.in_file(chunk))?;
    if let Some(first) = output.chunks().next()
        && let Some((file, offset)) = in_file(first)
    {
        match os::sendfile(socket, file, offset, first.len().min(MAX_SENDFILE)) {
            // Not every file system can do it.
            Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
                return os::send(socket, &[IoSlice::new(first)], false);
            }
            result => return result,
        }
    }
    let mut slices = [IoSlice::new(&[]); MAX_SLICES];
    let slices = gather(output.chunks().take_while(|chunk| in_file(chunk).is_none()), &mut slices);
    let length: usize = slices.iter().map(|slice| slice.len()).sum();
    os::send(socket, slices, closing || length < output.len())
}

/// Seals as much as rustls will hold. Neighbouring responses share a record.
#[inline(never)]
fn encrypt(
    tls: &mut ServerConnection,
    records: &mut RecordSize,
    output: &mut Output,
    closing: bool,
) -> io::Result<()> {
    while !output.is_empty() {
        let limit = records.limit();
        let length = output.len().min(limit.unwrap_or(usize::MAX));
        let taken = match output.as_slice() {
            Some(bytes) => tls.writer().write(&bytes[..length])?,
            None => tls
                .writer()
                .write_vectored(gather(output.first(length), &mut [IoSlice::new(&[]); MAX_SLICES]))?,
        };
        output.advance(taken);
        if limit.is_none() || taken == 0 {
            break;
        }
        records.note(taken);
    }
    if closing && output.is_empty() {
        tls.send_close_notify();
    }
    Ok(())
}

#[inline(never)]
fn decrypt(
    tls: &mut ServerConnection,
    sealed: &mut Sealed,
    source: &mut Source,
    buffer: &mut [u8],
) -> io::Result<usize> {
    sealed.waiting = sealed.waiting.saturating_add(tls.read_tls(source)?.try_into().unwrap_or(u16::MAX));
    sealed.most = sealed.most.max(sealed.waiting);
    let state = tls.process_new_packets().map_err(|error| {
        // The alert is a courtesy: the connection ends whether or not it is sent.
        let _ = tls.write_tls(&mut Sink { socket: source.socket, more: false });
        io::Error::new(ErrorKind::InvalidData, error)
    })?;
    if state.peer_has_closed() {
        source.then = Readiness::Ended;
    }
    let plain = buffer.get_mut(..state.plaintext_bytes_to_read()).ok_or(ErrorKind::OutOfMemory)?;
    tls.reader().read_exact(plain)?;
    if !plain.is_empty() {
        sealed.waiting = 0;
    }
    Ok(plain.len())
}

fn gather<'a, 'b>(
    chunks: impl Iterator<Item = &'a [u8]>,
    slices: &'b mut [IoSlice<'a>],
) -> &'b [IoSlice<'a>] {
    let count = slices.iter_mut().zip(chunks).map(|(slice, chunk)| *slice = IoSlice::new(chunk)).count();
    &slices[..count]
}

/// Reads a socket and notes what is left in it, which spares the read that would only say "nothing".
struct Source<'a> {
    socket: &'a TcpStream,
    then: Readiness,
}

impl Read for Source<'_> {
    #[inline(always)]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.socket.read(buffer)?;
        self.then = match length {
            0 => Readiness::Ended,
            _ if length < buffer.len() => Readiness::Short,
            _ => Readiness::More,
        };
        Ok(length)
    }
}

struct Sink<'a> {
    socket: &'a TcpStream,
    more: bool,
}

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, chunks: &[IoSlice]) -> io::Result<usize> {
        os::send(self.socket, chunks, self.more)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

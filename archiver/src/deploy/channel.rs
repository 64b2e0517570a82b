//! The two streams between a sender and a receiver: a greeting in plain text, then frames in one zstd stream.
//!
//! A frame is its kind, its length in four bytes, and so many bytes. Each end sends an empty one now and then, so that
//! silence means that it has gone, and a host does not hold a site's turn for a laptop that is asleep.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zstd::stream::{read::Decoder, write::Encoder};

const GREETING: &str = "kawipiko-deploy ";
const VERSION: &str = "1";

/// What a login script may print before the greeting.
const MAX_NOISE: u64 = 16 << 10;

const MAX_FRAME: u32 = 2 << 20;

/// Of zstd's window, which is also all the memory that a peer can make the decoder take.
const WINDOW_LOG: u32 = 23;

const HEARTBEAT: Duration = Duration::from_secs(10);
const MAX_SILENCE: Duration = Duration::from_secs(60);

const BEAT: u8 = b'B';
const DATA: u8 = b'D';
const MESSAGE: u8 = b'M';

pub(crate) enum Frame<T> {
    Message(T),
    Data(Vec<u8>),
}

pub(crate) struct Inlet<'a> {
    stream: Decoder<'static, BufReader<Box<dyn Read + Send + 'a>>>,
    pub is_greeted: bool,
}

/// The stream ends when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Outlet(Arc<Stream>);

type Stream = Mutex<Encoder<'static, Box<dyn Write + Send>>>;

/// Fails a read after [`MAX_SILENCE`]. The first may take any time, as ssh may be asking for a password.
pub(crate) struct Impatient {
    file: File,
    limit: Option<Duration>,
}

impl<'a> Inlet<'a> {
    pub fn new(input: impl Read + Send + 'a) -> io::Result<Self> {
        let mut stream = Decoder::with_buffer(BufReader::new(Box::new(input) as Box<dyn Read + Send>))?;
        stream.window_log_max(WINDOW_LOG)?;
        Ok(Self { stream, is_greeted: false })
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Frame<T>> {
        if !self.is_greeted {
            self.hear_greeting()?;
        }
        loop {
            let mut head = [0; 5];
            self.stream.read_exact(&mut head)?;
            let [kind, length @ ..] = head;
            let length =
                Some(u32::from_be_bytes(length)).filter(|&it| it <= MAX_FRAME).ok_or_else(violation)?;
            let mut payload = vec![0; length as usize];
            self.stream.read_exact(&mut payload)?;
            match kind {
                BEAT => {}
                DATA => return Ok(Frame::Data(payload)),
                MESSAGE => {
                    return serde_json::from_slice(&payload).map(Frame::Message).map_err(|_| violation());
                }
                _ => return Err(violation()),
            }
        }
    }

    pub fn message<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        if let Frame::Message(message) = self.receive()? { Ok(message) } else { Err(violation()) }
    }

    fn hear_greeting(&mut self) -> io::Result<()> {
        for line in self.stream.get_mut().take(MAX_NOISE).split(b'\n') {
            match String::from_utf8_lossy(&line?).rsplit_once(GREETING) {
                Some((_, VERSION)) => {
                    self.is_greeted = true;
                    return Ok(());
                }
                Some((_, other)) => {
                    return Err(io::Error::other(format!(
                        "the other end speaks version {other} of the protocol, and this one {VERSION}; upgrade the older"
                    )));
                }
                None => {}
            }
        }
        Err(ErrorKind::UnexpectedEof.into())
    }
}

impl Outlet {
    pub fn new(mut output: impl Write + Send + 'static) -> io::Result<Self> {
        // If the other end has gone already, reading says why.
        let _ = output.write_all(format!("{GREETING}{VERSION}\n").as_bytes());
        let mut stream = Encoder::new(Box::new(output) as Box<dyn Write + Send>, 0)?;
        stream.window_log(WINDOW_LOG)?;
        Ok(Self(Arc::new(Mutex::new(stream))))
    }

    /// Starts a thread that ends with the stream.
    pub fn with_heartbeat(self) -> io::Result<Self> {
        let beat =
            |stream: &Weak<Stream>| stream.upgrade().is_some_and(|it| Self(it).put(BEAT, &[], true).is_ok());
        let stream = Arc::downgrade(&self.0);
        let keep_beating = move || {
            while beat(&stream) {
                thread::sleep(HEARTBEAT);
            }
        };
        thread::Builder::new().name("heartbeat".into()).spawn(keep_beating).map(|_| self)
    }

    /// With all that was queued before it.
    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.put(MESSAGE, &serde_json::to_vec(message)?, true)
    }

    pub fn queue(&self, message: &impl Serialize) -> io::Result<()> {
        self.put(MESSAGE, &serde_json::to_vec(message)?, false)
    }

    pub fn queue_data(&self, data: &[u8]) -> io::Result<()> {
        self.put(DATA, data, false)
    }

    fn put(&self, kind: u8, payload: &[u8], flushes: bool) -> io::Result<()> {
        let mut stream = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        [&[kind][..], &(payload.len() as u32).to_be_bytes(), payload]
            .iter()
            .try_for_each(|it| stream.write_all(it))?;
        if flushes { stream.flush() } else { Ok(()) }
    }
}

impl Impatient {
    pub fn new(input: impl Into<OwnedFd>) -> Self {
        Self { file: input.into().into(), limit: None }
    }
}

impl Read for Impatient {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.limit.replace(MAX_SILENCE) {
            Some(limit) if !is_readable(&self.file, limit)? => Err(ErrorKind::TimedOut.into()),
            _ => self.file.read(buffer),
        }
    }
}

pub(crate) fn is_readable(file: &File, within: Duration) -> io::Result<bool> {
    let timeout = PollTimeout::try_from(within).unwrap_or(PollTimeout::MAX);
    loop {
        match poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], timeout) {
            Err(Errno::EINTR) => {}
            outcome => return Ok(outcome? > 0),
        }
    }
}

/// Whether the other end has gone.
pub(crate) fn is_loss(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, TimedOut, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | TimedOut | UnexpectedEof)
}

pub(crate) fn violation() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the other end does not keep to the protocol")
}

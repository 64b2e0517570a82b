//! Threads that read chunks of archives into the page cache, and wait for the disk in the loop's place.
//!
//! There are none until a page is missing, and they leave when idle: a process with one thread pays less for each
//! system call. They wait on a socket, since OpenBSD confuses the futexes of forked siblings.

use std::collections::VecDeque;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::mapping::{Pages, Source};
use crate::os;

/// The reads that one loop may have in flight.
const MAX_THREADS: usize = 64;

const STACK: usize = 96 << 10;

/// A job is a chunk and its pages. The outcome has those that were read, and adds those that failed and why.
type Message = [u32; 5];

/// It names no mapping, so the thread that gets it leaves.
const DISMISSAL: Message = [u32::MAX; 5];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Chunk {
    pub mapping: u32,
    pub number: u32,
}

pub(super) struct Outcome {
    pub chunk: Chunk,
    pub read: Pages,
    pub failed: Pages,
    pub error: Option<io::Error>,
}

pub(super) struct Readers {
    socket: UnixDatagram,
    pool: Arc<Pool>,
    threads: usize,
    in_flight: usize,
    waiting: VecDeque<Message>,
    was_used: bool,
}

/// What the threads share.
struct Pool {
    socket: UnixDatagram,
    sources: Vec<Source>,
}

impl Chunk {
    pub fn new(mapping: usize, number: usize) -> Self {
        Self { mapping: mapping as u32, number: number as u32 }
    }
}

impl Readers {
    pub fn new(registry: &Registry, token: Token, sources: Vec<Source>) -> io::Result<Self> {
        let (socket, theirs) = UnixDatagram::pair()?;
        socket.set_nonblocking(true)?;
        for end in [&socket, &theirs] {
            os::enlarge_buffers(end.into(), 256 << 10);
        }
        registry.register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::READABLE)?;
        let pool = Arc::new(Pool { socket: theirs, sources });
        Ok(Self { socket, pool, threads: 0, in_flight: 0, waiting: VecDeque::new(), was_used: false })
    }

    pub fn start(&mut self, chunk: Chunk, pages: Pages) {
        self.waiting.push_back([chunk.mapping, chunk.number, pages, 0, 0]);
        self.dispatch();
    }

    pub fn next_outcome(&mut self) -> Option<Outcome> {
        let [mapping, number, read, failed, error] = receive(&self.socket).ok()?;
        self.in_flight -= 1;
        self.dispatch();
        let error = (failed != 0).then(|| match error {
            0 => io::Error::new(io::ErrorKind::UnexpectedEof, "the file has been cut short"),
            code => io::Error::from_raw_os_error(code as i32),
        });
        Some(Outcome { chunk: Chunk { mapping, number }, read, failed, error })
    }

    /// Ends the threads if they have had nothing to do since the last call.
    pub fn dismiss_if_idle(&mut self) {
        if !mem::take(&mut self.was_used) && self.in_flight == 0 {
            while self.threads > 0 && send(&self.socket, DISMISSAL).is_ok() {
                self.threads -= 1;
            }
        }
    }

    fn dispatch(&mut self) {
        self.was_used = true;
        while let Some(&job) = self.waiting.front() {
            let has_thread = self.in_flight < self.threads || self.threads < MAX_THREADS && self.spawn();
            if !has_thread || send(&self.socket, job).is_err() {
                if self.in_flight > 0 {
                    return;
                }
                // At a limit on processes or memory, it is better to wait here than never to answer.
                self.pool.work(job);
            }
            self.in_flight += 1;
            self.waiting.pop_front();
        }
    }

    fn spawn(&mut self) -> bool {
        let has_started = os::thread::spawn(STACK, &self.pool).is_ok();
        self.threads += usize::from(has_started);
        has_started
    }
}

impl os::thread::Task for Pool {
    fn run(&self) {
        while receive(&self.socket).is_ok_and(|job| self.work(job)) {}
    }
}

impl Pool {
    /// Does a job and reports on it, unless it is the dismissal. It reads from the first page to the last.
    fn work(&self, [mapping, number, pages, ..]: Message) -> bool {
        let Some(source) = self.sources.get(mapping as usize) else { return false };
        let chunk = source.chunk(number as usize);
        let start = |page: u32| chunk.end.min(chunk.start + ((page as usize) << source.page_bits));
        let span = pages.trailing_zeros()..Pages::BITS - pages.leading_zeros();
        let (range, mut failed, mut code) = (start(span.start)..start(span.end), 0, 0);
        if os::read_and_discard(source.file, range.clone()).ok() != Some(range.len()) {
            // Only the responses that need a bad page are to fail.
            for page in span.filter(|page| pages >> page & 1 == 1) {
                if let Err(error) = source.file.read_exact_at(&mut [0], start(page + 1) as u64 - 1) {
                    (failed, code) = (failed | 1 << page, error.raw_os_error().unwrap_or(0));
                }
            }
        }
        // The BSDs refuse a datagram where Linux would wait for room.
        while send(&self.socket, [mapping, number, pages & !failed, failed, code as u32])
            .is_err_and(|error| error.raw_os_error() == Some(libc::ENOBUFS))
        {
            os::pause(Duration::from_millis(1));
        }
        true
    }
}

fn send(socket: &UnixDatagram, words: Message) -> io::Result<()> {
    uninterrupted(|| socket.send(words.map(u32::to_ne_bytes).as_flattened())).map(drop)
}

fn receive(socket: &UnixDatagram) -> io::Result<Message> {
    let mut message = [[0; 4]; 5];
    match uninterrupted(|| socket.recv(message.as_flattened_mut()))? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(message.map(u32::from_ne_bytes)),
    }
}

fn uninterrupted(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

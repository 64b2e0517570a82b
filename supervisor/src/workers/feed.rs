//! The supervisor's end of the socket on which one worker gets changes to its sites and certificates.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use worker::change::{Change, Report};
use worker::passing::{self, MAX_DESCRIPTORS};

use crate::outbox::Parcel;

/// So many are applied between two turns of a worker's loop.
const MAX_BATCH: usize = 64;

/// Far more than a worker has to report at once.
const MAX_REPORTS: u64 = 64 << 10;

/// Every worker is sent the same file.
pub type Queued = Change<Rc<Parcel>>;

pub struct Feed {
    /// It does not block.
    socket: UnixStream,
    queue: VecDeque<Queued>,
    /// What is left to send of a batch.
    line: Vec<u8>,
    parcels: Vec<Rc<Parcel>>,
    /// A batch has been begun, and the worker has not applied it yet.
    is_busy: bool,
    received: Vec<u8>,
    has_ended: bool,
}

impl Feed {
    /// Also gives the worker's end.
    pub fn new() -> io::Result<(Self, UnixStream)> {
        let ((socket, theirs), (queue, line, parcels, received)) = (UnixStream::pair()?, Default::default());
        socket.set_nonblocking(true)?;
        Ok((Self { socket, queue, line, parcels, is_busy: false, received, has_ended: false }, theirs))
    }

    pub fn push(&mut self, changes: &[Queued]) {
        self.queue.extend(changes.iter().cloned());
    }

    /// How many changes the worker has yet to apply, counting a batch as one.
    pub fn backlog(&self) -> usize {
        if self.has_ended { 0 } else { self.queue.len() + usize::from(self.is_busy) }
    }

    /// The socket on which the worker reports.
    pub fn awaited(&self) -> Option<BorrowedFd<'_>> {
        (!self.has_ended).then(|| self.socket.as_fd())
    }

    /// Hears from the worker, and sends what it can. Appends the serials that the worker has lost, with the causes.
    pub fn poll(&mut self, lost: &mut Vec<(u64, String)>) {
        let room = MAX_REPORTS.saturating_sub(self.received.len() as u64);
        match (&self.socket).take(room).read_to_end(&mut self.received) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Ok(length) if room > 0 && length as u64 == room => {}
            _ => self.has_ended = true,
        }
        while let Some(end) = self.received.iter().position(|&byte| byte == b'\n') {
            match serde_json::from_slice(self.received.drain(..=end).as_slice()) {
                Ok(Report::Applied) => self.is_busy = false,
                Ok(Report::Lost { serial, cause }) => lost.push((serial, cause)),
                Err(_) => {}
            }
        }
        if !self.is_busy && !self.queue.is_empty() {
            self.begin_batch();
        }
        let files: Vec<_> = self.parcels.iter().map(|parcel| parcel.file.as_fd()).collect();
        // There may be no room in the socket, or for more descriptors in flight. The next tick tries again.
        if !self.line.is_empty()
            && let Ok(length) = passing::send(&self.socket, &self.line, &files)
        {
            self.line.drain(..length);
            self.parcels.clear();
        }
    }

    fn begin_batch(&mut self) {
        let mut batch = Vec::new();
        while batch.len() < MAX_BATCH
            && self.parcels.len() < MAX_DESCRIPTORS
            && let Some(change) = self.queue.pop_front()
        {
            batch.extend(change.convert(|parcel| {
                self.parcels.push(parcel.clone());
                Some(parcel.manifest.clone())
            }));
        }
        self.line = (serde_json::to_string(&batch).unwrap_or_default() + "\n").into_bytes();
        self.is_busy = true;
    }
}

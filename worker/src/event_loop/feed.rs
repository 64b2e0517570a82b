//! Takes changes from the supervisor. The first thread opens the archives, and every thread applies the result.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use shared::archive::{Archive, Residence};

use crate::change::{Change, Manifest, Report};
use crate::os::{passing, truncation};
use crate::release::Release;

/// What each thread has.
pub(crate) struct Feed {
    socket: Arc<UnixStream>,
    batches: mpsc::Receiver<Arc<Batch>>,
    /// The first thread's alone.
    intake: Option<Intake>,
}

/// The supervisor hears of it when the last thread drops it.
pub(crate) struct Batch {
    pub changes: Vec<Change>,
    socket: Arc<UnixStream>,
}

struct Intake {
    threads: Vec<mpsc::Sender<Arc<Batch>>>,
    line: Vec<u8>,
    files: Vec<OwnedFd>,
    /// Closed to make room for an archive's descriptor, when connections have taken all the others.
    spare: Option<UnixStream>,
}

impl Feed {
    pub fn for_threads(socket: UnixStream, count: usize) -> io::Result<Vec<Self>> {
        socket.set_nonblocking(true)?;
        let (spare, socket) = (Some(socket.try_clone()?), Arc::new(socket));
        let (threads, receivers): (Vec<_>, Vec<_>) = (0..count).map(|_| mpsc::channel()).unzip();
        let mut intake = Some(Intake { threads, line: Vec::new(), files: Vec::new(), spare });
        let feed = |batches| Self { socket: socket.clone(), batches, intake: intake.take() };
        Ok(receivers.into_iter().map(feed).collect())
    }

    /// `token` becomes ready when there is something to [`receive`](Self::receive).
    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        let register =
            |_| registry.register(&mut SourceFd(&self.socket.as_raw_fd()), token, Interest::READABLE);
        self.intake.as_ref().map_or(Ok(()), register)
    }

    /// Reads what has come, after which every thread should look for a [`batch`](Self::batch).
    pub fn receive(&mut self) {
        let Some(intake) = &mut self.intake else { return };
        let mut buffer = [0; 16 << 10];
        intake.spare = None;
        loop {
            match passing::receive(&self.socket, &mut buffer) {
                Ok((length @ 1.., files)) => {
                    intake.line.extend_from_slice(&buffer[..length]);
                    intake.files.extend(files);
                }
                // The BSDs say so when there is no room for the descriptors, and drop them.
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMSGSIZE | libc::EMFILE)) => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // The end comes with an upgrade, after which this generation only drains.
                _ => break,
            }
        }
        if intake.line.ends_with(b"\n") {
            let batch = Arc::new(Batch { changes: intake.decode(&self.socket), socket: self.socket.clone() });
            intake.threads.iter().for_each(|thread| drop(thread.send(batch.clone())));
        }
        intake.spare = self.socket.try_clone().ok();
    }

    pub fn batch(&self) -> Option<Arc<Batch>> {
        self.batches.try_recv().ok()
    }

    pub fn report(&self, report: &Report) {
        send(&self.socket, report);
    }
}

impl Intake {
    fn decode(&mut self, socket: &UnixStream) -> Vec<Change> {
        let changes: Vec<Change<Manifest>> =
            serde_json::from_slice(&std::mem::take(&mut self.line)).unwrap_or_default();
        let mut files = self.files.drain(..);
        let mut open = |manifest: Manifest| {
            // Descriptors arrive in order, and those that are missing are the last.
            let file = files.next().ok_or_else(|| "it has no descriptor to spare".to_owned());
            let release = file.and_then(|file| open(file.into(), &manifest));
            release.map_err(|cause| send(socket, &Report::Lost { serial: manifest.serial, cause })).ok()
        };
        changes.into_iter().filter_map(|change| change.convert(&mut open)).collect()
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        send(&self.socket, &Report::Applied);
    }
}

fn open(file: File, manifest: &Manifest) -> Result<Arc<Release>, String> {
    let opened = Archive::of_length(file, manifest.length, Residence::Mapped).and_then(|mut archive| {
        if manifest.is_indexed { archive.index().map(|()| archive) } else { Ok(archive) }
    });
    let is_whole = truncation::take_fault().is_none();
    let mut archive = opened.map_err(|error| error.to_string())?;
    if !is_whole || archive.digest() != manifest.digest.as_deref() {
        return Err("it has changed meanwhile".to_owned());
    }
    if !manifest.keeps_descriptor {
        archive.close_file();
    }
    Ok(Release::new(archive, manifest.serial, manifest.date))
}

/// A line this short is written whole or not at all. It fails only if the supervisor no longer listens.
fn send(mut socket: &UnixStream, report: &Report) {
    let _ = socket.write((serde_json::to_string(report).unwrap_or_default() + "\n").as_bytes());
}

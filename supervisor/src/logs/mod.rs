//! The logs that go to a file, a pipe or syslog.
//!
//! Each has a queue that every process can add to without waiting, and a logger: a child that copies the queue
//! to the destination. The supervisor opens the destination and holds both ends of the queue, so a logger needs
//! no privilege and can be replaced without losing a line. That is also how a log is rotated.

mod destination;
mod inherit;
mod logger;
mod messages;

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::thread;
use std::time::{Duration, Instant};

use shared::cli::{Context, Result};
use shared::log;
use worker::logs::{AccessLog, Queue};
use worker::metrics::Events;

use destination::Destination;
pub use logger::Logger;
pub use messages::Messages;

use crate::child::{self, Child, Exit, Forked};
use crate::options::Reporting;

/// How long a slow destination may hold up the supervisor's exit.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// Keeps a logger that cannot start from being forked in a tight loop.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub struct Logs {
    pub messages: Messages,
    pub access: Option<AccessLog>,
    logs: Vec<Log>,
}

struct Log {
    /// What the next process starts from.
    logger: Logger,
    process: Option<Child>,
    due: Instant,
}

impl Logs {
    /// Opens the destinations. Messages also go to standard error, until [`Messages::install`] says otherwise.
    pub fn open(reporting: &Reporting, events: &'static Events) -> Result<Self> {
        let logs = Self::assemble(reporting, events, |flag, path, dropped| {
            let destination = match path {
                Some(path) => Destination::open(path).context(format_args!("--{flag} {}", path.display()))?,
                None => Destination::syslog().context("--syslog")?,
            };
            let (queue, receiver) = Queue::new(dropped).context("cannot make a queue for a log")?;
            Ok(Log::new(Logger::new(flag, queue, receiver, destination)))
        })?;
        logs.messages.install(true);
        Ok(logs)
    }

    /// Has `make` provide each log that the flags ask for, given its flag, its file and its count of lost lines.
    fn assemble(
        reporting: &Reporting,
        events: &'static Events,
        mut make: impl FnMut(&'static str, Option<&Path>, &'static AtomicU64) -> Result<Log>,
    ) -> Result<Self> {
        let mut logs = Vec::new();
        let mut add = |flag, path: Option<&Path>, dropped| -> Result<_> {
            let log = make(flag, path, dropped)?;
            let queue = log.logger.queue.clone();
            logs.push(log);
            Ok(queue)
        };

        let mut messages = Messages { file: None, syslog: None, dropped: &events.dropped_messages };
        if let Some(path) = &reporting.log_file {
            messages.file = Some(add("log-file", Some(path), messages.dropped)?);
        }
        if reporting.syslog {
            messages.syslog = Some(add("syslog", None, messages.dropped)?);
        }
        let mut access = None;
        if let Some((path, format)) = &reporting.access_log {
            let queue = add("access-log", Some(path), &events.dropped_accesses)?;
            access = Some(AccessLog { queue, format: *format });
        }
        Ok(Self { messages, access, logs })
    }

    /// Forks a logger for each log that lacks one. It returns something in such a child alone.
    pub fn spawn(&mut self, now: Instant) -> Option<(Logger, UnixStream)> {
        for (index, log) in self.logs.iter_mut().enumerate() {
            if log.process.is_some() || now < log.due {
                continue;
            }
            match Child::fork() {
                Ok(Forked::Child(control)) => return Some((self.logs.swap_remove(index).logger, control)),
                Ok(Forked::Parent(child)) => log.process = Some(child),
                Err(error) => log.fail(&format!("cannot start a process to write it: {error}"), now),
            }
        }
        None
    }

    pub fn reap(&mut self, now: Instant) {
        for log in &mut self.logs {
            if log.reap().is_some_and(|exit| exit != Exit::Code(0)) {
                log.fail("the process that wrote it died; starting another", now);
            }
        }
    }

    /// For a reload, which is no reason to disturb a log that is still where it was.
    pub fn reopen_if_rotated(&mut self) {
        if self.logs.iter().any(|log| log.logger.destination.is_rotated()) {
            self.reopen();
        }
    }

    /// Opens each file by its name again. One that cannot be opened stays as it was.
    pub fn reopen(&mut self) {
        for log in &mut self.logs {
            let Some(path) = log.logger.destination.rotating_path() else { continue };
            // First, so that once the new file exists no further line goes to the old one.
            log.replace_logger();
            match Destination::open(path).context(format_args!("--{} {}", log.logger.flag, path.display())) {
                Ok(destination) => log.logger.destination = destination,
                Err(error) => log::error!("{error}; still writing to the old file"),
            }
        }
        log::info!("logs reopened");
    }
}

impl Drop for Logs {
    /// In the supervisor, waits until what is queued has been written. A child only closes its copies.
    fn drop(&mut self) {
        if !child::is_supervisor() {
            return;
        }
        let deadline = Instant::now() + CLOSE_TIMEOUT;
        // The last log is that of requests, and its logger may still have a message for the others.
        self.logs.iter_mut().rev().for_each(|log| log.close(deadline));
        Messages { file: None, syslog: None, dropped: self.messages.dropped }.install(true);
    }
}

impl Log {
    fn new(logger: Logger) -> Self {
        Self { logger, process: None, due: Instant::now() }
    }

    /// Tells the logger to exit and leave the queue to the next, which is forked once it has.
    fn replace_logger(&self) {
        if let Some(child) = &self.process {
            child.send(logger::HAND_OVER);
            child.close();
        }
    }

    fn reap(&mut self) -> Option<Exit> {
        self.process.as_mut()?.reap().inspect(|_| self.process = None)
    }

    fn fail(&mut self, cause: &str, now: Instant) {
        log::error!("--{}: {cause}", self.logger.flag);
        self.due = now + RETRY_AFTER;
    }

    fn close(&mut self, deadline: Instant) {
        self.process.iter().for_each(Child::close);
        while self.process.is_some() {
            thread::sleep(Duration::from_millis(2));
            if self.reap().is_none() && deadline <= Instant::now() {
                self.process.iter().for_each(Child::kill);
                return log::warn!("--{}: its last lines could not be written in time", self.logger.flag);
            }
        }
        // The logger may have been about to hand over, or never have started.
        while self.logger.destination.rotating_path().is_some() && self.logger.copy_batch() {}
    }
}

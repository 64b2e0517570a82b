//! One slot of a generation: the worker process in it, whether that is alive and well, and when to replace it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{SIGABRT, SIGSEGV};
use shared::cli::Result;
use worker::Counters;
use worker::control::{Order, READY};

use super::feed::Feed;
use crate::child::{Child, Exit, Forked};
use crate::handover::{self, Exports, Imports};

/// A worker that dies sooner than this after its start will probably do so again.
const SETTLED_AFTER: Duration = Duration::from_secs(1);
const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
const MAX_BACK_OFF: Duration = Duration::from_secs(5);

/// On the control socket, precedes the error of a worker that is about to exit.
pub const FAILED: u8 = 0xff;

pub struct Slot {
    /// Those of each thread. They outlive the process, so that totals survive a crash.
    pub counters: &'static [Counters],
    process: Option<Process>,
    /// When an empty slot may be filled.
    due: Instant,
    back_off: Duration,
}

struct Process {
    child: Child,
    /// One from before an upgrade has none.
    feed: Option<Feed>,
    started: Instant,
    /// The first byte that it sent: `READY` or `FAILED`.
    report: Option<u8>,
    /// For each thread, its last beat, and for how many checks that has stood still.
    heartbeats: Vec<(u64, u32)>,
    is_hung: bool,
}

impl Slot {
    pub fn new(counters: &'static [Counters], now: Instant) -> Self {
        Self { counters, process: None, due: now, back_off: Duration::ZERO }
    }

    /// When to fill the slot, if it is empty.
    pub fn respawn_at(&self) -> Option<Instant> {
        self.process.is_none().then_some(self.due)
    }

    pub fn is_ready(&self) -> bool {
        self.process.as_ref().is_some_and(|process| process.report == Some(READY))
    }

    /// Forks a process into the slot if it is empty and due. The child alone gets something: its control socket,
    /// and that of its feed.
    pub fn fork_if_due(&mut self, now: Instant) -> io::Result<Option<(UnixStream, UnixStream)>> {
        if self.respawn_at().is_some_and(|due| due <= now) {
            let forked = Feed::new().and_then(|feed| Ok((feed, Child::fork()?)));
            let (child, feed) = match forked.inspect_err(|_| self.back_off(now))? {
                ((feed, _), Forked::Parent(child)) => (child, feed),
                ((_, feed), Forked::Child(control)) => return Ok(Some((control, feed))),
            };
            shared::log::debug!("worker {} started", child.id);
            self.fill(child, Some(feed), None, now);
        }
        Ok(None)
    }

    pub fn feed(&self) -> Option<&Feed> {
        self.process.as_ref()?.feed.as_ref()
    }

    pub fn feed_mut(&mut self) -> Option<&mut Feed> {
        self.process.as_mut()?.feed.as_mut()
    }

    /// Its worker, and that worker's report.
    pub fn hand_over(&self, exports: &mut Exports) -> Option<(handover::Child, Option<u8>)> {
        self.process.as_ref().map(|process| (process.child.hand_over(exports), process.report))
    }

    /// Takes in a worker from before an upgrade.
    pub fn inherit(
        &mut self,
        (worker, report): (handover::Child, Option<u8>),
        imports: &mut Imports,
    ) -> Result<()> {
        Child::inherit(worker, imports).map(|child| self.fill(child, None, report, Instant::now()))
    }

    fn fill(&mut self, child: Child, feed: Option<Feed>, report: Option<u8>, now: Instant) {
        let heartbeats = vec![(0, 0); self.counters.len()];
        self.process = Some(Process { child, feed, started: now, report, heartbeats, is_hung: false });
    }

    /// The socket on which a starting worker will report.
    pub fn awaited(&self) -> Option<BorrowedFd<'_>> {
        self.process.as_ref().filter(|it| it.report.is_none()).map(|it| it.child.channel.as_fd())
    }

    /// Reads the report of a starting worker, if it has come.
    pub fn read_report(&mut self) {
        let Some(process) = self.process.as_mut().filter(|it| it.report.is_none()) else { return };
        let mut report = Vec::new();
        if process.child.receive(&mut report, 1) {
            process.report = report.pop().or(Some(FAILED));
        }
    }

    pub fn order(&self, order: Order) {
        self.process.iter().for_each(|process| process.child.send(order as u8));
    }

    pub fn kill(&self) {
        self.process.iter().for_each(|process| process.child.kill());
    }

    /// Kills the worker once one of its threads has stood still for `patience` calls in a row. Counting calls
    /// instead of time forgives a pause that the supervisor shared, as when the machine was suspended.
    pub fn check_heartbeat(&mut self, patience: u32) {
        let Some(process) = &mut self.process else { return };
        for (counters, (last, still)) in self.counters.iter().zip(&mut process.heartbeats) {
            let beat = counters.beat();
            *still = if std::mem::replace(last, beat) == beat { still.saturating_add(1) } else { 0 };
            process.is_hung |= *still >= patience;
        }
        if process.is_hung {
            self.kill();
        }
    }

    /// Empties the slot if its worker has ended. Tells whether it did so by order, and how it did.
    pub fn reap(&mut self, crash_hint: &str, now: Instant) -> Option<(bool, String)> {
        let exit = self.process.as_mut()?.child.reap()?;
        let process = self.process.take()?;
        if process.report == Some(READY) && now - process.started >= SETTLED_AFTER {
            self.back_off = Duration::ZERO;
        }
        self.back_off(now);
        self.counters.iter().for_each(Counters::settle);
        let hint = if matches!(exit, Exit::Signal(SIGABRT | SIGSEGV)) { crash_hint } else { "" };
        Some((exit == Exit::Code(0), process.describe(exit) + hint))
    }

    /// The first replacement comes at once, and each further one in a row waits twice as long.
    fn back_off(&mut self, now: Instant) {
        self.due = now + self.back_off;
        self.back_off = (self.back_off * 2).clamp(FIRST_BACK_OFF, MAX_BACK_OFF);
    }
}

impl Process {
    fn describe(self, exit: Exit) -> String {
        let (id, mut received) = (self.child.id, Vec::from_iter(self.report));
        self.child.receive(&mut received, 1024);
        match received.splitn(2, |&byte| byte == FAILED).nth(1).filter(|error| !error.is_empty()) {
            Some(error) => format!("worker {id} failed: {}", String::from_utf8_lossy(error)),
            None if self.is_hung => format!("worker {id} stopped responding and was killed"),
            None => format!("worker {id} {exit}"),
        }
    }
}

//! One slot of a generation: the worker process in it, whether that is alive and well, and when to replace it.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid};
use shared::cli::Result;
use worker::Counters;
use worker::control::{Order, READY};

use crate::os;
use crate::service::signals;
use crate::upgrade::handover::{Child, Exports, Imports};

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
    id: Pid,
    control: UnixStream,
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

    /// Forks a process into the slot. The child gets its end of the control socket, and the parent nothing.
    pub fn fork(&mut self, now: Instant) -> io::Result<Option<UnixStream>> {
        let forked = UnixStream::pair().and_then(|(ours, theirs)| {
            ours.set_nonblocking(true)?;
            Ok((ours, theirs, os::process::fork(&signals::HANDLED)?))
        });
        let (control, id) = match forked.inspect_err(|_| self.back_off(now))? {
            (_, theirs, ForkResult::Child) => return Ok(Some(theirs)),
            (ours, _, ForkResult::Parent { child }) => (ours, child),
        };
        shared::log::debug!("worker {id} started");
        self.fill(id, control, None, now);
        Ok(None)
    }

    /// Its worker, and that worker's report.
    pub fn hand_over(&self, exports: &mut Exports) -> Option<(Child, Option<u8>)> {
        let Process { id, control, report, .. } = self.process.as_ref()?;
        Some((Child { id: id.as_raw(), control: exports.add(control) }, *report))
    }

    /// Takes in a worker from before an upgrade.
    pub fn inherit(&mut self, (worker, report): (Child, Option<u8>), imports: &mut Imports) -> Result<()> {
        self.fill(Pid::from_raw(worker.id), imports.take(worker.control)?, report, Instant::now());
        Ok(())
    }

    fn fill(&mut self, id: Pid, control: UnixStream, report: Option<u8>, now: Instant) {
        let heartbeats = vec![(0, 0); self.counters.len()];
        self.process = Some(Process { id, control, started: now, report, heartbeats, is_hung: false });
    }

    /// The socket on which a starting worker will report.
    pub fn awaited(&self) -> Option<BorrowedFd<'_>> {
        self.process.as_ref().filter(|it| it.report.is_none()).map(|it| it.control.as_fd())
    }

    /// Reads the report of a starting worker, if it has come.
    pub fn read_report(&mut self) {
        let Some(process) = self.process.as_mut().filter(|it| it.report.is_none()) else { return };
        let mut report = [FAILED];
        match process.control.read(&mut report) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            _ => process.report = Some(report[0]),
        }
    }

    pub fn order(&self, order: Order) {
        if let Some(process) = &self.process {
            // A worker that cannot be told is dead or hung, and is dealt with as such.
            let _ = (&process.control).write_all(&[order as u8]);
        }
    }

    pub fn kill(&self) {
        if let Some(process) = &self.process {
            // The ID is still ours, since the process has not been reaped.
            let _ = kill(process.id, Signal::SIGKILL);
        }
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

    /// Empties the slot if its worker has ended.
    pub fn reap(&mut self, now: Instant) -> Option<Exit> {
        let status = waitpid(self.process.as_ref()?.id, Some(WaitPidFlag::WNOHANG));
        let process = self.process.take_if(|_| status != Ok(WaitStatus::StillAlive))?;
        if process.report == Some(READY) && now - process.started >= SETTLED_AFTER {
            self.back_off = Duration::ZERO;
        }
        self.back_off(now);
        self.counters.iter().for_each(Counters::settle);
        let is_clean = matches!(status, Ok(WaitStatus::Exited(_, 0)));
        let has_crashed = matches!(status, Ok(WaitStatus::Signaled(_, Signal::SIGABRT | Signal::SIGSEGV, _)));
        Some(Exit { is_clean, has_crashed, description: process.describe_exit(status.ok()) })
    }

    /// The first replacement comes at once, and each further one in a row waits twice as long.
    fn back_off(&mut self, now: Instant) {
        self.due = now + self.back_off;
        self.back_off = (self.back_off * 2).clamp(FIRST_BACK_OFF, MAX_BACK_OFF);
    }
}

/// How a worker ended.
pub struct Exit {
    pub is_clean: bool,
    pub has_crashed: bool,
    pub description: String,
}

impl Process {
    fn describe_exit(mut self, status: Option<WaitStatus>) -> String {
        let mut received = Vec::from_iter(self.report);
        // Whatever came before an error is kept.
        let _ = (&mut self.control).take(1024).read_to_end(&mut received);
        let error = received.splitn(2, |&byte| byte == FAILED).nth(1).filter(|error| !error.is_empty());

        let id = self.id;
        match (status, error) {
            (_, Some(error)) => format!("worker {id} failed: {}", String::from_utf8_lossy(error)),
            _ if self.is_hung => format!("worker {id} stopped responding and was killed"),
            (Some(WaitStatus::Signaled(_, signal, _)), _) => format!("worker {id} was killed by {signal}"),
            (Some(WaitStatus::Exited(_, code)), _) => format!("worker {id} exited with status {code}"),
            _ => format!("worker {id} is gone"),
        }
    }
}

//! A child process and the socket that leads to it. Workers, loggers, the ACME client, the trial of an upgrade and
//! the packer of `kawipiko serve` are all of this type.

use std::fmt::{self, Display};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, getpid, getppid};
use shared::cli::{Context, Error, Result};

use crate::handover::{self, Exports, Imports};
use crate::os;
use crate::service::signals;

/// Set in a forked child alone.
static PARENT: OnceLock<Pid> = OnceLock::new();

/// The supervisor's side.
pub struct Child {
    pub id: Pid,
    /// It does not block.
    pub channel: UnixStream,
    /// Set once it has been reaped, after which its ID may be another process's.
    exit: Option<Exit>,
    is_killed_on_drop: bool,
}

pub enum Forked {
    Parent(Child),
    /// With its end of the channel.
    Child(UnixStream),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    Code(i32),
    Signal(Signal),
    Unknown,
}

impl Child {
    /// The child must drop what it does not need, and must never return to the supervisor's loop.
    pub fn fork() -> io::Result<Forked> {
        let ((ours, theirs), parent) = (channel()?, getpid());
        let ForkResult::Parent { child } = os::process::fork(&signals::HANDLED)? else {
            PARENT.get_or_init(|| parent);
            return Ok(Forked::Child(theirs));
        };
        Ok(Forked::Parent(Self::new(child, ours)))
    }

    /// Runs a program with the channel as its output, out of reach of a signal to all of the server's processes.
    pub fn spawn(mut command: Command) -> io::Result<Self> {
        let (ours, theirs) = channel()?;
        command.stdout(OwnedFd::from(theirs.try_clone()?)).stderr(OwnedFd::from(theirs)).process_group(0);
        Ok(Self::new(Pid::from_raw(command.spawn()?.id() as i32), ours))
    }

    /// Without this, a child that is dropped only sees its channel end.
    pub fn killed_on_drop(mut self) -> Self {
        self.is_killed_on_drop = true;
        self
    }

    pub fn hand_over(&self, exports: &mut Exports) -> handover::Child {
        handover::Child { id: self.id.as_raw(), control: exports.add(&self.channel) }
    }

    pub fn inherit(handed: handover::Child, imports: &mut Imports) -> Result<Self> {
        Ok(Self::new(Pid::from_raw(handed.id), imports.take(handed.control)?))
    }

    /// A child that cannot be told is dead or hung, and is dealt with as such.
    pub fn send(&self, byte: u8) {
        let _ = (&self.channel).write_all(&[byte]);
    }

    /// Ends the child's input.
    pub fn close(&self) {
        let _ = self.channel.shutdown(Shutdown::Write);
    }

    /// Appends what it has sent, until `received` holds `limit` bytes. True at that limit or at the channel's end.
    pub fn receive(&self, received: &mut Vec<u8>, limit: usize) -> bool {
        let outcome = (&self.channel).take(limit.saturating_sub(received.len()) as u64).read_to_end(received);
        !outcome.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Waits until [`receive`](Self::receive) is true.
    pub fn await_input(&self, received: &mut Vec<u8>, limit: usize) {
        while !self.receive(received, limit) {
            let _ = poll(&mut [PollFd::new(self.channel.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
        }
    }

    /// How it ended, if it has.
    pub fn reap(&mut self) -> Option<Exit> {
        self.wait(Some(WaitPidFlag::WNOHANG))
    }

    pub fn kill(&self) {
        if self.exit.is_none() {
            // Only a program that was spawned leads a group.
            let _ = killpg(self.id, Signal::SIGKILL).or_else(|_| kill(self.id, Signal::SIGKILL));
        }
    }

    /// Kills it, and waits.
    pub fn end(&mut self) -> Exit {
        self.kill();
        self.wait(None).unwrap_or(Exit::Unknown)
    }

    fn new(id: Pid, channel: UnixStream) -> Self {
        Self { id, channel, exit: None, is_killed_on_drop: false }
    }

    fn wait(&mut self, flag: Option<WaitPidFlag>) -> Option<Exit> {
        self.exit = self.exit.or_else(|| match waitpid(self.id, flag) {
            Ok(WaitStatus::StillAlive) => None,
            Ok(WaitStatus::Exited(_, code)) => Some(Exit::Code(code)),
            Ok(WaitStatus::Signaled(_, signal, _)) => Some(Exit::Signal(signal)),
            _ => Some(Exit::Unknown),
        });
        self.exit
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if self.is_killed_on_drop && is_supervisor() {
            self.end();
        }
    }
}

impl Display for Exit {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Code(code) => write!(formatter, "exited with status {code}"),
            Self::Signal(signal) => write!(formatter, "was killed by {signal}"),
            Self::Unknown => write!(formatter, "is gone"),
        }
    }
}

/// A `Drop` that removes a file or ends a process asks this first, since a child drops its copy of everything.
pub fn is_supervisor() -> bool {
    PARENT.get().is_none()
}

/// In a child: it leaves when its channel ends, but one that is hung or stopped needs the kernel's help.
/// A change of user undoes this.
pub fn follow_parent() -> Result<()> {
    if !os::is_portable() {
        os::process::die_with_parent().context("cannot tie the worker to its supervisor")?;
    }
    if PARENT.get() == Some(&getppid()) { Ok(()) } else { Err(Error::failure("the supervisor has died")) }
}

fn channel() -> io::Result<(UnixStream, UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true).map(|()| (ours, theirs))
}

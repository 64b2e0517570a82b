//! Runs the new program with `--check`, to learn whether it can take over before anything depends on that.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{self, Child, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{env, mem};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use shared::cli::{self, Error, Result};

use super::VARIABLE;
use super::handover::Handover;

/// Enough to read large archives into memory.
const TIMEOUT: Duration = Duration::from_secs(120);

/// How much of the end of its output is kept.
const MAX_OUTPUT: usize = 4096;

/// The value of [`VARIABLE`] in a trial, whose standard input is a handover.
const TRIAL: &str = "trial";

/// Success alone proves nothing: `true` succeeds, and so does a release that knows no upgrades.
const CONSENT: &str = "ready to take over";

/// Dropping it kills the program.
pub struct Trial {
    process: Child,
    pipe: UnixStream,
    output: Vec<u8>,
    deadline: Instant,
    owner: u32,
}

impl Trial {
    pub fn start(program: &Path, handover: File, now: Instant) -> io::Result<Self> {
        let (pipe, theirs) = UnixStream::pair()?;
        pipe.set_nonblocking(true)?;
        let mut command = Command::new(program);
        command.args(env::args_os().skip(1)).arg("--check").env(VARIABLE, TRIAL);
        command.stdin(handover).stdout(OwnedFd::from(theirs.try_clone()?)).stderr(OwnedFd::from(theirs));
        // Out of reach of a signal that is sent to all of the server's processes.
        let process = command.process_group(0).spawn()?;
        Ok(Self { process, pipe, output: Vec::new(), deadline: now + TIMEOUT, owner: process::id() })
    }

    /// Gives the verdict, once there is one.
    pub fn poll(&mut self, now: Instant) -> Option<Result<()>> {
        let status = self.process.try_wait().transpose();
        // Reading ends with an error when nothing more is waiting.
        let _ = (&self.pipe).take(1 << 20).read_to_end(&mut self.output);
        self.output.drain(..self.output.len().saturating_sub(MAX_OUTPUT));
        match status {
            Some(status) => Some(status.map_err(Error::failure).and_then(|status| self.judge(status))),
            None if now < self.deadline => None,
            None => Some(Err(Error::failure(format_args!("its check did not end within {TIMEOUT:?}")))),
        }
    }

    fn judge(&mut self, status: ExitStatus) -> Result<()> {
        let output = String::from_utf8_lossy(&mem::take(&mut self.output)).into_owned();
        let signal = status.signal().and_then(|number| Signal::try_from(number).ok());
        Err(Error::failure(match (status.success(), signal, output.lines().last()) {
            (true, _, Some(CONSENT)) => return Ok(()),
            (true, ..) => "it is not a kawipiko that can take over; restart the server instead".to_owned(),
            (false, Some(signal), _) => format!("its check was killed by {signal}"),
            (false, None, Some(complaint)) => format!("its check failed: {complaint}"),
            (false, None, None) => format!("its check failed with {status}"),
        }))
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        if self.owner == process::id() && matches!(self.process.try_wait(), Ok(None)) {
            let _ = killpg(Pid::from_raw(self.process.id() as i32), Signal::SIGKILL);
            let _ = self.process.wait();
        }
    }
}

/// The new program's side, after its `--check` has passed. It does nothing outside a trial.
pub fn consent() -> Result<()> {
    if env::var_os(VARIABLE).is_none_or(|value| value != TRIAL) {
        return Ok(());
    }
    Handover::read(io::stdin())?;
    cli::print(format!("{CONSENT}\n"))
}

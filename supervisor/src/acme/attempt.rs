//! The two processes of one attempt: the client, and the connector that opens its connections.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::process;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid};
use serde::{Deserialize, Serialize};
use shared::cli::Result;
use worker::tls::{Challenges, Issuance};

use super::client::Client;
use super::connector::{self, Connector};
use super::schedule::{Order, Task};
use super::store::AccountKey;
use crate::os::sandbox;
use crate::service::signals;
use crate::workers::child::follow;
use crate::workers::confinement::Confinement;
use crate::{options, os};

/// Longer than the client's own timeouts let an order take.
const TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// Many times a chain of certificates.
const MAX_REPORT: usize = 256 << 10;

/// All that the client is given.
pub struct Job {
    pub task: Task,
    pub options: options::Acme,
    pub account_key: AccountKey,
    /// To be resumed.
    pub order: Option<Order>,
    pub held: Option<Issuance>,
    pub challenges: &'static Challenges,
}

/// From the client, as a line of JSON each. Durations are in seconds, and times in seconds since the epoch.
#[derive(Serialize, Deserialize)]
pub enum Report {
    Ordered(Order),
    /// The order can never yield a certificate.
    Abandoned,
    Issued {
        chain: String,
    },
    Advised {
        window: Option<(u64, u64)>,
        ask_again_in: u64,
    },
    Failed {
        cause: String,
        retry_after: Option<u64>,
    },
}

/// The supervisor's side. Dropping it ends both processes.
pub struct Attempt {
    /// The client is the last.
    processes: Vec<Pid>,
    reports: UnixStream,
    received: Vec<u8>,
    deadline: Instant,
    owner: u32,
}

pub enum Forked {
    Parent(Attempt),
    Child(Box<Child>),
}

/// What a forked process is to become, once it has closed what the supervisor held.
pub struct Child {
    job: Job,
    /// Its end of the socket between the two.
    link: UnixStream,
    reports: UnixStream,
    is_client: bool,
}

impl Attempt {
    pub fn start(job: Job, now: Instant) -> io::Result<Forked> {
        let ((ours, reports), (connectors, clients)) = (UnixStream::pair()?, UnixStream::pair()?);
        ours.set_nonblocking(true)?;
        let (processes, received) = (Vec::new(), Vec::new());
        let mut attempt =
            Self { processes, reports: ours, received, deadline: now + TIMEOUT, owner: process::id() };
        for (link, is_client) in [(connectors, false), (clients, true)] {
            match os::process::fork(&signals::HANDLED)? {
                ForkResult::Parent { child } => attempt.processes.push(child),
                ForkResult::Child => {
                    return Ok(Forked::Child(Box::new(Child { job, link, reports, is_client })));
                }
            }
        }
        Ok(Forked::Parent(attempt))
    }

    /// The next report, if it has come. A client that ends without a final one is given one.
    pub fn poll(&mut self, now: Instant) -> Option<Report> {
        let room = MAX_REPORT.saturating_sub(self.received.len());
        let has_ended = (&self.reports).take(room as u64).read_to_end(&mut self.received).is_ok();
        let cause = if let Some(end) = self.received.iter().position(|&byte| byte == b'\n') {
            match serde_json::from_slice(self.received.drain(..=end).as_slice()) {
                Ok(report) => return Some(report),
                Err(error) => format!("the client's report makes no sense: {error}"),
            }
        } else if has_ended {
            match self.processes.pop().map(end) {
                Some(Ok(WaitStatus::Signaled(_, signal, _))) => format!("the client was killed by {signal}"),
                _ => "the client exited without a result".to_owned(),
            }
        } else if self.deadline <= now {
            "the client took too long, and was killed".to_owned()
        } else {
            return None;
        };
        Some(Report::Failed { cause, retry_after: None })
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if self.owner == process::id() {
            for &process in self.processes.iter().rev() {
                let _ = end(process);
            }
        }
    }
}

fn end(process: Pid) -> nix::Result<WaitStatus> {
    // The ID is still ours, since the process has not been reaped.
    kill(process, Signal::SIGKILL).and_then(|()| waitpid(process, None))
}

impl Report {
    pub fn is_final(&self) -> bool {
        !matches!(self, Self::Ordered(_) | Self::Abandoned)
    }

    /// A client whose supervisor has gone must order nothing more, so it exits.
    pub fn send(&self, mut socket: &UnixStream) {
        let line = serde_json::to_string(self).unwrap_or_default() + "\n";
        if socket.write_all(line.as_bytes()).is_err() {
            process::exit(1);
        }
    }
}

impl Child {
    pub fn run(self, confinement: Confinement, parent: Pid) -> ! {
        let Self { job, link, reports, is_client } = self;
        os::title::set(if is_client { "acme client" } else { "connector of the acme client" });
        let run = || -> Result<()> {
            let confinement = confinement.for_acme()?;
            if is_client {
                let client = Client::new(job, Connector::new(link), &reports)?;
                confinement.enter()?;
                follow(parent)?;
                confinement.seal_with(sandbox::acme::enter_client)?;
                client.run().send(&reports);
            } else {
                confinement.change_user()?;
                follow(parent)?;
                confinement.seal_with(sandbox::acme::enter_connector)?;
                connector::serve(&link, job.options.port());
            }
            Ok(())
        };
        if let Err(error) = run() {
            Report::Failed { cause: error.to_string(), retry_after: None }.send(&reports);
        }
        process::exit(0)
    }
}

//! The two processes of one attempt: the client, and the connector that opens its connections.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::process;
use std::time::{Duration, Instant};

use shared::cli::{Context, Result};
use shared::log;

use super::client::Client;
use super::connector::{self, Connector};
use super::job::{Job, Report};
use super::schedule::Failure;
use crate::child::{Child, Exit, Forked, follow_parent};
use crate::confinement::Confinement;
use crate::os::{self, sandbox};

/// Longer than the client's own timeouts let an order take.
const TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// Many times a chain of certificates.
const MAX_REPORT: usize = 256 << 10;

/// The supervisor's side. Dropping it ends both processes.
pub struct Attempt {
    client: Child,
    _connector: Child,
    received: Vec<u8>,
    deadline: Instant,
}

/// What a forked process is to become, once it has closed what the supervisor held.
pub enum Role {
    Connector {
        port: u16,
        link: UnixStream,
    },
    /// The connector's channel leads here, and not to the supervisor.
    Client {
        job: Box<Job>,
        link: UnixStream,
        reports: UnixStream,
    },
}

impl Attempt {
    /// The supervisor gets the attempt, and each of the two children its role.
    pub fn start(job: Job, now: Instant) -> io::Result<Result<Self, Role>> {
        let connector = match Child::fork()? {
            Forked::Parent(child) => child.killed_on_drop(),
            Forked::Child(link) => return Ok(Err(Role::Connector { port: job.options.port(), link })),
        };
        let link = connector.channel.try_clone()?;
        let client = match Child::fork()? {
            Forked::Parent(child) => child.killed_on_drop(),
            Forked::Child(reports) => return Ok(Err(Role::Client { job: job.into(), link, reports })),
        };
        Ok(Ok(Self { client, _connector: connector, received: Vec::new(), deadline: now + TIMEOUT }))
    }

    /// The socket on which the client reports.
    pub fn awaited(&self) -> BorrowedFd<'_> {
        self.client.channel.as_fd()
    }

    /// The next report, if it has come. A client that ends without a final one is given one.
    pub fn poll(&mut self, now: Instant) -> Option<Report> {
        let has_ended = self.client.receive(&mut self.received, MAX_REPORT);
        let cause = if let Some(end) = self.received.iter().position(|&byte| byte == b'\n') {
            match serde_json::from_slice(self.received.drain(..=end).as_slice()) {
                Ok(report) => return Some(report),
                Err(error) => format!("the client's report makes no sense: {error}"),
            }
        } else if has_ended {
            match self.client.end() {
                exit @ Exit::Signal(_) => format!("the client {exit}"),
                _ => "the client exited without a result".to_owned(),
            }
        } else if self.deadline <= now {
            "the client took too long, and was killed".to_owned()
        } else {
            return None;
        };
        Some(Report::Failed(Failure::new(cause)))
    }
}

impl Role {
    pub fn run(self, confinement: Confinement) -> ! {
        match self {
            Self::Connector { port, link } => {
                run_connector(port, &link, confinement).unwrap_or_else(|error| log::error!("acme: {error}"))
            }
            Self::Client { job, link, reports } => run_client(*job, link, &reports, confinement)
                .unwrap_or_else(|error| Report::Failed(Failure::new(error)).send(&reports)),
        }
        process::exit(0)
    }
}

fn run_connector(port: u16, link: &UnixStream, confinement: Confinement) -> Result<()> {
    os::title::set("connector of the acme client");
    let confinement = confinement.for_acme()?;
    confinement.change_user()?;
    follow_parent()?;
    confinement.seal_with(sandbox::acme::enter_connector).map(|()| connector::serve(link, port))
}

fn run_client(job: Job, link: UnixStream, reports: &UnixStream, confinement: Confinement) -> Result<()> {
    os::title::set("acme client");
    let confinement = confinement.for_acme()?;
    link.set_nonblocking(false).context("cannot start the client")?;
    let client = Client::new(job, Connector::new(link), reports)?;
    confinement.enter()?;
    follow_parent()?;
    confinement.seal_with(sandbox::acme::enter_client).map(|()| client.run().send(reports))
}

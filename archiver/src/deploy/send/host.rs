//! The conversation with one receiver.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::process::{Child, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use shared::cli::{Context, Error, Result};
use shared::log;

use super::target::Target;
use super::upload::Upload;
use crate::deploy::channel::{Impatient, Inlet, Outlet, is_loss, violation};
use crate::deploy::chunks::Piece;
use crate::deploy::manifest::Blob;
use crate::deploy::protocol::{Order, Outcome, Reply, Request, Row, Want};
use crate::release::dates::Moment;
use crate::report::count::{Amount, Count};
use crate::report::progress::{Progress, Style};

/// How long a receiver may take to tidy up and end, once its input has.
const MAX_ENDING: Duration = Duration::from_secs(5);

pub(crate) struct Host {
    target: Target,
    /// Otherwise each of its lines names it.
    is_alone: bool,
    has_switched: bool,
    inlet: Inlet<'static>,
    /// Fields are dropped in order, so the receiver's input ends before it is waited for.
    outlet: Outlet,
    process: Process,
}

/// ssh, or a local receiver.
struct Process(Child);

impl Host {
    /// Starts them all, without waiting for any.
    pub fn connect(targets: Vec<Target>) -> Result<Vec<Self>> {
        let is_alone = targets.len() == 1;
        let connect = |target: Target| {
            let mut command = target.command();
            let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
            let mut process =
                Process(child.context(format_args!("cannot run {}", command.get_program().display()))?);
            let (input, output) =
                process.0.stdout.take().zip(process.0.stdin.take()).expect("both are piped");
            let inlet = Inlet::new(Impatient::new(input)).context(&target)?;
            let outlet = Outlet::new(output).and_then(Outlet::with_heartbeat).context(&target)?;
            Ok(Self { target, is_alone, has_switched: false, inlet, outlet, process })
        };
        targets.into_iter().map(connect).collect()
    }

    pub fn list(&mut self, name: Option<String>) -> Result<Vec<Row>> {
        self.send(&Request::Begin {
            folder: self.target.folder.clone(),
            token: 0,
            order: Order::List { name },
        })?;
        let mut rows = Vec::new();
        loop {
            match self.hear()? {
                Reply::Row(row) => rows.push(row),
                Reply::Done(_) => return Ok(rows),
                _ => return Err(self.fail(violation())),
            }
        }
    }

    /// Returns when it has the site's turn.
    pub fn begin(&mut self, token: u64, order: &Order) -> Result<Option<Moment>> {
        self.send(&Request::Begin { folder: self.target.folder.clone(), token, order: order.clone() })?;
        if let Reply::Turn(moment) = self.hear()? { Ok(moment) } else { Err(self.fail(violation())) }
    }

    /// Returns when it has packed.
    pub fn prepare(&mut self, moment: Moment, upload: Option<&Upload>) -> Result<Option<(Blob, String)>> {
        self.send(&Request::Prepare(moment))?;
        let mut wants = Vec::new();
        loop {
            match (self.hear()?, upload) {
                (Reply::Want(want), Some(upload)) if wants.len() < upload.len() => wants.push(want),
                (Reply::Send, Some(upload)) => self.upload(upload, &std::mem::take(&mut wants))?,
                (Reply::Ready(release), _) => return Ok(release),
                _ => return Err(self.fail(violation())),
            }
        }
    }

    pub fn switch(&mut self) -> Result<Outcome> {
        self.has_switched = true;
        self.send(&Request::Switch)?;
        if let Reply::Done(outcome) = self.hear()? { Ok(outcome) } else { Err(self.fail(violation())) }
    }

    fn upload(&mut self, upload: &Upload, wants: &[Want]) -> Result<()> {
        let entries: Option<Vec<_>> = wants.iter().map(|want| upload.entry(want.entry)).collect();
        let (entries, mut total) = (entries.ok_or_else(|| self.fail(violation()))?, Amount::default());
        entries.iter().for_each(|entry| total.add(entry.size()));
        if wants.iter().all(|want| want.entry.is_some()) {
            let (files, all) = (total.files, Count(upload.len() as u64, "file"));
            self.log(format_args!("sending {files} of {all} ({})", HumanBytes(total.bytes)));
        }
        let style = match upload.progress {
            Style::Bar | Style::Lines if !self.is_alone => Style::LinesIfSlow,
            style => style,
        };
        let mut progress = Progress::new(style, total);
        for (entry, want) in entries.into_iter().zip(wants) {
            let sent = entry.split(want.base.as_ref(), |piece| match piece {
                Piece::Data(data) => self.outlet.queue_data(data),
                Piece::Copy { offset, length } => self.outlet.queue(&Request::Copy { offset, length }),
            })?;
            sent.map_err(|error| self.last_words(error))?;
            progress.advance(entry.size());
        }
        self.send(&Request::Sent)
    }

    fn send(&mut self, request: &Request) -> Result<()> {
        self.outlet.send(request).map_err(|error| self.last_words(error))
    }

    /// The next reply but a line of its log.
    fn hear(&mut self) -> Result<Reply> {
        loop {
            match self.inlet.message() {
                Ok(Reply::Log(line)) => self.log(line),
                Ok(Reply::Failed(cause)) => return Err(self.fail(cause)),
                Ok(reply) => return Ok(reply),
                Err(error) if is_loss(&error) => return Err(self.explain_loss(&error)),
                Err(error) => return Err(self.fail(error)),
            }
        }
    }

    /// A receiver that has stopped reading has usually said why.
    fn last_words(&mut self, error: io::Error) -> Error {
        self.hear().err().unwrap_or_else(|| self.fail(error))
    }

    fn explain_loss(&mut self, error: &io::Error) -> Error {
        let status = if error.kind() == ErrorKind::TimedOut { None } else { self.process.ending() };
        let cause = match status.and_then(|status| status.code()) {
            _ if self.inlet.is_greeted && self.has_switched => {
                "the connection was lost; kawipiko releases tells what is live"
            }
            _ if self.inlet.is_greeted => "the connection was lost, and the site is as it was",
            Some(255) => "ssh has failed",
            Some(127) if !self.target.is_local() => {
                "a command was not found; kawipiko must be in the PATH on the host"
            }
            _ => {
                "kawipiko receive did not start there; check the key's forced command, and the host's version"
            }
        };
        self.fail(cause)
    }

    fn log(&self, line: impl Display) {
        if self.is_alone { log::info!("{line}") } else { log::info!("{}: {line}", self.target) }
    }

    fn fail(&self, cause: impl Display) -> Error {
        match self.is_alone && self.target.is_local() {
            true => Error::failure(cause),
            false => Error::failure(format_args!("{}: {cause}", self.target)),
        }
    }
}

impl Process {
    /// Nothing, if it does not end in time.
    fn ending(&mut self) -> Option<ExitStatus> {
        let started = Instant::now();
        while matches!(self.0.try_wait(), Ok(None)) && started.elapsed() < MAX_ENDING {
            thread::sleep(Duration::from_millis(1));
        }
        self.0.try_wait().ok().flatten()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.ending().is_none() {
            let _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }
}

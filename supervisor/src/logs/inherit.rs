//! Passes the logs through an upgrade. The queues stay, because the old workers go on adding to them.

use shared::cli::{Context, Error, Result};
use worker::logs::Queue;
use worker::metrics::Events;

use super::{Destination, Log, Logger, Logs};
use crate::child::Child;
use crate::handover::{self, Exports, Imports};
use crate::options::Reporting;

impl Logs {
    pub fn hand_over(&self, exports: &mut Exports) -> Vec<handover::Log> {
        let hand_over = |Log { logger, process, .. }: &Log| handover::Log {
            flag: logger.flag.to_owned(),
            sender: exports.add(logger.queue.sender()),
            receiver: exports.add(&logger.receiver),
            file: match &logger.destination {
                Destination::File { file, .. } => Some(exports.add(file)),
                Destination::Syslog { .. } => None,
            },
            logger: process.as_ref().map(|child| child.hand_over(exports)),
        };
        self.logs.iter().map(hand_over).collect()
    }

    /// Also replaces the loggers, so that no process of the old program stays for good.
    pub fn inherit(
        reporting: &Reporting,
        events: &'static Events,
        mut handed: Vec<handover::Log>,
        imports: &mut Imports,
    ) -> Result<Self> {
        let logs = Self::assemble(reporting, events, |flag, path, dropped| {
            let old = handed.extract_if(.., |log| log.flag == flag).next();
            let old = old.ok_or_else(|| Error::failure(format_args!("--{flag} was not handed over")))?;
            let destination = match old.file.zip(path) {
                Some((file, path)) => Destination::from_file(imports.take(file)?, path),
                None => Destination::syslog().context("--syslog")?,
            };
            let queue = Queue::inherit(imports.take(old.sender)?, dropped);
            let mut log = Log::new(Logger::new(flag, queue, imports.take(old.receiver)?, destination));
            log.process = old.logger.map(|child| Child::inherit(child, imports)).transpose()?;
            log.replace_logger();
            Ok(log)
        })?;
        logs.messages.install(false);
        Ok(logs)
    }
}

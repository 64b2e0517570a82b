//! What the running workers have yet to be told of sites and certificates.

use std::fs::File;

use shared::log::{self, Level};
use worker::change::{Change, Manifest};

#[derive(Default)]
pub struct Outbox {
    pub changes: Vec<Change<Parcel>>,
    /// To be logged once every worker has applied the changes, so that a script can wait for the line.
    notices: Vec<(Level, String)>,
    /// A change can reach workers only by a fork.
    pub needs_generation: bool,
}

/// An archive on its way to the workers.
pub struct Parcel {
    pub manifest: Manifest,
    pub file: File,
}

impl Outbox {
    pub fn info(&mut self, text: String) {
        self.notices.push((Level::Info, text));
    }

    pub fn error(&mut self, text: String) {
        self.notices.push((Level::Error, text));
    }

    /// To be called when the workers have caught up.
    pub fn log_notices(&mut self) {
        for (level, text) in self.notices.drain(..) {
            if level == Level::Error { log::error!("{text}") } else { log::info!("{text}") }
        }
    }
}

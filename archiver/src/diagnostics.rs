//! What one pack has to say about a site. The stages add to it, and only `pack` logs it.

use std::fmt::Display;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A list that the threads of a pack share. A clone is another handle on the same list.
#[derive(Clone, Default)]
pub(crate) struct Diagnostics(Arc<Mutex<List>>);

pub(crate) enum Diagnostic {
    /// It fails the pack only with `--strict`.
    Warning(String),
    /// One of the causes for which a stage is going to fail.
    Error(String),
}

#[derive(Default)]
struct List {
    untaken: Vec<Diagnostic>,
    warnings: u64,
}

impl Diagnostics {
    pub fn warn(&self, message: impl Display) {
        let mut list = self.list();
        list.untaken.push(Diagnostic::Warning(message.to_string()));
        list.warnings += 1;
    }

    pub fn error(&self, message: impl Display) {
        self.list().untaken.push(Diagnostic::Error(message.to_string()));
    }

    /// Those that were added since the last call, in order.
    pub fn take(&self) -> Vec<Diagnostic> {
        std::mem::take(&mut self.list().untaken)
    }

    /// How many warnings there have been in all.
    pub fn warnings(&self) -> u64 {
        self.list().warnings
    }

    fn list(&self) -> MutexGuard<'_, List> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

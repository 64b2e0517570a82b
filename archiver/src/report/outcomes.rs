//! What `--optimize` did, and what it left alone and why.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, PoisonError};

use super::count::Count;
use crate::sources::walk::Source;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outcome {
    Hashed,
    Inlined,
    Webp,
    Prefetching,
    // The others are reasons to leave something alone.
    ServiceWorker,
    Forbidden,
    NotUtf8,
    OverBudget,
    Named,
    Ruled,
    TooLarge,
    Switched,
    Unmovable,
    Unconverted,
}

/// The paths of the files that have had each. A page may be edited more than once in a pack.
#[derive(Default)]
pub(crate) struct Outcomes(Mutex<BTreeMap<Outcome, BTreeSet<Vec<u8>>>>);

impl Outcomes {
    pub fn note(&self, outcome: Outcome, source: Source) {
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(outcome)
            .or_default()
            .insert(source.path());
    }

    pub fn lines(&self) -> Vec<String> {
        const NAMED: usize = 3;
        let all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let describe = |(outcome, paths): (&Outcome, &BTreeSet<_>)| {
            let (noun, rest) = outcome.words();
            format!("{} {rest}", Count(paths.len() as u64, noun))
        };
        let done: Vec<_> = all.range(..Outcome::ServiceWorker).map(describe).collect();
        let left = all.range(Outcome::ServiceWorker..).map(|entry| {
            let names: Vec<_> =
                entry.1.iter().take(NAMED).map(|path| String::from_utf8_lossy(path)).collect();
            let more = if entry.1.len() > NAMED { ", ..." } else { "" };
            format!("left alone: {} ({}{more})", describe(entry), names.join(", "))
        });
        let done = format!("optimized: {}", if done.is_empty() { "nothing".into() } else { done.join(", ") });
        [done].into_iter().chain(left).collect()
    }
}

impl Outcome {
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Hashed => ("file", "referred to by hash"),
            Self::Inlined => ("stylesheet", "inlined"),
            Self::Webp => ("image", "as WebP"),
            Self::Prefetching => ("page", "with prefetching"),
            Self::ServiceWorker => ("page", "of a site with a service worker"),
            Self::Forbidden => ("page", "whose Content-Security-Policy forbids inline styles or prefetching"),
            Self::NotUtf8 => ("page", "not in UTF-8"),
            Self::OverBudget => ("page", "past the limit on what inlining may add to a site"),
            Self::Named => ("file", "that a script, a selector, a preload or an integrity hash depends on"),
            Self::Ruled => ("file", "whose caching or type _headers sets"),
            Self::TooLarge => ("file", "past a limit of size"),
            Self::Switched => ("stylesheet", "that a script may switch, or a custom property may depend on"),
            Self::Unmovable => ("stylesheet", "whose imports, URLs or encoding rule out inlining"),
            Self::Unconverted => ("image", "that would not be the same, or no smaller, as WebP"),
        }
    }
}

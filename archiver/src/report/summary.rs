//! What a pack did, in one line.

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use shared::archive::Digest;
use shared::log;

use super::changes::Changes;
use super::count::{Amount, Count};

#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// Equal for two archives exactly when their bytes are.
    pub(crate) digest: Digest,
    pub(crate) archive: PathBuf,
    pub(crate) size: u64,
    pub(crate) elapsed: Duration,
    pub(crate) sources: Amount,
    pub(crate) paths: u64,
    pub(crate) rules: u64,
    /// Files whose content an earlier file has too.
    pub(crate) duplicates: u64,
    pub(crate) compressed: u64,
    /// Files for which a cache saved hashing or compressing.
    pub(crate) cached: u64,
    /// Absent where another machine has walked the folder.
    pub(crate) omitted: Option<Omitted>,
    /// Absent for a pack that takes no notice of releases.
    pub(crate) changes: Option<Changes>,
    /// The lines about `--optimize`.
    pub(crate) optimized: Vec<String>,
}

/// What a walk left out.
#[derive(Clone, Debug)]
pub(crate) struct Omitted {
    pub ignored: u64,
    /// The first few of them, within the site.
    pub first_ignored: Vec<PathBuf>,
    pub skipped: u64,
}

impl Summary {
    /// With what the release changes.
    pub(crate) fn log(&self) {
        log::info!("{self}");
        self.optimized.iter().for_each(|line| log::info!("{line}"));
        self.changes.iter().flat_map(Changes::lines).for_each(|line| log::info!("{line}"));
    }
}

impl Display for Summary {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (files, read) = (Count(self.sources.files, "file"), HumanBytes(self.sources.bytes));
        let (archive, size, seconds) =
            (self.archive.display(), HumanBytes(self.size), self.elapsed.as_secs_f64());
        write!(formatter, "packed {files} ({read}) into {archive} ({size}) in {seconds:.2} s: ")?;
        write!(formatter, "{}", Count(self.paths, "path"))?;
        for count in
            [Count(self.rules, "rule"), Count(self.duplicates, "duplicate")].iter().filter(|it| it.0 > 0)
        {
            write!(formatter, ", {count}")?;
        }
        let states = [(self.compressed, "compressed"), (self.cached, "cached")];
        for (count, state) in states.into_iter().filter(|&(count, _)| count > 0) {
            write!(formatter, ", {} {state}", HumanCount(count))?;
        }
        self.omitted.iter().try_for_each(|omitted| write!(formatter, ", {omitted}"))
    }
}

impl Display for Omitted {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        if self.skipped > 0 {
            write!(formatter, "{} skipped, ", HumanCount(self.skipped))?;
        }
        write!(formatter, "{} ignored", HumanCount(self.ignored))?;
        if !self.first_ignored.is_empty() {
            let names: Vec<_> = self.first_ignored.iter().map(|path| path.to_string_lossy()).collect();
            let more = if self.ignored > names.len() as u64 { ", ..." } else { "" };
            write!(formatter, " ({}{more})", names.join(", "))?;
        }
        Ok(())
    }
}

//! The last releases of one site, as JSON in one file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};
use shared::cli::{Context, Error, Result};
use shared::log;

use crate::deploy::recipe::Recipe;
use crate::release::dates::{self, Moment};

const VERSION: u64 = 1;

const MAX_RELEASES: usize = 10;

/// The oldest first.
#[derive(Default)]
pub(super) struct History(pub Vec<Release>);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Release {
    pub number: u64,
    /// By the host's clock, in seconds since 1970.
    pub date: u64,
    pub message: String,
    /// That of the archive.
    pub digest: String,
    pub recipe: Recipe,
    pub moment: Moment,
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    version: u64,
    releases: T,
}

impl History {
    /// A damaged file costs the rollbacks, but must not stop every later deploy.
    pub fn load(path: &Path) -> Result<Self> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            outcome => outcome.context(path.display())?,
        };
        if serde_json::from_slice(&bytes)
            .is_ok_and(|it: serde_json::Value| it["version"].as_u64() > Some(VERSION))
        {
            return Err(Error::failure(format_args!(
                "{}: a later kawipiko wrote it; upgrade",
                path.display()
            )));
        }
        let stored = serde_json::from_slice::<Stored<_>>(&bytes);
        let warn = |_: &_| log::warn!("{}: it is damaged, so no earlier release is known", path.display());
        Ok(Self(stored.inspect_err(warn).map(|it| it.releases).unwrap_or_default()))
    }

    /// By rename.
    pub fn save(&self, path: &Path) -> Result<()> {
        let write = || -> io::Result<()> {
            let next = path.with_extension("next");
            let mut file = File::create(&next)?;
            file.write_all(&serde_json::to_vec_pretty(&Stored { version: VERSION, releases: &self.0 })?)?;
            file.sync_all()?;
            fs::rename(next, path)
        };
        write().context(path.display())
    }

    pub fn next_number(&self) -> u64 {
        self.0.last().map_or(1, |last| last.number.saturating_add(1))
    }

    pub fn next(&self, recipe: Recipe, moment: Moment, message: String, digest: String) -> Release {
        Release {
            number: self.next_number(),
            date: dates::clock().as_secs(),
            message,
            digest,
            recipe,
            moment,
        }
    }

    /// The place of the latest release whose archive has this digest.
    pub fn position(&self, digest: Option<&str>) -> Option<usize> {
        self.0.iter().rposition(|release| Some(&*release.digest) == digest)
    }

    /// Drops the releases that are not kept. False if there are none.
    pub fn trim(&mut self) -> bool {
        let kept = if self.0.last().is_some_and(|last| last.recipe.is_preview) { 1 } else { MAX_RELEASES };
        self.0.drain(..self.0.len().saturating_sub(kept)).count() > 0
    }
}

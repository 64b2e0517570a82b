//! Where one site's files lie in the folder of sites. This only reads.
//!
//! ```text
//! NAME.cdb                             the live archive
//! .kawipiko/cache                      compressed bodies, for all sites
//! .kawipiko/sites/NAME/releases.json   the history
//! .kawipiko/sites/NAME/sources/DIGEST  the files and the manifest of each release
//! .kawipiko/sites/NAME/NUMBER.cdb      the archive of a release that has not been switched to
//! .kawipiko/sites/NAME/lock
//! ```

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use shared::archive::read_digest;
use shared::cli::Result;
use shared::sites::{self, STATE};

use super::history::History;
use super::store::Store;

pub(super) const HISTORY: &str = "releases.json";
pub(super) const SOURCES: &str = "sources";

pub(super) struct Hosted {
    pub name: String,
    /// That of all sites.
    pub folder: PathBuf,
    pub state: PathBuf,
}

impl Hosted {
    pub fn new(folder: &Path, name: String) -> Self {
        Self { folder: folder.into(), state: states(folder).join(&name), name }
    }

    /// The names of those that a deploy has been begun for.
    pub fn names(folder: &Path) -> impl Iterator<Item = String> + use<> {
        let entries = fs::read_dir(states(folder)).into_iter().flatten().flatten();
        entries.filter_map(|entry| sites::parse_host(entry.file_name().as_encoded_bytes()))
    }

    pub fn archive(&self) -> PathBuf {
        self.folder.join(format!("{}.cdb", self.name))
    }

    pub fn staged(&self, number: u64) -> PathBuf {
        self.state.join(format!("{number}.cdb"))
    }

    pub fn store(&self) -> Store {
        Store::new(self.state.join(SOURCES))
    }

    /// A link is not followed, as it leads to another site.
    pub fn live_digest(&self) -> Option<String> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        read_digest(&File::options().read(true).custom_flags(flags).open(self.archive()).ok()?).ok()?
    }

    /// Also whether it had to drop the last release. That is recorded before its archive is moved into place, so a
    /// kill may have come between the two.
    pub fn history(&self) -> Result<(History, bool)> {
        let mut history = History::load(&self.state.join(HISTORY))?;
        let was_cut_short = history.0.pop_if(|last| self.staged(last.number).exists()).is_some();
        Ok((history, was_cut_short))
    }
}

fn states(folder: &Path) -> PathBuf {
    folder.join(STATE).join("sites")
}

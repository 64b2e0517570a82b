//! The state of a site's folder at one moment, as far as a walk tells.

use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::quality::FixedState;

use crate::options::Options;
use crate::pack::on_threads;
use crate::site::is_page_name;
use crate::sources::stamp::Stamp;
use crate::survey::walk_sources;

pub(super) struct Snapshot {
    /// Of the names and stamps of all that would be packed.
    pub hash: u64,
    /// Also if the folder has gone.
    pub is_empty: bool,
    pub walk_time: Duration,
    /// When each last changed, by the hash of its path.
    pages: HashMap<u64, i64>,
}

impl Snapshot {
    pub fn take(options: &Options) -> Self {
        let (started, hasher) = (Instant::now(), FixedState::default());
        let inventory =
            on_threads(options, || walk_sources(options, None)).ok().map(|(inventory, _)| inventory);
        let config = options.dialect.config(&options.sources).and_then(|path| path.metadata().ok());
        let pages = inventory.iter().flat_map(|it| it.sources()).filter(|it| is_page_name(&it.file.name));
        Self {
            hash: hasher.hash_one((&inventory, config.as_ref().map(Stamp::of))),
            is_empty: inventory
                .as_ref()
                .map_or(!options.sources.exists(), |it| it.sources().next().is_none()),
            pages: pages.map(|page| (hasher.hash_one(page.path()), page.file.stamp.changed)).collect(),
            walk_time: started.elapsed(),
        }
    }

    pub fn lacks_pages_of(&self, earlier: &Self) -> bool {
        earlier.pages.keys().any(|page| !self.pages.contains_key(page))
    }

    /// Whether more pages have been written than a person saves at once.
    pub fn is_rebuild_of(&self, earlier: &Self) -> bool {
        self.pages.iter().filter(|&(page, changed)| earlier.pages.get(page) != Some(changed)).count() > 1
    }
}

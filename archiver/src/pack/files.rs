//! Which files a pack stores, and under which paths.

use foldhash::HashSet;

use crate::Options;
use crate::release;
use crate::rules::{Route, Rules};
use crate::site::Site;
use crate::sources::walk::Source;

pub(super) struct Files<'a> {
    pub site: &'a Site<'a>,
    options: &'a Options,
    /// The files that rules serve, which are stored even if they have no path.
    targets: HashSet<Source<'a>>,
    /// The paths that exact rules answer.
    ruled: HashSet<Vec<u8>>,
}

impl<'a> Files<'a> {
    pub fn new(site: &'a Site<'a>, rules: &Rules<'a>, options: &'a Options) -> Self {
        let targets = rules.routes().filter_map(Route::file).collect();
        Self { site, options, targets, ruled: rules.exact.iter().map(Route::label).collect() }
    }

    pub fn all(&self) -> impl Iterator<Item = Source<'a>> + Send {
        self.site
            .inventory
            .sources()
            .filter(|it| self.site.is_public(&it.file.name) || self.targets.contains(it))
    }

    pub fn paths(&self, source: Source<'a>) -> Vec<Vec<u8>> {
        let mut paths = self.site.paths(source);
        paths.retain(|path| !self.ruled.contains(path));
        paths
    }

    /// The fingerprinted paths, or none if that makes no difference to this pack.
    pub fn assets(&self) -> HashSet<Vec<u8>> {
        let paths =
            self.all().take_while(|_| self.options.release.is_on()).flat_map(|source| self.paths(source));
        paths.filter(|path| release::is_fingerprinted(path)).collect()
    }

    /// About the most that all records but bodies take: entries, header blocks, rules and their hash tables.
    pub fn catalogue_size(&self, rules: &Rules, fingerprinted: usize) -> u64 {
        /// A path's entry, with a few variants. The path itself is also in the list of paths.
        const ENTRY: usize = 160;
        /// A fingerprinted file or a rule may have a header block of its own.
        const BLOCK: usize = 1 << 10;
        const COMMON_BLOCKS: usize = 64 << 10;
        // Pages have two or three paths, and other files one.
        let files = self.all().map(|it| 2 * (ENTRY + 2 * (it.folder.path.len() + it.file.name.len())) as u64);
        let blocks = (fingerprinted + rules.routes().count()) * BLOCK + COMMON_BLOCKS;
        files.sum::<u64>() + (blocks + rules.headers.len()) as u64
    }

    /// Whether neither a file nor an exact rule has `path`.
    pub fn is_free(&self, path: &[u8]) -> bool {
        !self.ruled.contains(path) && self.site.resolve(path).is_none()
    }

    /// Whether a file at `path` would be ignored.
    pub fn is_excluded(&self, path: &[u8]) -> bool {
        let starts = path.iter().enumerate().filter(|&(_, &byte)| byte == b'/').map(|(at, _)| at + 1);
        starts.map(|start| path.split_at(start)).any(|(folder, rest)| {
            let name = rest.split(|&byte| byte == b'/').next().unwrap_or_default();
            self.options.filter.ignores(folder, name, name.len() < rest.len())
        })
    }
}

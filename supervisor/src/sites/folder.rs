//! Lists the folder of `--sites`. Whoever writes to it is not trusted, so its links are read but never followed.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirEntryExt;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{fs, io, mem};

use shared::{log, sites};

use crate::file_version::FileState;
use crate::os::folder_events::FolderEvents;

/// A longer chain of links is taken for a loop.
const MAX_LINKS: usize = 8;

/// Further entries that are no sites pass in silence, so that they cannot fill the log.
const MAX_COMPLAINTS: usize = 1000;

pub struct Folder {
    pub path: Rc<Path>,
    state: Option<FileState>,
    /// A second change within the grain of the file system's clock leaves the same time.
    unsettled_until: Instant,
    events: Option<FolderEvents>,
    complaints: BTreeSet<String>,
}

/// Everything is by the host's name.
#[derive(Default)]
pub struct Listing {
    /// The name as the file spells it, and the inode's number, of what ought to be an archive.
    pub files: BTreeMap<Rc<str>, (Rc<str>, u64)>,
    /// The name in `files` that each leads to.
    pub links: BTreeMap<String, String>,
    /// Those that a deploy asks about.
    pub questions: Vec<String>,
    pub complaints: Vec<String>,
}

impl Folder {
    pub fn new(path: &Path) -> Self {
        let (path, unsettled_until) = (path.into(), Instant::now());
        Self { path, state: None, unsettled_until, events: None, complaints: BTreeSet::new() }
    }

    /// Whether entries may have come or gone since the last call.
    pub fn has_changed(&mut self, now: Instant) -> bool {
        let state = fs::metadata(&self.path).ok().map(FileState::from);
        let before = mem::replace(&mut self.state, state);
        if state.map(|it| it.version.identity) != before.map(|it| it.version.identity) {
            self.events = FolderEvents::new(&self.path);
        }
        if state != before {
            let is_coarse = state.is_some_and(|state| state.changed.1 == 0);
            self.unsettled_until = now + Duration::from_millis(if is_coarse { 2300 } else { 300 });
        }
        now < self.unsettled_until
    }

    /// The hosts whose files are known to have been written to since the last call.
    pub fn written(&self) -> impl Iterator<Item = String> {
        self.events.iter().flat_map(FolderEvents::written).filter_map(|name| host_of(&name))
    }

    pub fn list(&self) -> io::Result<Listing> {
        let spellings = [fs::canonicalize(&self.path)?, normalised(&std::path::absolute(&self.path)?)];
        let mut entries = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let is_link = entry.file_type().is_ok_and(|kind| kind.is_symlink());
            entries.push((entry.file_name(), entry.ino(), is_link));
        }
        // Of names that differ only in case, the one in lower case counts.
        entries.sort_unstable_by(|a, b| b.0.cmp(&a.0));

        let (mut listing, mut targets) = (Listing::default(), BTreeMap::new());
        listing.questions =
            entries.iter().filter_map(|(name, ..)| sites::subject_of(name.as_bytes())).collect();
        for (name, inode, is_link) in
            entries.into_iter().filter(|(name, ..)| !name.as_bytes().starts_with(b"."))
        {
            let cause = match host_of(&name) {
                None => "it is not named for a host, as example.com.cdb and *.example.com.cdb are",
                Some(host) if listing.files.contains_key(&*host) || targets.contains_key(&host) => {
                    "another file is named for the same host"
                }
                Some(host) => {
                    match is_link.then(|| self.target(&name, &spellings)).flatten() {
                        Some(target) => drop(targets.insert(host, target)),
                        None => drop(listing.files.insert(host.into(), (stem_of(&name).into(), inode))),
                    }
                    continue;
                }
            };
            listing.complaints.push(self.passing_over(&name, cause));
        }
        for (host, target) in &targets {
            let chain = std::iter::successors(Some(target), |&host| targets.get(host));
            match chain.take(MAX_LINKS).find(|host| listing.files.contains_key(host.as_str())) {
                Some(site) => drop(listing.links.insert(host.clone(), site.clone())),
                None => listing
                    .complaints
                    .push(self.passing_over(format!("{host}.cdb"), "it is a link to no site")),
            }
        }
        Ok(listing)
    }

    /// Logs those that were not among the last.
    pub fn complain(&mut self, mut complaints: Vec<String>) {
        complaints.truncate(MAX_COMPLAINTS);
        complaints.iter().filter(|it| !self.complaints.contains(*it)).for_each(|it| log::error!("{it}"));
        self.complaints = complaints.into_iter().collect();
    }

    pub fn passing_over(&self, name: impl AsRef<OsStr>, cause: &str) -> String {
        format!("{}/{} is passed over: {cause}", self.path.display(), name.as_ref().as_bytes().escape_ascii())
    }

    /// The host that a link's target is named for, if it lies in the folder, whose path has these `spellings`.
    fn target(&self, name: &OsStr, spellings: &[PathBuf; 2]) -> Option<String> {
        let target = normalised(&spellings[0].join(fs::read_link(self.path.join(name)).ok()?));
        host_of(target.file_name()?)
            .filter(|_| spellings.iter().any(|it| Some(it.as_path()) == target.parent()))
    }
}

fn host_of(name: &OsStr) -> Option<String> {
    sites::host_of(name.as_bytes())
}

fn stem_of(name: &OsStr) -> &str {
    name.to_str().and_then(|name| name.strip_suffix(".cdb")).unwrap_or_default()
}

/// Without `.` and `..`, and without asking the file system.
fn normalised(path: &Path) -> PathBuf {
    let mut result = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            result.pop();
        } else {
            result.push(component);
        }
    }
    result
}

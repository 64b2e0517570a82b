//! The table of sites, for `--archive`, `--host-archive` and `--sites` alike. Each is loaded, and fails, alone.
//!
//! A new worker inherits the mappings. A running one is sent a descriptor for each archive that changes.

mod candidate;
mod counters;
mod folder;
mod loader;
mod questions;
mod served;
mod site;
mod source;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Display;
use std::fs::File;
use std::mem;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use shared::cli::{Context, Error, Result};
use shared::log;
use shared::sites::Status;
use worker::change::{Change, DEFAULT_SITE};
use worker::metrics::Events;
use worker::{Kind, SharedMemory, SiteCounters};

pub use self::candidate::USE_RENAME;
use self::counters::Places;
use self::folder::{Folder, Listing};
use self::loader::Loader;
use self::questions::Questions;
use self::served::Doubt;
use self::site::{MAX_AUDITED, Occasion, Site};
use self::source::Source;
use crate::handover::{self, Exports};
use crate::options::Options;
use crate::outbox::Outbox;

/// In the folder. Linux allows a process 65,530 mappings, and replaced archives linger for their downloads.
const MAX_SITES: usize = 50_000;
const MAX_LINKS: usize = 4 * MAX_SITES;

/// How many files are looked at in each tick, in turn, for writes that nothing has told of.
const SWEEP: usize = 128;

/// Each holds two descriptors.
const MAX_CANDIDATES: usize = 32;

/// Loading pauses while a worker is so far behind, since each archive on its way holds a descriptor.
const MAX_BACKLOG: usize = 64;

/// The longest that signals and workers wait for a turn of loading.
const TURN: Duration = Duration::from_millis(20);

/// After a start, so many of the newest archives in the folder are read through, up to [`MAX_AUDITED`] in all.
const AUDITED_AT_START: usize = 256;

pub struct Sites {
    loader: Loader,
    places: Places,
    sites: BTreeMap<Rc<str>, Box<Site>>,
    /// The names of those that flags name.
    given: VecDeque<Rc<str>>,
    folder: Option<Folder>,
    questions: Option<Questions>,
    /// The inode's number of each site in the folder, as last listed.
    listed: BTreeMap<Rc<str>, u64>,
    links: BTreeMap<String, String>,
    /// The names that a deploy asks about, and for which the table has no room.
    excess: BTreeSet<String>,
    have_names_changed: bool,
    /// To be looked at now, at the next tick, and last by the sweep.
    due: BTreeSet<Rc<str>>,
    unsettled: BTreeSet<Rc<str>>,
    swept: Rc<str>,
    /// Those with a candidate, which take turns.
    auditing: VecDeque<Rc<str>>,
}

impl Sites {
    /// Reads no file, and gives nothing for `--dummy`. `places` are those of the sites' counters before an upgrade.
    pub fn new(
        options: &Options,
        events: Option<&'static Events>,
        memory: &mut SharedMemory,
        places: Vec<(String, usize)>,
    ) -> Result<Option<Self>> {
        let Some(archives) = options.content.archives() else { return Ok(None) };
        let count = 1 + archives.hosts.len() + archives.folder.as_ref().map_or(0, |_| MAX_SITES);
        let table = options.listen.has(Kind::Metrics).then(|| SiteCounters::share(memory, count));
        let table = table.transpose().context("cannot map the counters")?.unwrap_or_default();
        let mut places = Places::new(table, places);
        let given = archives.default.iter().map(|path| (DEFAULT_SITE, path));
        let given = given.chain(archives.hosts.iter().map(|(host, path)| (host.as_str(), path)));
        let site = |(name, path): (&str, &PathBuf)| {
            let site = Site::new(name.into(), Source::Given(path.clone()), places.take(name));
            (site.name.clone(), Box::new(site))
        };
        let sites: BTreeMap<_, _> = given.map(site).collect();
        Ok(Some(Self {
            loader: Loader::new(archives, &options.workers, events),
            places,
            given: sites.keys().cloned().collect(),
            sites,
            folder: archives.folder.as_deref().map(Folder::new),
            questions: archives.folder.as_deref().map(Questions::new),
            listed: BTreeMap::new(),
            links: BTreeMap::new(),
            excess: BTreeSet::new(),
            have_names_changed: true,
            due: BTreeSet::new(),
            unsettled: BTreeSet::new(),
            swept: Rc::default(),
            auditing: VecDeque::new(),
        }))
    }

    /// For a new generation. At first, an archive that a flag names must be good. Later a bad one is only logged,
    /// unless it is the only site.
    ///
    /// `inherited` are the archives that were served before an upgrade.
    pub fn load<'a>(&mut self, inherited: impl Iterator<Item = (&'a Path, &'a File)>) -> Result<()> {
        let (now, is_first) = (Instant::now(), !self.loader.is_running);
        let is_fatal = is_first || self.given.len() == 1 && self.folder.is_none();
        for name in &self.given {
            let Some(site) = self.sites.get_mut(name) else { continue };
            let outcome = site.load(Occasion::Reload, &mut self.loader, now);
            self.unsettled.insert(name.clone());
            match outcome {
                Err(failure) if is_fatal => return Err(Error::Failure(failure)),
                Err(failure) => log::error!("{}", site.complaint(&failure, &self.loader)),
                Ok(()) => {}
            }
        }
        if is_first {
            self.start_folder(&inherited.collect(), now)?;
        } else {
            self.due.extend(self.listed.keys().cloned());
            self.list();
        }
        (self.loader.is_running, self.loader.outbox.needs_generation) = (true, false);
        worker::trim_heap();
        Ok(())
    }

    /// Finds the sites that need a look.
    pub fn tick(&mut self, now: Instant) {
        if !self.loader.is_running {
            return;
        }
        self.due.append(&mut self.unsettled);
        self.due.extend(self.folder.iter().flat_map(Folder::written).map(Rc::from));
        if self.folder.as_mut().is_some_and(|folder| folder.has_changed(now)) {
            self.list();
            worker::trim_heap();
        }
        self.questions.iter_mut().for_each(Questions::show_presence);
        let count = self.given.len().min(SWEEP);
        self.given.rotate_left(count);
        self.due.extend(self.given.iter().take(count).cloned());
        let later = self.listed.range::<str, _>((Bound::Excluded(&*self.swept), Bound::Unbounded));
        let swept: Vec<_> =
            later.chain(&self.listed).take(self.listed.len().min(SWEEP)).map(|it| it.0.clone()).collect();
        self.swept = swept.last().cloned().unwrap_or_default();
        self.due.extend(swept);
    }

    /// Whether [`work`](Self::work) has any to do, given how many changes the workers have yet to apply.
    pub fn has_work(&self, backlog: usize) -> bool {
        backlog + self.loader.outbox.changes.len() < MAX_BACKLOG && self.due.len() + self.auditing.len() > 0
    }

    /// Looks at the sites that are due, and reads on in the candidates, for one turn.
    pub fn work(&mut self, backlog: usize, now: Instant) {
        while self.has_work(backlog) && now.elapsed() < TURN {
            if let Some(name) = self.due.pop_first() {
                self.visit(name, now, Site::watch);
            } else if let Some(name) = self.auditing.pop_front() {
                self.visit(name, now, Site::step);
            }
        }
    }

    /// A worker cannot serve the release with this serial.
    pub fn lose(&mut self, serial: u64, cause: &str, now: Instant) {
        let serves =
            |site: &&Site| site.served.as_ref().is_some_and(|served| served.release.serial == serial);
        if let Some(name) = self.sites.values().map(Box::as_ref).find(serves).map(|site| site.name.clone()) {
            self.visit(name, now, |site, loader, now| site.lose(serial, cause, loader, now));
        }
    }

    /// Answers the deploys that wait. To be called when every worker has applied every change.
    pub fn answer(&mut self, url: impl Fn(&str) -> String) {
        let Some(questions) = self.questions.as_mut().filter(|_| !self.loader.awaits_fork) else { return };
        questions.answer(|name| match self.sites.get(name) {
            _ if self.due.contains(name) || self.links.contains_key(name) => None,
            Some(site) if site.source.is_found() => site.status(url(name)),
            Some(_) => Some(Status::Refused("--host-archive names that host".into())),
            None if self.excess.contains(name) => {
                Some(Status::Refused(format!("the limit is {MAX_SITES} sites")))
            }
            None => Some(Status::Absent),
        });
    }

    /// To be called when a generation that has every archive is serving.
    pub fn note_generation(&mut self) {
        self.loader.awaits_fork = false;
    }

    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.loader.outbox
    }

    pub fn counters(&self) -> &'static [SiteCounters] {
        self.places.table
    }

    /// What a new worker starts with.
    pub fn into_snapshot(self) -> impl Iterator<Item = Change> {
        let sites = self.sites.into_values().filter(|site| site.is_known()).map(|site| site.into_snapshot());
        sites.chain(self.links.into_iter().map(|(name, site)| Change::Alias { name, site }))
    }

    /// Whether [`names`](Self::names) has changed since the last call.
    pub fn take_change_of_names(&mut self) -> bool {
        mem::take(&mut self.have_names_changed)
    }

    /// The names of each site, its own first. There are none without a folder.
    pub fn names(&self) -> Vec<Vec<String>> {
        let sites = self.sites.keys().filter(|name| self.folder.is_some() && ***name != *DEFAULT_SITE);
        let mut names: BTreeMap<_, _> = sites.map(|name| (&**name, vec![name.to_string()])).collect();
        for (name, site) in &self.links {
            names.entry(site).and_modify(|names| names.push(name.clone()));
        }
        names.into_values().collect()
    }

    /// The files that are held open, and the place of each site's counters.
    pub fn hand_over(&self, exports: &mut Exports) -> (Vec<handover::ArchiveFile>, Vec<(String, usize)>) {
        let mut file = |site: &Site| {
            let (served, path) = (site.served.as_ref()?, site.source.path().display().to_string());
            let (archive, version) = (&served.release.archive, served.state.version);
            let (file, digest) = (exports.add(archive.file()?), archive.digest().map(str::to_owned));
            Some(handover::ArchiveFile { path, file, version, digest })
        };
        let counted = self.sites.values().filter(|_| !self.places.table.is_empty());
        (
            self.sites.values().filter_map(|site| file(site)).collect(),
            counted.map(|it| (it.name.to_string(), it.counters)).collect(),
        )
    }

    fn visit(&mut self, name: Rc<str>, now: Instant, act: impl FnOnce(&mut Site, &mut Loader, Instant)) {
        let Some(site) = self.sites.get_mut(&name) else { return };
        act(site, &mut self.loader, now);
        if site.candidate.is_none() || self.auditing.contains(&name) {
            self.unsettled.extend(site.is_unsettled(now).then_some(name));
        } else if self.auditing.len() < MAX_CANDIDATES {
            self.auditing.push_back(name);
        } else {
            site.postpone();
            self.unsettled.insert(name);
        }
    }

    fn start_folder(&mut self, inherited: &BTreeMap<&Path, &File>, now: Instant) -> Result<()> {
        let Some(folder) = &mut self.folder else { return Ok(()) };
        self.questions.iter_mut().for_each(Questions::show_presence);
        folder.has_changed(now);
        let listing = folder.list().context(format_args!("--sites {}", folder.path.display()))?;
        self.follow(listing);
        self.due.clear();
        for site in self.sites.values_mut().filter(|site| site.source.is_found()) {
            if let Err(failure) = site.load(Occasion::Start, &mut self.loader, now) {
                inherited
                    .get(&*site.source.path())
                    .into_iter()
                    .for_each(|it| site.adopt(it, &mut self.loader, now));
                log::error!("{}", site.complaint(&failure, &self.loader));
            }
            self.unsettled.extend(site.is_unsettled(now).then(|| site.name.clone()));
        }
        // Whatever was being written when the server last stopped is among the newest.
        let found = self.sites.values_mut().filter(|site| site.source.is_found());
        let mut newest: Vec<_> = found.filter_map(|site| Some((site.served.as_mut()?, &site.name))).collect();
        newest.sort_unstable_by_key(|(served, _)| Reverse(served.state.changed));
        let mut budget = MAX_AUDITED;
        for (served, name) in newest.into_iter().take(AUDITED_AT_START).filter(|(it, _)| it.is_mapped()) {
            if let Some(left) = budget.checked_sub(served.state.version.length) {
                (budget, served.doubt) = (left, Some((Doubt::Unread, now)));
                self.unsettled.insert(name.clone());
            }
        }
        Ok(())
    }

    fn list(&mut self) {
        let Some(folder) = &mut self.folder else { return };
        match folder.list() {
            Ok(listing) => self.follow(listing),
            Err(error) => folder.complain(vec![format!(
                "--sites {}: {error}; its sites stay as they are",
                folder.path.display()
            )]),
        }
    }

    /// Makes the table agree with the folder.
    fn follow(&mut self, Listing { mut files, mut links, mut questions, mut complaints }: Listing) {
        let Some(folder) = &mut self.folder else { return };
        for name in &self.given {
            if files.remove(name).is_some() || links.remove(&**name).is_some() {
                complaints.push(folder.passing_over(format!("{name}.cdb"), "--host-archive names that host"));
            }
        }
        self.excess = questions.iter().filter(|name| files.contains_key(name.as_str())).cloned().collect();
        let refusals = [
            limit(&mut files, &self.listed, MAX_SITES, "sites"),
            limit(&mut links, &self.links, MAX_LINKS, "links"),
        ];
        self.excess.retain(|name| !files.contains_key(name.as_str()));
        let refusals =
            refusals.into_iter().flatten().map(|it| format!("--sites {}: {it}", folder.path.display()));
        folder.complain(refusals.chain(complaints).collect());

        // A name that changes from a file to a link, or back, is replaced in one step.
        let gone = self.listed.keys().map(|name| &**name).chain(self.links.keys().map(String::as_str));
        for name in gone.filter(|name| !files.contains_key(*name) && !links.contains_key(*name)) {
            self.loader.send(Change::Removal { name: name.into() });
            self.loader.outbox.info(format!("{name} is no longer served"));
        }
        for (name, site) in links.iter().filter(|&(name, site)| self.links.get(name) != Some(site)) {
            self.loader.send(Change::Alias { name: name.clone(), site: site.clone() });
        }
        for name in self.listed.keys().filter(|name| !files.contains_key(*name)) {
            let Some(site) = self.sites.remove(name) else { continue };
            site.served.iter().for_each(|served| self.loader.release(served));
            self.places.give_back(site.counters);
        }
        // The listing may have passed an archive's name before the deploy replaced it.
        questions.truncate(MAX_SITES);
        self.due.extend(questions.iter().map(|name| name.as_str().into()));
        if let Some(own) = &mut self.questions {
            own.follow(questions);
        }
        self.have_names_changed |= self.links != links || !self.listed.keys().eq(files.keys());
        // Each step allocates what lasts in one run, so that the listing leaves whole pages free, not holes.
        let own =
            |name: &Rc<str>| self.sites.get(name).map_or_else(|| Rc::from(&**name), |site| site.name.clone());
        let listed: BTreeMap<_, _> = files.iter().map(|(name, (_, inode))| (own(name), *inode)).collect();
        let changed =
            || listed.iter().filter(|&(name, inode)| self.listed.get(name) != Some(inode)).map(|it| it.0);
        for name in changed() {
            let stem = files.get(name).map(|(stem, _)| stem).filter(|&stem| stem != name).unwrap_or(name);
            let source = || Source::Found { folder: folder.path.clone(), stem: stem.clone() };
            let new = || Site::new(name.clone(), source(), self.places.take(name)).into();
            self.sites.entry(name.clone()).or_insert_with(new).source = source();
        }
        self.due.extend(changed().cloned());
        (self.listed, self.links) = (listed, links);
    }
}

/// Drops the newcomers beyond `most`, and says so if there are any.
///
/// After a start all are new. Names with the most labels go first, so that previews cannot push their site out.
fn limit<Name: AsRef<str> + Clone + Display + Ord, T, U>(
    found: &mut BTreeMap<Name, T>,
    known: &BTreeMap<Name, U>,
    most: usize,
    what: &str,
) -> Option<String> {
    let excess = found.len().checked_sub(most).filter(|&excess| excess > 0)?;
    let mut refused: Vec<_> = found.keys().rev().filter(|name| !known.contains_key(*name)).cloned().collect();
    refused.sort_by_cached_key(|name| Reverse(name.as_ref().matches('.').count()));
    refused.truncate(excess);
    refused.iter().for_each(|name| drop(found.remove(name)));
    Some(format!("the limit is {most} {what}, so {excess} are refused, such as {}", refused.first()?))
}

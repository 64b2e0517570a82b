//! Makes one release follow another: what a browser may cache, what stays reachable, and what it need not fetch again.
//!
//! An *asset* is a fingerprinted file. Assets are packed last, because their deltas are made from the files that are
//! kept, and which those are depends on whether anything else has changed.

mod changes;
mod dictionary;
mod fields;
mod fingerprint;
mod kept;
mod previous;
mod reuse;
mod settings;

use std::collections::BTreeSet;
use std::io;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use foldhash::HashSet;
use shared::archive::{Digest, History};
use shared::cli::Result;
use shared::headers::Headers;
use shared::log::warn;

pub(crate) use self::changes::{Change, Changes, Download};
pub(crate) use self::dictionary::{Pages, SiteDictionary};
use self::kept::Kept;
pub(crate) use self::kept::KeptFile;
pub(crate) use self::previous::Previous;
pub(crate) use self::reuse::Unchanged;
use self::settings::CachePolicy;
pub(crate) use self::settings::{FLAGS, Settings};
use crate::body::content::Content;
use crate::body::delta;
use crate::cache::Caches;

const IMMUTABLE: &str = "public, max-age=31536000, immutable";

const VALIDATED: &str = "no-cache";

/// A smaller file is no use as a dictionary: a delta could not save what it costs to negotiate.
const MIN_PREDECESSOR: u64 = 256;

/// What every thread needs to know of the release that is being packed.
pub(crate) struct Release<'a> {
    settings: &'a Settings,
    previous: Option<&'a Previous>,
    /// The `Last-Modified` of content that is new in this release.
    date: Option<String>,
    pub dictionary: Option<SiteDictionary<'a>>,
    /// Known once all but the assets have been packed.
    kept: OnceLock<Kept<'a>>,
}

/// How one path stands to the previous release.
#[derive(Clone, Copy, Default)]
pub(crate) struct Standing<'a> {
    pub change: Change,
    naming: Naming,
    date: Option<&'a str>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Naming {
    #[default]
    Plain,
    Fingerprinted,
    /// It looks fingerprinted, but has had other content.
    Mutable,
}

/// A body in `dcz`, and who has its dictionary.
pub(crate) struct Delta {
    pub content: Content,
    pub suits_new_visitor: bool,
    pub suits_returning_visitor: bool,
}

/// What the thread that writes learns of the release, file by file.
pub(crate) struct Tally<'a> {
    pub changes: Changes,
    /// The files of the previous release that have not come up yet.
    unseen: HashSet<&'a [u8]>,
    mutable: BTreeSet<Vec<u8>>,
}

pub(crate) fn is_fingerprinted(path: &[u8]) -> bool {
    fingerprint::family(path).is_some()
}

impl<'a> Release<'a> {
    pub fn new(settings: &'a Settings, previous: Option<&'a Previous>) -> Result<Self> {
        // Changed content must get another date, even within a second, or where a build fixes the clock.
        let earliest = previous.and_then(|it| it.latest_date).map_or(0, |latest| latest + 1);
        let now = settings.last_modified.then(settings::now).transpose()?;
        let date = now.map(|now| Duration::from_secs(now.max(earliest).min(settings::LAST_DATE)));
        let date = date.map(|date| httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + date));
        Ok(Self { settings, previous, date, dictionary: None, kept: OnceLock::new() })
    }

    pub fn tally(&self) -> Tally<'a> {
        Tally {
            changes: Changes { has_previous: self.previous.is_some(), ..Changes::default() },
            unseen: self.previous.into_iter().flat_map(Previous::files).collect(),
            mutable: BTreeSet::new(),
        }
    }

    /// Compares the content that `path` now has, by its `digest`, with what it had.
    pub fn standing(&self, path: &[u8], digest: &Digest) -> Standing<'a> {
        if !self.is_on() {
            return Standing::default();
        }
        let old = self.previous.and_then(|previous| previous.file(path));
        let same = old.as_ref().filter(|old| old.has_content(digest));
        let history = self.previous.map(|previous| &previous.history);
        let naming = if !is_fingerprinted(path) {
            Naming::Plain
        } else if history.is_some_and(|history| history.mutable.contains(path)) {
            Naming::Mutable
        } else if old.is_some() && same.is_none() {
            warn!(
                "{}: its name looks fingerprinted, but its content has changed, so it is no longer immutable; \
                 browsers that have the old content may keep it",
                String::from_utf8_lossy(path)
            );
            Naming::Mutable
        } else {
            Naming::Fingerprinted
        };
        let was_in_site = old.is_some() && !history.is_some_and(|history| history.kept.contains_key(path));
        let change = match (was_in_site, same) {
            (false, _) => Change::Added,
            (true, None) => Change::Changed,
            (true, Some(_)) => Change::Same,
        };
        Standing { change, naming, date: same.and_then(|old| old.date()) }
    }

    /// The previous archive's file at `path`, if its content has this `digest`.
    pub fn unchanged(&self, path: &[u8], digest: &Digest) -> Option<Unchanged<'a>> {
        Unchanged::find(self.previous?, path, digest)
    }

    /// Whether the previous archive has a fingerprinted file at `path` with this `digest`.
    pub fn has_published_asset(&self, path: &[u8], digest: &Digest) -> bool {
        is_fingerprinted(path) && self.unchanged(path, digest).is_some()
    }

    /// The `Cache-Control` of all but assets, given the one that is `fixed`.
    pub fn cache_control<'s>(&self, fixed: &'s str) -> &'s str {
        if self.settings.cache_policy == CachePolicy::Auto { VALIDATED } else { fixed }
    }

    /// Whether headers depend on more than the type and the rules.
    pub fn is_on(&self) -> bool {
        self.settings.is_on()
    }

    /// Adds what `_headers` may then override. A `Cache-Control` that is not this policy's own, or none, stays.
    pub fn set_defaults(&self, standing: Standing, headers: &mut Headers) {
        if self.settings.cache_policy == CachePolicy::Auto
            && headers.get("Cache-Control") == Some(VALIDATED)
            && standing.naming == Naming::Fingerprinted
        {
            headers.set("Cache-Control", IMMUTABLE);
        }
        if let Some(date) = &self.date {
            headers.set_date(standing.date.unwrap_or(date));
        }
    }

    /// Offers a compressible file of `size` bytes as a dictionary, or points a page to the site's.
    pub fn announce(&self, path: &[u8], standing: Standing, size: u64, headers: &mut Headers) {
        if standing.naming == Naming::Fingerprinted
            && self.settings.deltas
            && (MIN_PREDECESSOR..=delta::MAX_SIZE).contains(&size)
            && fields::stays_fresh(headers)
            && headers.get(fields::USE_AS_DICTIONARY).is_none()
            && let Some(family) = fingerprint::family(path)
        {
            headers.set(fields::USE_AS_DICTIONARY, &fields::for_family(family));
        }
        if let Some(dictionary) = self.dictionary.as_ref().filter(|_| is_page(headers)) {
            headers.append("Link", &fields::link(&dictionary.path()));
        }
    }

    /// The compressible `content` of `path`, with each dictionary that a browser may have for it.
    pub fn deltas(
        &self,
        path: &[u8],
        headers: &Headers,
        content: &Content,
        unchanged: Option<&Unchanged>,
        caches: &Caches,
    ) -> io::Result<Vec<Delta>> {
        if content.length > delta::MAX_SIZE {
            return Ok(Vec::new());
        }
        let compress = |dictionary: &delta::Dictionary| {
            let reused = unchanged.and_then(|old| old.delta(&dictionary.digest));
            reused.map_or_else(|| dictionary.delta(content, caches), Ok)
        };
        if let Some(site) = self.dictionary.as_ref().filter(|_| is_page(headers)) {
            let content = compress(&site.dictionary)?;
            return Ok(vec![Delta { content, suits_new_visitor: true, suits_returning_visitor: true }]);
        }
        let kept = self.kept.get().filter(|_| self.settings.deltas && fields::stays_fresh(headers));
        let predecessors = kept.into_iter().flat_map(|kept| kept.predecessors(path, content.length));
        let delta = |(age, predecessor): (u32, delta::Dictionary)| {
            let content = compress(&predecessor)?;
            Ok(Delta { content, suits_new_visitor: false, suits_returning_visitor: age == 1 })
        };
        predecessors.map(delta).collect()
    }

    /// Decides which files of earlier releases stay, given the `tally` of all but the new release's `assets`.
    pub fn keep(
        &self,
        tally: &mut Tally,
        assets: &HashSet<Vec<u8>>,
        may_keep: impl Fn(&[u8]) -> bool,
    ) -> &[KeptFile<'a>] {
        let kept = self.kept.get_or_init(|| {
            let Some(previous) = self.previous else { return Kept::default() };
            // A pack that changes nothing is no release, and so ages nothing.
            let is_release = tally.changes.added + tally.changes.changed > 0
                || tally.unseen.iter().any(|&path| !assets.contains(path))
                || assets
                    .iter()
                    .any(|path| previous.file(path).is_none() || previous.history.kept.contains_key(path));
            let aged =
                previous.retired.iter().map(|(path, age)| (&path[..], age.saturating_add(is_release.into())));
            let kept =
                Kept::new(previous, aged.filter(|&(path, age)| age <= self.settings.keep && may_keep(path)));
            tally.changes.dropped = (previous.retired.len() - kept.files.len()) as u64;
            for file in &kept.files {
                tally.changes.kept.add(file.size());
                tally.changes.kept_releases.insert(file.age);
            }
            kept
        });
        &kept.files
    }

    /// What the next pack needs to know, and what to tell the user.
    pub fn finish(&self, tally: Tally, recipes: impl Iterator<Item = String>) -> (History, Changes) {
        let mut history = History::default();
        let kept = self.kept.get().into_iter().flat_map(|kept| &kept.files);
        history.kept = kept.map(|file| (file.path.to_vec(), file.age)).collect();
        if self.is_on() {
            history.recipes = recipes.chain([delta::recipe().into()]).collect();
        }
        history.mutable = tally.mutable;
        history.dictionary = self.dictionary.as_ref().map(|it| (it.path().into(), it.ratio));
        (history, Changes { removed: tally.unseen.len() as u64, ..tally.changes })
    }
}

impl Tally<'_> {
    /// Counts a file by the first of its `paths`.
    pub fn add<'p>(&mut self, paths: impl Iterator<Item = (&'p [u8], Standing<'p>)>, download: Download) {
        for (position, (path, standing)) in paths.enumerate() {
            self.unseen.remove(path);
            if standing.naming == Naming::Mutable {
                self.mutable.insert(path.to_vec());
            }
            if position == 0 {
                self.changes.count(standing.change, download);
            }
        }
    }
}

impl Download {
    /// For a file whose smallest body without a dictionary has `ordinary` bytes.
    pub fn of(ordinary: u64, deltas: &[Delta]) -> Self {
        let least = |suits: fn(&&Delta) -> bool| {
            deltas.iter().filter(suits).map(|delta| delta.content.length).min().unwrap_or(ordinary)
        };
        Self { new: least(|it| it.suits_new_visitor), returning: least(|it| it.suits_returning_visitor) }
    }
}

/// No rule applies to these: a dictionary that is not cached would be fetched again for every page.
pub(crate) fn dictionary_headers(etag: bool) -> Headers {
    let mut headers = Headers::default();
    headers.etag = etag;
    headers.set("Content-Type", "application/octet-stream");
    headers.set("Cache-Control", IMMUTABLE);
    headers.set(fields::USE_AS_DICTIONARY, fields::FOR_PAGES);
    headers
}

fn is_page(headers: &Headers) -> bool {
    headers.get("Content-Type").is_some_and(|media_type| media_type.starts_with("text/html"))
}

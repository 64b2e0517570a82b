//! The assets of earlier releases that stay in the archive: for pages that are still open, and as dictionaries.

use foldhash::HashMap;

use super::files::Files;
use crate::body::delta::{self, Dictionary, stays_fresh};
use crate::release::Release;
use crate::release::fingerprint::{self, Family};
use crate::release::previous::OldFile;
use crate::sources::ignore::Filter;

/// In seconds. No page stays open for longer, and a site that seldom changes would keep a deleted file for years.
const MAX_ABSENCE: u64 = 30 * 24 * 60 * 60;

pub(crate) struct Kept<'a> {
    /// Sorted by path.
    pub files: Vec<KeptFile<'a>>,
    /// How many assets of this release each family has.
    current: HashMap<Family<'a>, usize>,
    /// For each family, the files that were its only one in their release: indices of `files`, the latest first.
    predecessors: HashMap<Family<'a>, Vec<usize>>,
}

pub(crate) struct KeptFile<'a> {
    pub path: &'a [u8],
    /// How many releases ago it was last in the site.
    pub age: u32,
    /// When it left the site, in seconds since 1970.
    pub departure: u32,
    pub old: OldFile<'a>,
}

impl<'a> Kept<'a> {
    /// A file is not kept if the site has another use for its path, or if `filter` would leave it out.
    ///
    /// A pack that changes nothing is no release, and so ages nothing.
    pub(super) fn choose(files: &'a Files, filter: &Filter, release: &Release<'a>, is_release: bool) -> Self {
        let kept = release.previous.iter().flat_map(|&previous| {
            // An archive that does not say when a file left was itself packed no earlier.
            let packed =
                previous.dates.iter().max().map_or(release.dates.now, |&date| date.min(release.dates.now));
            previous.retired.iter().filter_map(move |(path, &age)| {
                let known = previous.history.departures.get(path).map(|&time| u64::from(time));
                let departure = known.unwrap_or(if age == 0 { release.dates.now } else { packed });
                let age = age.saturating_add(u32::from(is_release));
                let is_due = age > release.settings.keep || departure + MAX_ABSENCE < release.dates.now;
                let is_withdrawn = !files.is_free(path)
                    || filter.ignores_path(path)
                    || files.reach.forced(path).is_some()
                    || files.reach.is_gone(path);
                let old = previous.file(path).filter(|_| !is_due && !is_withdrawn)?;
                Some(KeptFile { path, age, departure: departure.try_into().unwrap_or(u32::MAX), old })
            })
        });
        let (kept, mut predecessors) = (kept.collect::<Vec<_>>(), HashMap::<_, Vec<_>>::default());
        for (index, file) in kept.iter().enumerate() {
            fingerprint::family(file.path)
                .into_iter()
                .for_each(|it| predecessors.entry(it).or_default().push(index));
        }
        for members in predecessors.values_mut() {
            members.sort_by_key(|&index| kept[index].age);
            let alone = members.chunk_by(|&a, &b| kept[a].age == kept[b].age).filter(|it| it.len() == 1);
            // A browser holds an encoded file decoded, so its copy is not ours. It uses none that is stale.
            let is_usable = |file: &KeptFile| !file.is_encoded() && stays_fresh(&file.old.headers.decode());
            *members = alone.map(|it| it[0]).filter(|&index| is_usable(&kept[index])).collect();
        }
        Self { files: kept, current: files.assets.families(), predecessors }
    }

    /// Whether no other file of this release is of the family of `path`.
    ///
    /// A browser holds one dictionary for a pattern, the last that it got. So with several, a delta is never asked for.
    pub fn is_alone(&self, path: &[u8]) -> bool {
        fingerprint::family(path)
            .is_some_and(|family| self.current.get(&family).is_none_or(|&size| size == 1))
    }

    /// The earlier releases of a file that a browser may offer, the latest first, each with whether one that
    /// has the previous release does.
    pub fn predecessors(&self, path: &[u8]) -> Vec<(bool, Dictionary<'a>)> {
        let family = fingerprint::family(path).filter(|_| self.is_alone(path));
        let members = family.and_then(|family| self.predecessors.get(&family)).into_iter().flatten();
        let load = |&KeptFile { age, ref old, .. }: &KeptFile<'a>| {
            let content = old.stored.content(delta::MAX_SIZE).ok()?;
            let is_held = age == 1 && old.headers.get("Use-As-Dictionary").is_some();
            Some((is_held, Dictionary::predecessor(old.stored.digest().ok()?, content)))
        };
        members.filter_map(|&index| load(&self.files[index])).collect()
    }

    /// The paths of the files that have nothing in their place, the last to leave first.
    pub fn orphans(&self) -> Vec<Vec<u8>> {
        let has_successor = |path| fingerprint::family(path).is_some_and(|it| self.current.contains_key(&it));
        let mut orphans: Vec<_> = self.files.iter().filter(|file| !has_successor(file.path)).collect();
        orphans.sort_by_key(|file| file.age);
        orphans.into_iter().map(|file| file.path.to_vec()).collect()
    }
}

impl KeptFile<'_> {
    /// That of its largest body, which is the content itself unless only compressed ones were stored.
    pub fn size(&self) -> u64 {
        self.old.stored.variants.iter().map(|variant| variant.body.span.length).max().unwrap_or(0)
    }

    /// Whether the file itself has a `Content-Encoding`.
    pub fn is_encoded(&self) -> bool {
        self.old.headers.get("Content-Encoding").is_some()
    }
}

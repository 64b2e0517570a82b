//! The assets of earlier releases that stay in the archive: for pages that are still open, and as dictionaries.

use foldhash::HashMap;
use rayon::prelude::*;
use shared::cli::Result;

use super::files::Files;
use crate::body::delta::{self, Dictionary};
use crate::load::Loader;
use crate::release::Change;
use crate::release::fingerprint::{self, Family};
use crate::release::previous::{OldFile, Previous};
use crate::sources::ignore::Filter;

/// Some tools name many files alike, and a delta from each to each would be too many. Those nearest in size are tried.
const PREDECESSORS_PER_RELEASE: usize = 2;

#[derive(Default)]
pub(crate) struct Kept<'a> {
    /// Sorted by path.
    pub files: Vec<KeptFile<'a>>,
    /// Indices of `files`.
    families: HashMap<Family<'a>, Vec<usize>>,
}

pub(crate) struct KeptFile<'a> {
    pub path: &'a [u8],
    /// How many releases ago it was last in the site.
    pub age: u32,
    pub old: OldFile<'a>,
}

impl<'a> Kept<'a> {
    /// A file is not kept if the site has another use for its path, or if `filter` would leave it out.
    pub(super) fn choose(files: &Files, filter: &Filter, loader: &Loader<'a>) -> Result<Self> {
        let Some(previous) = loader.release.previous.filter(|it| !it.retired.is_empty()) else {
            return Ok(Self::default());
        };
        // A pack that changes nothing is no release, and so ages nothing.
        let step = u32::from(has_changed(files, previous, loader)?);
        let kept = previous.retired.iter().filter_map(|(path, age)| {
            let age = Some(age.saturating_add(step)).filter(|&age| age <= loader.release.settings.keep)?;
            let old = previous.file(path).filter(|_| files.is_free(path) && !filter.ignores_path(path))?;
            Some(KeptFile { path, age, old })
        });
        let mut kept = Self { files: kept.collect(), families: HashMap::default() };
        // A browser holds such a file decoded, so its copy is not ours.
        for (index, file) in kept.files.iter().enumerate().filter(|(_, file)| !file.is_encoded()) {
            if let Some(family) = fingerprint::family(file.path) {
                kept.families.entry(family).or_default().push(index);
            }
        }
        Ok(kept)
    }

    /// The earlier releases of a file of `size` bytes, each with its age, the latest first.
    pub fn predecessors(&self, path: &[u8], size: u64) -> impl Iterator<Item = (u32, Dictionary<'a>)> {
        let members = fingerprint::family(path).and_then(|family| self.families.get(&family));
        let mut members: Vec<_> = members.into_iter().flatten().map(|&index| &self.files[index]).collect();
        members.sort_by_key(|file| (file.age, file.size().abs_diff(size)));
        let releases = members.chunk_by(|a, b| a.age == b.age);
        let nearest: Vec<_> =
            releases.flat_map(|files| files.iter().take(PREDECESSORS_PER_RELEASE)).copied().collect();
        nearest.into_iter().filter_map(|file| {
            let content = file.old.stored.content(delta::MAX_SIZE).ok()?;
            Some((file.age, Dictionary::predecessor(file.old.stored.digest().ok()?, content)))
        })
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

/// Whether the site has other paths than the `previous` one, or other content at a path that is not fingerprinted.
fn has_changed(files: &Files, previous: &Previous, loader: &Loader) -> Result<bool> {
    let is_new = |path: &Vec<u8>| previous.file(path).is_none() || previous.history.kept.contains_key(path);
    if files.assets.iter().any(is_new) || previous.files().any(|path| !files.has(path)) {
        return Ok(true);
    }
    let changes = files.all().par_bridge().filter(|&source| !files.is_asset(source)).map(|source| {
        let Some(path) = files.paths(source).into_iter().next() else { return Ok(false) };
        Ok(loader.release.version(&path, &loader.digest(source)?).change != Change::Same)
    });
    changes.find_any(|has_changed| *has_changed != Ok(false)).unwrap_or(Ok(false))
}

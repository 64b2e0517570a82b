//! The assets of earlier releases that stay in the archive: for pages that are still open, and as dictionaries.

use foldhash::HashMap;

use super::fingerprint::{self, Family};
use super::previous::{OldFile, Previous};
use super::{Change, Naming, Standing};
use crate::body::delta::{self, Dictionary};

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
    /// Takes paths with their ages.
    pub(super) fn new(previous: &'a Previous, paths: impl Iterator<Item = (&'a [u8], u32)>) -> Self {
        let files = paths.filter_map(|(path, age)| Some(KeptFile { path, age, old: previous.file(path)? }));
        let mut kept = Self { files: files.collect(), families: HashMap::default() };
        // A browser holds such a file decoded, so its copy is not ours.
        for (index, file) in kept.files.iter().enumerate().filter(|(_, file)| !file.is_encoded()) {
            if let Some(family) = fingerprint::family(file.path) {
                kept.families.entry(family).or_default().push(index);
            }
        }
        kept
    }

    /// The earlier releases of a file of `size` bytes, each with its age, the latest first.
    pub(super) fn predecessors(&self, path: &[u8], size: u64) -> impl Iterator<Item = (u32, Dictionary<'a>)> {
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

impl<'a> KeptFile<'a> {
    pub fn standing(&self) -> Standing<'a> {
        Standing { change: Change::Same, naming: Naming::Fingerprinted, date: self.old.date() }
    }

    /// That of its largest body, which is the content itself unless only compressed ones were stored.
    pub fn size(&self) -> u64 {
        self.old.stored.variants.iter().map(|variant| variant.body.span.length).max().unwrap_or(0)
    }

    /// Whether the file itself has a `Content-Encoding`.
    pub fn is_encoded(&self) -> bool {
        self.old.headers.get("Content-Encoding").is_some()
    }
}

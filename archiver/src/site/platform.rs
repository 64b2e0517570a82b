//! A site whose paths follow another host's conventions in place of ours.

use std::collections::BTreeMap;

use super::{Naming, compose, is_rules_file, split_extension};
use crate::sources::walk::{Inventory, Source};

pub(crate) struct PlatformSite<'a> {
    pub inventory: &'a Inventory,
    find: Find,
    /// The paths that the host redirects, each with its target.
    pub redirects: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// How the host finds what answers a path. It may call [`PlatformSite::file`] alone.
type Find = for<'a> fn(&PlatformSite<'a>, &[u8]) -> Option<Found<'a>>;

pub(crate) enum Found<'a> {
    File(Source<'a>),
    /// The decoded path at which the host wants it to be asked for.
    Redirect(Vec<u8>),
}

impl<'a> PlatformSite<'a> {
    /// `folds_case` is whether the host finds a file in any letter case.
    pub fn new(inventory: &'a Inventory, find: Find, folds_case: bool) -> Self {
        let site = Self { inventory, find, redirects: BTreeMap::new() };
        Self { redirects: site.find_redirects(folds_case), ..site }
    }

    /// The public file whose own name `path` spells.
    pub fn file(&self, path: &[u8]) -> Option<Source<'a>> {
        self.inventory.file(path).filter(|source| self.is_public(&source.file.name))
    }

    /// The file that answers `path`.
    pub fn file_for(&self, path: &[u8]) -> Option<Source<'a>> {
        if let Some(Found::File(source)) = (self.find)(self, path) { Some(source) } else { None }
    }

    /// Each path that leads to another. That includes the spellings in NFC and in lower case: if those were answered
    /// at once, they would get past a forced rule that hides the file.
    fn find_redirects(&self, folds_case: bool) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let mut redirects = BTreeMap::new();
        for path in self.inventory.sources().flat_map(candidates) {
            let target = match (self.find)(self, &path) {
                Some(Found::File(_)) => &path,
                Some(Found::Redirect(target)) => &redirects.entry(path.clone()).or_insert(target).clone(),
                None => continue,
            };
            let composed = compose(&path);
            let folded = [Some(&path), composed.as_ref()]
                .map(|it| it.filter(|_| folds_case).map(|it| it.to_ascii_lowercase()));
            for twin in folded.into_iter().chain([composed]).flatten() {
                if twin != path && (self.find)(self, &twin).is_none() {
                    redirects.entry(twin).or_insert_with(|| target.clone());
                }
            }
        }
        redirects
    }
}

impl Naming for PlatformSite<'_> {
    fn is_public(&self, name: &[u8]) -> bool {
        !is_rules_file(name)
    }

    fn paths(&self, source: Source) -> Vec<Vec<u8>> {
        candidates(source).into_iter().filter(|path| self.file_for(path) == Some(source)).collect()
    }

    fn resolve(&self, path: &[u8]) -> Option<Source<'_>> {
        self.file_for(path)
    }
}

/// Every path that a host might answer with `source`, or redirect to it.
fn candidates(source: Source) -> Vec<Vec<u8>> {
    let (mut paths, folder) = (vec![source.path()], &source.folder.path[..]);
    if let (stem, b"html" | b"htm") = split_extension(&source.file.name) {
        paths.extend([[folder, stem].concat(), [folder, stem, b"/"].concat()]);
        if stem == b"index" {
            paths.extend(
                [folder, &folder[..folder.len() - 1]]
                    .iter()
                    .filter(|it| !it.is_empty())
                    .map(|it| it.to_vec()),
            );
        }
    }
    paths
}

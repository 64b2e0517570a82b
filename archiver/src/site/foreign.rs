//! A site whose paths follow another host's conventions in place of ours.

use std::collections::BTreeMap;

use super::{Site, compose, split_extension};
use crate::sources::walk::Source;

/// How another host finds what answers a path.
#[derive(Clone, Copy)]
pub(crate) struct Naming {
    /// It may call [`Site::file`] alone.
    pub find: for<'a> fn(&Site<'a>, &[u8]) -> Option<Found<'a>>,
    /// Whether a file is found in any letter case.
    pub folds_case: bool,
}

pub(crate) enum Found<'a> {
    File(Source<'a>),
    /// The decoded path at which the host wants it to be asked for.
    Redirect(Vec<u8>),
}

impl Naming {
    pub(super) fn resolve<'a>(self, site: &Site<'a>, path: &[u8]) -> Option<Source<'a>> {
        if let Some(Found::File(source)) = (self.find)(site, path) { Some(source) } else { None }
    }

    pub(super) fn paths<'a>(self, site: &Site<'a>, source: Source<'a>) -> Vec<Vec<u8>> {
        candidates(source).into_iter().filter(|path| self.resolve(site, path) == Some(source)).collect()
    }

    /// Each path that leads to another. That includes the spellings in NFC and in lower case: if those were answered
    /// at once, they would get past a forced rule that hides the file.
    pub(super) fn redirects(self, site: &Site) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let mut redirects = BTreeMap::new();
        for path in site.inventory.sources().flat_map(candidates) {
            let target = match (self.find)(site, &path) {
                Some(Found::File(_)) => &path,
                Some(Found::Redirect(target)) => &redirects.entry(path.clone()).or_insert(target).clone(),
                None => continue,
            };
            let composed = compose(&path);
            let folded = [Some(&path), composed.as_ref()]
                .map(|it| it.filter(|_| self.folds_case).map(|it| it.to_ascii_lowercase()));
            for twin in folded.into_iter().chain([composed]).flatten() {
                if twin != path && (self.find)(site, &twin).is_none() {
                    redirects.entry(twin).or_insert_with(|| target.clone());
                }
            }
        }
        redirects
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

//! The naming conventions: which file answers which path, and which files are not served by name.

mod charset;
mod foreign;
pub(crate) mod listing;
pub(crate) mod media_type;

use std::collections::BTreeMap;

use foldhash::HashMap;
use shared::log::warn;
use unicode_normalization::{UnicodeNormalization, is_nfc};

pub(crate) use self::foreign::{Found, Naming};
use crate::options::Options;
use crate::sources::walk::{Folder, Inventory, Source};

/// The extensions of index and fallback pages, in order of preference.
const PAGE_EXTENSIONS: [&str; 7] = ["html", "htm", "xhtml", "xht", "txt", "json", "xml"];

/// The extensions that a path may leave out, in order of preference.
const STRIPPED_EXTENSIONS: [&str; 5] = ["html", "htm", "xhtml", "xht", "txt"];

/// The stems of fallbacks, in order of preference. With an underscore, any extension will do.
const FALLBACK_STEMS: [(&str, u16); 5] =
    [("_wildcard", 200), ("_200", 200), ("200", 200), ("_404", 404), ("404", 404)];

pub(crate) const REDIRECTS_NAMES: [&str; 2] = ["_redirects", "_redirects.txt"];
pub(crate) const HEADERS_NAMES: [&str; 2] = ["_headers", "_headers.txt"];

/// An inventory, read by the conventions. They are worked out within a folder, so no table of all paths is kept.
pub(crate) struct Site<'a> {
    pub inventory: &'a Inventory,
    index: bool,
    strip: bool,
    error_folder: bool,
    /// Paths that exist only as the NFC spelling of another.
    composed: HashMap<Vec<u8>, Source<'a>>,
    /// Replaces all the conventions of this module.
    foreign: Option<Naming>,
    /// The paths that such a naming redirects, each with its target.
    pub redirects: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// The file that answers the misses below a folder.
#[derive(Clone, Copy)]
pub(crate) struct Fallback<'a> {
    pub folder: &'a Folder,
    pub source: Source<'a>,
    pub status: u16,
}

impl<'a> Site<'a> {
    pub fn new(inventory: &'a Inventory, options: &Options) -> Self {
        let Options { index, strip, error_folder, .. } = *options;
        let foreign = options.platform.as_ref().map(|platform| platform.naming());
        let (composed, redirects) = Default::default();
        let mut site = Self { inventory, index, strip, error_folder, composed, foreign, redirects };
        if let Some(naming) = foreign {
            site.redirects = naming.redirects(&site);
            return site;
        }
        let accented =
            || inventory.sources().filter(|it| !(it.folder.path.is_ascii() && it.file.name.is_ascii()));
        // Real names first, since they win a clash with a stripped name.
        let real = accented().filter(|source| site.is_public(&source.file.name)).map(|it| (it.path(), it));
        let all = accented().flat_map(|it| site.spelled_paths(it).into_iter().map(move |path| (path, it)));
        let mut composed = HashMap::default();
        for (path, source) in real.chain(all) {
            if let Some(path) = compose(&path).filter(|path| site.resolve(path).is_none()) {
                composed.entry(path).or_insert(source);
            }
        }
        site.composed = composed;
        site
    }

    /// Every path that `source` answers.
    pub fn paths(&self, source: Source<'a>) -> Vec<Vec<u8>> {
        if let Some(naming) = self.foreign {
            return naming.paths(self, source);
        }
        let mut paths = self.spelled_paths(source);
        if !self.composed.is_empty() {
            let composed: Vec<_> = paths.iter().filter_map(|path| compose(path)).collect();
            paths.extend(composed.into_iter().filter(|path| self.composed.get(path) == Some(&source)));
        }
        paths
    }

    /// Whether a file of this name is served under it.
    pub fn is_public(&self, name: &[u8]) -> bool {
        let is_fallback = || self.foreign.is_none() && fallback_rank(name).is_some();
        !(name.starts_with(b"_") && (is_rules_file(name) || is_fallback()))
    }

    /// The public file whose own name `path` spells.
    pub fn file(&self, path: &[u8]) -> Option<Source<'a>> {
        self.locate(path)
            .filter(|(_, name)| self.is_public(name))
            .and_then(|(folder, name)| folder.source(name))
    }

    /// The file that answers `path`.
    pub fn resolve(&self, path: &[u8]) -> Option<Source<'a>> {
        if let Some(naming) = self.foreign {
            return naming.resolve(self, path);
        }
        let spelled = self.locate(path).and_then(|(folder, name)| self.resolve_in(folder, name));
        spelled.or_else(|| self.composed.get(path).copied())
    }

    /// The file that comes before an exact rule for `path`. A name that only lacks `.txt` does not.
    pub fn shadowing(&self, path: &[u8]) -> Option<Source<'a>> {
        let asked = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        self.resolve(path).filter(|source| match split_extension(&source.file.name) {
            (stem, b"txt") => asked != stem && compose(stem).is_none_or(|composed| asked != composed),
            _ => true,
        })
    }

    /// The file that a rule means by `path`. A rule may leave out a final slash, or name a hidden fallback.
    pub fn resolve_target(&self, path: &[u8]) -> Option<Source<'a>> {
        let hidden = || self.locate(path).and_then(|(folder, name)| folder.source(name));
        self.resolve(path)
            .or_else(|| self.resolve(&toggle_slash(path)))
            .or_else(|| hidden().filter(|source| !is_rules_file(&source.file.name)))
    }

    /// Chooses a folder's fallback, and warns of those that lose.
    pub fn fallback(&self, folder: &'a Folder) -> Option<Fallback<'a>> {
        let mut candidates: Vec<_> =
            folder.sources().filter_map(|source| Some((fallback_rank(&source.file.name)?, source))).collect();
        candidates.sort_by_key(|&(rank, _)| rank);
        let Some((&((stem, _), source), losers)) = candidates.split_first() else {
            let source = self.error_index().filter(|_| self.error_folder && folder.path == b"/")?;
            return Some(Fallback { folder, source, status: 404 });
        };
        for (_, loser) in losers {
            let (loser, winner) = (loser.location(), String::from_utf8_lossy(&source.file.name));
            warn!("{}: not used as a fallback, since {winner} in the same folder wins", loser.display());
        }
        Some(Fallback { folder, source, status: FALLBACK_STEMS[stem].1 })
    }

    /// The 404 page of a generator that gives every page a folder.
    pub fn error_index(&self) -> Option<Source<'a>> {
        self.inventory.folder(b"/404/")?.source(b"index.html")
    }

    /// The paths of `source` as the file system spells them.
    fn spelled_paths(&self, source: Source<'a>) -> Vec<Vec<u8>> {
        let (folder, name) = (source.folder, &source.file.name[..]);
        if !self.is_public(name) {
            return Vec::new();
        }
        let mut paths = vec![source.path()];
        let (stem, extension) = split_extension(name);
        let stripped = rank(&STRIPPED_EXTENSIONS, extension).map(|_| stem);
        let index = matches!(stem, b"index" | b"_index").then_some(&b""[..]);
        for alias in stripped.into_iter().chain(index) {
            if self.resolve_in(folder, alias) == Some(source) {
                paths.push([&folder.path, alias].concat());
            }
        }
        paths
    }

    fn locate<'p>(&self, path: &'p [u8]) -> Option<(&'a Folder, &'p [u8])> {
        let (folder, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/')? + 1);
        Some((self.inventory.folder(folder)?, name))
    }

    fn resolve_in(&self, folder: &'a Folder, name: &[u8]) -> Option<Source<'a>> {
        let public = |name: &[u8]| folder.source(name).filter(|_| self.is_public(name));
        match name {
            b"" => indices(folder).next().filter(|_| self.index),
            // No request can spell these, though `..html` strips to one.
            b"." | b".." => None,
            _ => public(name).or_else(|| {
                let mut extensions = STRIPPED_EXTENSIONS.iter().filter(|_| self.strip);
                extensions.find_map(|extension| public(&[name, b".", extension.as_bytes()].concat()))
            }),
        }
    }
}

/// A folder's index pages, in order of preference.
pub(crate) fn indices(folder: &Folder) -> impl Iterator<Item = Source<'_>> {
    let names =
        ["_index", "index"].into_iter().flat_map(|stem| PAGE_EXTENSIONS.map(|extension| (stem, extension)));
    names.filter_map(|(stem, extension)| folder.source(format!("{stem}.{extension}").as_bytes()))
}

/// `/a` for `/a/`, and `/a/` for `/a`.
pub(crate) fn toggle_slash(path: &[u8]) -> Vec<u8> {
    path.strip_suffix(b"/").map_or_else(|| [path, b"/"].concat(), <[u8]>::to_vec)
}

/// Splits at the last dot. A name that has none, or only a leading one, has an empty extension.
pub(crate) fn split_extension(name: &[u8]) -> (&[u8], &[u8]) {
    match name.iter().rposition(|&byte| byte == b'.') {
        Some(dot @ 1..) => (&name[..dot], &name[dot + 1..]),
        _ => (name, b""),
    }
}

/// The NFC spelling of `path`, if that is another one. macOS stores names decomposed; links are typed composed.
pub(crate) fn compose(path: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(path).ok().filter(|text| !is_nfc(text))?;
    Some(text.nfc().collect::<String>().into_bytes())
}

pub(crate) fn is_rules_file(name: &[u8]) -> bool {
    rank(&REDIRECTS_NAMES, name).or(rank(&HEADERS_NAMES, name)).is_some()
}

/// The positions of a fallback's stem and extension in their lists.
fn fallback_rank(name: &[u8]) -> Option<(usize, usize)> {
    let (stem, extension) = name.split_at(name.iter().position(|&byte| byte == b'.')?);
    let stem_rank = FALLBACK_STEMS.iter().position(|(known, _)| known.as_bytes() == stem)?;
    let any_extension = stem.starts_with(b"_").then_some(PAGE_EXTENSIONS.len());
    Some((stem_rank, rank(&PAGE_EXTENSIONS, &extension[1..]).or(any_extension)?))
}

fn rank(list: &[&str], item: &[u8]) -> Option<usize> {
    list.iter().position(|known| known.as_bytes() == item)
}

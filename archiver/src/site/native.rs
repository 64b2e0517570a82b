//! Our own conventions, which are the Go program's: index pages, paths without `.html`, and fallbacks.

use foldhash::HashMap;

use super::{
    Naming, PAGE_EXTENSIONS, compose, error_index, indices, is_page_name, is_rules_file, split_extension,
    toggle_slash,
};
use crate::diagnostics::Diagnostics;
use crate::sources::walk::{Folder, Inventory, Source};

/// The extensions that a path may leave out, in order of preference.
const STRIPPED_EXTENSIONS: [&str; 5] = ["html", "htm", "xhtml", "xht", "txt"];

/// The stems of fallbacks, in order of preference. With an underscore, any extension will do.
const FALLBACK_STEMS: [(&str, u16); 5] =
    [("_wildcard", 200), ("_200", 200), ("200", 200), ("_404", 404), ("404", 404)];

/// Which of the conventions apply.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Conventions {
    /// Whether an index page answers for its folder.
    pub index: bool,
    /// Whether `a.html` answers `/a`.
    pub strip: bool,
    /// Whether names mean what today's generators mean by them, where the Go program reads them otherwise.
    pub is_modern: bool,
}

pub(crate) struct NativeSite<'a> {
    inventory: &'a Inventory,
    conventions: Conventions,
    /// Paths that exist only as the NFC spelling of another.
    composed: HashMap<Vec<u8>, Source<'a>>,
}

impl<'a> NativeSite<'a> {
    pub fn new(inventory: &'a Inventory, conventions: Conventions) -> Self {
        let mut site = Self { inventory, conventions, composed: HashMap::default() };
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

    fn file_for(&self, path: &[u8]) -> Option<Source<'a>> {
        let spelled = self.inventory.locate(path).and_then(|(folder, name)| self.resolve_in(folder, name));
        spelled.or_else(|| self.composed.get(path).copied())
    }

    /// The file that comes before an exact rule for `path`. A name that only lacks `.txt` does not.
    pub fn shadowing(&self, path: &[u8]) -> Option<Source<'a>> {
        let asked = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        self.file_for(path).filter(|source| match split_extension(&source.file.name) {
            (stem, b"txt") => asked != stem && compose(stem).is_none_or(|composed| asked != composed),
            _ => true,
        })
    }

    /// The file that a rule means by `path`. A rule may leave out a final slash, or name a hidden fallback.
    pub fn resolve_target(&self, path: &[u8]) -> Option<Source<'a>> {
        self.file_for(path)
            .or_else(|| self.file_for(&toggle_slash(path)))
            .or_else(|| self.inventory.file(path).filter(|source| !is_rules_file(&source.file.name)))
    }

    /// The file that answers the misses below `folder`, and its status. Those that lose get a warning.
    pub fn fallback(&self, folder: &'a Folder, diagnostics: &Diagnostics) -> Option<(Source<'a>, u16)> {
        let mut candidates: Vec<_> =
            folder.sources().filter_map(|source| Some((fallback_rank(&source.file.name)?, source))).collect();
        candidates.retain(|&(_, source)| !(self.conventions.is_modern && is_content(source)));
        candidates.sort_by_key(|&(rank, _)| rank);
        let Some((&((stem, _), source), losers)) = candidates.split_first() else {
            let source =
                error_index(self.inventory).filter(|_| self.conventions.is_modern && folder.path == b"/")?;
            return Some((source, 404));
        };
        for (_, loser) in losers {
            let winner = String::from_utf8_lossy(&source.file.name);
            diagnostics.warn(format_args!(
                "{loser}: not used as a fallback, since {winner} in the same folder wins"
            ));
        }
        Some((source, FALLBACK_STEMS[stem].1))
    }

    /// The paths of `source` as the file system spells them.
    fn spelled_paths(&self, source: Source) -> Vec<Vec<u8>> {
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

    fn resolve_in<'f>(&self, folder: &'f Folder, name: &[u8]) -> Option<Source<'f>> {
        let public = |name: &[u8]| folder.source(name).filter(|_| self.is_public(name));
        match name {
            b"" => self.index(folder),
            // No request can spell these, though `..html` strips to one.
            b"." | b".." => None,
            _ => public(name).or_else(|| {
                let mut extensions = STRIPPED_EXTENSIONS.iter().filter(|_| self.conventions.strip);
                let file = extensions.find_map(|it| public(&[name, b".", it.as_bytes()].concat()));
                file.filter(|it| is_page_name(&it.file.name) || !self.prefers_subfolder(folder, name))
            }),
        }
    }

    /// YARD writes an `_index.html` beside its `index.html`.
    fn index<'f>(&self, folder: &'f Folder) -> Option<Source<'f>> {
        let is_usual = |it: &Source| it.file.name.starts_with(b"index") && is_page_name(&it.file.name);
        let usual = self.conventions.is_modern.then(|| indices(folder).find(is_usual)).flatten();
        usual.or_else(|| indices(folder).next()).filter(|_| self.conventions.index)
    }

    /// Whether `terms/index.html` comes before `terms.txt` for `/terms`.
    fn prefers_subfolder(&self, folder: &Folder, name: &[u8]) -> bool {
        let subfolder = self.inventory.folder(&[&folder.path, name, b"/"].concat());
        self.conventions.is_modern && subfolder.is_some_and(|it| self.index(it).is_some())
    }
}

impl Naming for NativeSite<'_> {
    fn is_public(&self, name: &[u8]) -> bool {
        !(name.starts_with(b"_") && (is_rules_file(name) || fallback_rank(name).is_some()))
    }

    fn paths(&self, source: Source) -> Vec<Vec<u8>> {
        let mut paths = self.spelled_paths(source);
        if !self.composed.is_empty() {
            let composed: Vec<_> = paths.iter().filter_map(|path| compose(path)).collect();
            paths.extend(composed.into_iter().filter(|path| self.composed.get(path) == Some(&source)));
        }
        paths
    }

    fn resolve(&self, path: &[u8]) -> Option<Source<'_>> {
        self.file_for(path)
    }
}

/// The positions of a fallback's stem and extension in their lists.
fn fallback_rank(name: &[u8]) -> Option<(usize, usize)> {
    let (stem, extension) = name.split_at(name.iter().position(|&byte| byte == b'.')?);
    let stem_rank = FALLBACK_STEMS.iter().position(|(known, _)| known.as_bytes() == stem)?;
    let any_extension = stem.starts_with(b"_").then_some(PAGE_EXTENSIONS.len());
    Some((stem_rank, rank(&PAGE_EXTENSIONS, &extension[1..]).or(any_extension)?))
}

/// Whether a `200` or `404` is no fallback after all: it is no page, or it is one of a numbered series.
fn is_content(Source { folder, file }: Source) -> bool {
    let number = |name: &[u8]| str::from_utf8(split_extension(name).0).ok()?.parse::<u32>().ok();
    let Some(own) = number(&file.name) else { return false };
    let numbers: Vec<_> = folder
        .files
        .iter()
        .map(|it| &it.name)
        .chain(&folder.subfolders)
        .filter_map(|it| number(it))
        .collect();
    let has_neighbour = numbers.iter().any(|it| it.abs_diff(own) == 1);
    // A site may well have 403.html and 500.html beside 404.html.
    let has_series = numbers.iter().any(|&it| it != 200 && !(400..600).contains(&it));
    !is_page_name(&file.name) || has_neighbour && has_series
}

fn rank(list: &[&str], item: &[u8]) -> Option<usize> {
    list.iter().position(|known| known.as_bytes() == item)
}

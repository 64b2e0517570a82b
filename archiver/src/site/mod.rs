//! What a site's files are called: which file answers which path, and with which content type.

pub(crate) mod charset;
pub(crate) mod listing;
pub(crate) mod media_type;
pub(crate) mod native;
pub(crate) mod page;
pub(crate) mod platform;

use unicode_normalization::{UnicodeNormalization, is_nfc};

use crate::sources::walk::{Folder, Inventory, Source};

/// The extensions of index and fallback files, in order of preference. The first [`PAGES`] are those of pages.
const PAGE_EXTENSIONS: [&str; 7] = ["html", "htm", "xhtml", "xht", "txt", "json", "xml"];
const PAGES: usize = 4;

pub(crate) const REDIRECTS_NAMES: [&str; 2] = ["_redirects", "_redirects.txt"];
pub(crate) const HEADERS_NAMES: [&str; 2] = ["_headers", "_headers.txt"];

/// A host's conventions for the paths of files. They work within a folder, so no table of all paths is kept.
pub(crate) trait Naming: Sync {
    /// Whether a file of this name is served under it.
    fn is_public(&self, name: &[u8]) -> bool;

    /// Every path that `source` answers.
    fn paths(&self, source: Source) -> Vec<Vec<u8>>;

    /// The file that answers `path`.
    fn resolve(&self, path: &[u8]) -> Option<Source<'_>>;
}

/// The 404 page of a generator that gives every page a folder.
pub(crate) fn error_index(inventory: &Inventory) -> Option<Source<'_>> {
    inventory.file(b"/404/index.html")
}

/// A folder's index pages, in the Go program's order of preference.
pub(crate) fn indices(folder: &Folder) -> impl Iterator<Item = Source<'_>> {
    let names =
        ["_index", "index"].into_iter().flat_map(|stem| PAGE_EXTENSIONS.map(|extension| (stem, extension)));
    names.filter_map(|(stem, extension)| folder.source(format!("{stem}.{extension}").as_bytes()))
}

/// Whether `name` has the extension of a page.
pub(crate) fn is_page_name(name: &[u8]) -> bool {
    has_extension(name, &PAGE_EXTENSIONS[..PAGES])
}

pub(crate) fn has_extension(name: &[u8], extensions: &[&str]) -> bool {
    let extension = split_extension(name).1;
    extensions.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(extension))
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
    REDIRECTS_NAMES.iter().chain(&HEADERS_NAMES).any(|known| known.as_bytes() == name)
}

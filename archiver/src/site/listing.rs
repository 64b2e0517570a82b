//! What answers for a folder without an index: its entries, as JSON or as a page.

use std::fmt::Write;

use indicatif::HumanBytes;
use shared::url;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::{Naming, indices};
use crate::sources::walk::Folder;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Format {
    Json,
    Html,
}

const STYLE: &str = "<style>
body { font: 1rem/1.4 system-ui, sans-serif; max-width: 48rem; margin: 0 auto; padding: 1.5rem 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.4rem; margin: 0 .5rem 1rem }
table { width: 100%; border-collapse: collapse }
tr { border-top: 1px solid #8884 }
tr:hover { background: #8882 }
td { padding: 0; vertical-align: baseline }
td + td { padding: 0 .5rem 0 1rem; white-space: nowrap; font-variant-numeric: tabular-nums; opacity: .7 }
a { display: block; padding: .6rem .5rem; color: #0b57d0; text-decoration: none }
a[href$='/'] { font-weight: 600 }
@media (prefers-color-scheme: dark) { a { color: #8ab4f8 } }
</style>
";

/// A name, and its size unless it is a folder's.
type Entry<'a> = (&'a [u8], Option<u64>);

impl Format {
    /// Parses `--folder-listing`.
    pub fn parse(name: &str) -> Result<Self, &'static str> {
        match name {
            "json" => Ok(Self::Json),
            "html" => Ok(Self::Html),
            _ => Err("expected json or html"),
        }
    }

    /// A name that gives a listing its content type.
    pub fn file_name(self) -> &'static str {
        match self {
            Self::Json => "listing.json",
            Self::Html => "listing.html",
        }
    }

    /// Lists what is served by name. A page `is_styled` unless its policy forbids that.
    pub fn list(self, naming: &dyn Naming, folder: &Folder, is_styled: bool) -> String {
        let files = folder.files.iter().filter(|file| naming.is_public(&file.name));
        let files = files.map(|file| (&file.name[..], Some(file.stamp.size)));
        let mut entries: Vec<_> =
            files.chain(folder.subfolders.iter().map(|name| (&name[..], None))).collect();
        entries.sort_unstable();
        match self {
            Self::Json => json(folder, &entries),
            Self::Html => {
                entries.sort_by_cached_key(|&(name, size)| (size.is_some(), natural_key(name)));
                html(folder, &entries, is_styled)
            }
        }
    }
}

/// As in the Go program, zero and empty fields are left out.
fn json(folder: &Folder, entries: &[Entry]) -> String {
    let quote = |name| serde_json::Value::from(String::from_utf8_lossy(name)).to_string();
    let entries = entries.iter().map(|&(name, size)| match (quote(name), size) {
        (name, None) => format!(r#"{{"name":{name},"type":"folder"}}"#),
        (name, Some(0)) => format!(r#"{{"name":{name},"type":"file"}}"#),
        (name, Some(size)) => format!(r#"{{"name":{name},"type":"file","size":{size}}}"#),
    });
    let indices = indices(folder).map(|index| quote(&index.file.name)).collect();
    let lists: [(&str, Vec<String>); 2] = [("entries", entries.collect()), ("indices", indices)];
    let fields = lists.iter().filter(|(_, list)| !list.is_empty());
    let fields: Vec<_> = fields.map(|(name, list)| format!(r#""{name}":[{}]"#, list.join(","))).collect();
    format!("{{{}}}", fields.join(","))
}

/// Sorts without regard to letter case and accents, and `a2` before `a10`.
fn natural_key(name: &[u8]) -> Vec<u8> {
    let (name, mut key) = (String::from_utf8_lossy(name).to_lowercase(), Vec::new());
    let name: String = name.nfd().filter(|&it| !is_combining_mark(it)).collect();
    for run in name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        let zeros = run.iter().take_while(|&&byte| byte == b'0').count();
        if run[0].is_ascii_digit() {
            key.extend([b'0', (run.len() - zeros).min(255) as u8]);
        }
        key.extend(&run[zeros..]);
    }
    key
}

fn html(folder: &Folder, entries: &[Entry], is_styled: bool) -> String {
    let (title, style) = (escape(&folder.path), if is_styled { STYLE } else { "" });
    let mut page = format!(
        "<!doctype html>\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta name=\"color-scheme\" content=\"light dark\">\n\
         <title>Index of {title}</title>\n{style}<h1>Index of {title}</h1>\n<table>\n"
    );
    let parent = (folder.path != b"/").then_some((&b".."[..], None));
    for &(name, size) in parent.iter().chain(entries) {
        // Without the dot, a name with a colon would be a URL of its own.
        let mut link = b"./".to_vec();
        url::encode_path(name, &mut link);
        let (link, name) = (escape(&link), escape(name));
        let _ = match size.map(HumanBytes) {
            Some(size) => writeln!(page, "<tr><td><a href=\"{link}\">{name}</a><td align=\"right\">{size}"),
            None => writeln!(page, "<tr><td colspan=\"2\"><a href=\"{link}/\">{name}/</a>"),
        };
    }
    page + "</table>\n"
}

fn escape(name: &[u8]) -> String {
    let text = String::from_utf8_lossy(name);
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

//! What answers for a folder without an index: its entries, as JSON or as a page.

use std::fmt::Write;

use indicatif::HumanBytes;
use shared::url;

use super::{Naming, indices};
use crate::sources::walk::Folder;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Format {
    Json,
    Html,
}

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

    /// Lists what is served by name, sorted.
    pub fn list(self, naming: &dyn Naming, folder: &Folder) -> String {
        let files = folder.files.iter().filter(|file| naming.is_public(&file.name));
        let files = files.map(|file| (&file.name[..], Some(file.stamp.size)));
        let mut entries: Vec<_> =
            files.chain(folder.subfolders.iter().map(|name| (&name[..], None))).collect();
        entries.sort_unstable();
        match self {
            Self::Json => json(folder, &entries),
            Self::Html => html(folder, &entries),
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

/// A page without styles or scripts, so that it works under any content security policy.
fn html(folder: &Folder, entries: &[Entry]) -> String {
    let title = escape(&folder.path);
    let mut page = format!(
        "<!doctype html>\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta name=\"color-scheme\" content=\"light dark\">\n\
         <title>Index of {title}</title>\n<h1>Index of {title}</h1>\n<table>\n"
    );
    let parent = (folder.path != b"/").then_some((&b".."[..], None));
    for &(name, size) in parent.iter().chain(entries) {
        // Without the dot, a name with a colon would be a URL of its own.
        let mut link = b"./".to_vec();
        url::encode_path(name, &mut link);
        let (link, name) = (escape(&link), escape(name));
        let _ = match size.map(HumanBytes) {
            Some(size) => writeln!(page, "<tr><td><a href=\"{link}\">{name}</a><td align=\"right\">{size}"),
            None => writeln!(page, "<tr><td><a href=\"{link}/\">{name}/</a><td>"),
        };
    }
    page + "</table>\n"
}

fn escape(name: &[u8]) -> String {
    let text = String::from_utf8_lossy(name);
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

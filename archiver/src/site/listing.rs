//! The JSON that answers for a folder without an index.

use super::{indices, is_public};
use crate::sources::walk::Folder;

/// Lists what is served by name, sorted. As in the Go program, zero and empty fields are left out.
pub(crate) fn listing(folder: &Folder) -> Vec<u8> {
    let files = folder.files.iter().filter(|file| is_public(&file.name)).map(|file| match file.stamp.size {
        0 => (&file.name, r#""type":"file""#.to_owned()),
        size => (&file.name, format!(r#""type":"file","size":{size}"#)),
    });
    let folders = folder.subfolders.iter().map(|name| (name, r#""type":"folder""#.to_owned()));
    let mut entries: Vec<_> = files.chain(folders).collect();
    entries.sort_unstable();
    let entries =
        entries.iter().map(|(name, rest)| format!(r#"{{"name":{},{rest}}}"#, quote(name))).collect();
    let indices = indices(folder).map(|index| quote(&index.file.name)).collect();
    let lists: [(&str, Vec<String>); 2] = [("entries", entries), ("indices", indices)];
    let fields = lists.iter().filter(|(_, list)| !list.is_empty());
    let fields: Vec<_> = fields.map(|(name, list)| format!(r#""{name}":[{}]"#, list.join(","))).collect();
    format!("{{{}}}", fields.join(",")).into_bytes()
}

fn quote(name: &[u8]) -> String {
    serde_json::Value::from(String::from_utf8_lossy(name)).to_string()
}

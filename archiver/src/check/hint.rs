//! What the author may have meant by a path that the site lacks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::plan::Plan;
use crate::site::{is_page_name, split_extension};
use crate::sources::ignore::Filter;
use crate::sources::walk::{Folder, Source};

/// `path` is decoded.
pub(super) fn for_miss(plan: &Plan, path: &[u8]) -> Option<String> {
    let near = || misspelt(plan, path).or_else(|| moved(plan, path)).filter(|near| near != path);
    ignored(plan, path).or_else(|| Some(format!("did you mean {}?", String::from_utf8_lossy(&near()?))))
}

fn ignored(plan: &Plan, path: &[u8]) -> Option<String> {
    let options = plan.options;
    let mut files = [&b""[..], b".html", b"/index.html"].into_iter().map(|suffix| [path, suffix].concat());
    let file = files.find(|file| options.sources.join(OsStr::from_bytes(&file[1..])).is_file())?;
    let parts: Vec<_> = options.filter.ignored_parts(&file).collect();
    let first = parts.first()?;
    if Filter::modern().ignored_parts(&file).all(|part| part != *first) {
        return Some("--exclude leaves it out".into());
    }
    let flag = |part: &&[u8]| {
        let glob = globset::escape(&String::from_utf8_lossy(part));
        format!("--include '{}'", glob.replace('\'', r"'\''"))
    };
    Some(format!("it is ignored; pack it with {}", parts.iter().map(flag).collect::<Vec<_>>().join(" ")))
}

/// The path that has the nearest name in each folder in turn.
fn misspelt(plan: &Plan, path: &[u8]) -> Option<Vec<u8>> {
    let files = plan.files;
    let (mut folder, mut names) =
        (files.inventory.folder(b"/")?, path.split(|&it| it == b'/').filter(|it| !it.is_empty()));
    let last = names.next_back()?;
    let subfolder = |folder: &Folder, name: &[u8]| [&folder.path, name, b"/"].concat();
    for name in names {
        let near = nearest(name, folder.subfolders.iter().map(|it| (&**it, it)))?;
        folder = files.inventory.folder(&subfolder(folder, near))?;
    }
    let own = folder.files.iter().flat_map(|file| {
        let stem = is_page_name(&file.name).then(|| split_extension(&file.name).0);
        [&*file.name].into_iter().chain(stem).map(|name| (name, [&folder.path, name].concat()))
    });
    let below = folder.subfolders.iter().map(|name| (&**name, subfolder(folder, name)));
    nearest(last, own.chain(below).filter(|(_, path)| files.has(path)))
}

/// The only file of that name.
fn moved(plan: &Plan, path: &[u8]) -> Option<Vec<u8>> {
    let name = path.rsplit(|&byte| byte == b'/').next()?;
    let mut namesakes = plan.files.all().filter(|source: &Source| *source.file.name == *name);
    let only = namesakes.next().filter(|_| namesakes.next().is_none())?;
    plan.files.paths(only).into_iter().next()
}

/// Letter case is no difference, and one slip is allowed for every four letters before the extension.
fn nearest<'a, T>(typed: &[u8], known: impl Iterator<Item = (&'a [u8], T)>) -> Option<T> {
    let text = |name: &[u8]| String::from_utf8_lossy(name).to_lowercase();
    let (slips, typed) = (split_extension(typed).0.len().div_ceil(4).min(3), text(typed));
    let alike = known.filter(|(name, _)| name.len().abs_diff(typed.len()) <= slips);
    let rated = alike.map(|(name, item)| (strsim::osa_distance(&typed, &text(name)), item));
    rated
        .filter(|(distance, _)| *distance <= slips)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, item)| item)
}

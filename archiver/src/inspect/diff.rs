//! Compares two archives by what they answer, so they may differ in schema.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde_json::json;
use shared::archive::Tier;
use shared::cli::{self, Result};

use super::Opened;
use super::item::{Item, Kind};

/// Rules of one source may stand in several tiers, and a pattern may have a fallback behind it.
type Key<'a> = (&'a [u8], Kind, usize);

/// Prints what `new` adds, removes and changes, sorted by path.
pub(super) fn print(old: &Opened, new: &Opened, json: bool) -> Result<()> {
    let rows = compare(old, new)?;
    cli::print_with(|output| if json { write_json(output, &rows) } else { write_text(output, &rows) })
}

pub(super) fn compare(old: &Opened, new: &Opened) -> Result<Vec<Row>> {
    let (before, after) = (index(old, new)?, index(new, old)?);
    let mut rows = Vec::new();
    for key in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
        match (before.get(key), after.get(key)) {
            (Some((_, old)), Some((_, new))) => {
                rows.extend(
                    Some(aspects(old, new)).filter(|it| !it.is_empty()).map(|it| ('~', new.url(), it)),
                );
            }
            (Some((_, old)), None) => rows.push(('-', old.url(), Vec::new())),
            (None, new) => rows.extend(new.map(|(_, new)| ('+', new.url(), Vec::new()))),
        }
    }
    let (old, new) = (&old.archive, &new.archive);
    let whole = [
        ("header rules", old.rules(Tier::Headers) != new.rules(Tier::Headers)),
        ("order of rules", order(&before, &after) != order(&after, &before)),
        ("slash redirects", old.schema() == new.schema() && old.slash_redirects() != new.slash_redirects()),
    ];
    rows.extend(differing(whole).into_iter().map(|aspect| ('~', "*".into(), vec![aspect])));
    Ok(rows)
}

/// A sign, a path and what has changed about it.
type Row = (char, String, Vec<&'static str>);

/// Each item with its position in the archive.
type Index<'a> = BTreeMap<Key<'a>, (usize, Item<'a>)>;

fn index<'a>(opened: &'a Opened, other: &Opened) -> Result<Index<'a>> {
    let mut index = Index::new();
    for (position, item) in opened.items().enumerate() {
        let item = item?;
        // The Go program stores these one by one; here a single switch stands for them all.
        if other.archive.slash_redirects() && !opened.archive.slash_redirects() && is_slash_redirect(&item) {
            continue;
        }
        let last = index.range((item.path, item.kind, 0)..(item.path, item.kind, usize::MAX)).next_back();
        index.insert((item.path, item.kind, last.map_or(0, |(key, _)| key.2 + 1)), (position, item));
    }
    Ok(index)
}

fn is_slash_redirect(item: &Item) -> bool {
    let url = item.url();
    let path = url.strip_prefix("://").and_then(|rest| rest.find('/').map(|at| &rest[at..])).unwrap_or(&url);
    item.status == 308
        && item
            .target
            .as_ref()
            .is_some_and(|it| it.strip_suffix('/') == Some(path) || path.strip_suffix('/') == Some(it))
}

/// The rules of `index` whose order matters and that `other` has too, in the order tried.
fn order<'a>(index: &Index<'a>, other: &Index) -> Vec<Key<'a>> {
    let in_tree = |key: &Key| matches!(key.1, Kind::Host | Kind::Forced | Kind::Pattern);
    let mut keys: Vec<_> =
        index.keys().copied().filter(|key| in_tree(key) && other.contains_key(key)).collect();
    keys.sort_by_key(|key| index[key].0);
    keys
}

fn aspects(old: &Item, new: &Item) -> Vec<&'static str> {
    let encodings = |item: &Item| item.bodies.iter().map(|body| body.encoding).collect::<Vec<_>>();
    let headers = |item: &Item| {
        let fields: BTreeSet<_> =
            item.headers.decode().iter().map(|(name, value)| format!("{name}:{value}")).collect();
        (fields, item.headers.has_etag(), item.headers.suppressed())
    };
    let same_bytes = old.bodies.iter().map(|it| it.bytes).eq(new.bodies.iter().map(|it| it.bytes));
    let digest = |item: &Item| item.file.as_ref().map(|file| file.digest().ok());
    let same_content = same_bytes || digest(old) == digest(new);
    differing([
        ("status", old.status != new.status),
        ("target", old.target != new.target),
        ("content", !same_content),
        ("encodings", encodings(old) != encodings(new) || (same_content && !same_bytes)),
        ("deltas", same_content && old.deltas != new.deltas),
        ("kept", old.kept != new.kept),
        ("headers", old.headers.0 != new.headers.0 && headers(old) != headers(new)),
    ])
}

fn differing(aspects: impl IntoIterator<Item = (&'static str, bool)>) -> Vec<&'static str> {
    aspects.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect()
}

fn write_text(output: &mut dyn io::Write, rows: &[Row]) -> io::Result<()> {
    rows.iter().try_for_each(|(sign, path, aspects)| match &aspects[..] {
        [] => writeln!(output, "{sign} {path}"),
        _ => writeln!(output, "{sign} {path} ({})", aspects.join(", ")),
    })
}

fn write_json(output: &mut dyn io::Write, rows: &[Row]) -> io::Result<()> {
    let with = |sign| rows.iter().filter(move |row| row.0 == sign);
    let [added, removed] = ['+', '-'].map(|sign| with(sign).map(|row| &row.1).collect::<Vec<_>>());
    let changed: Vec<_> =
        with('~').map(|(_, path, aspects)| json!({ "path": path, "aspects": aspects })).collect();
    writeln!(output, "{}", json!({ "added": added, "removed": removed, "changed": changed }))
}

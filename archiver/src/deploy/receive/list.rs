//! The rows of `kawipiko releases`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::UNIX_EPOCH;

use shared::cli::{Context, Error, Result};
use shared::sites::host_of;

use super::allowed::Allowed;
use super::hosted::Hosted;
use crate::deploy::protocol::Row;

/// For each site of this key, its live release, or else its last.
pub(super) fn sites(folder: &Path, allowed: &Allowed) -> Result<Vec<Row>> {
    let files = fs::read_dir(folder).context(folder.display())?.flatten();
    let files = files.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    let names =
        files.filter_map(|entry| host_of(entry.file_name().as_encoded_bytes())).chain(Hosted::names(folder));
    let row = |name: String| {
        let rows = rows(&Hosted::new(folder, name.clone()))?;
        Ok(rows.into_iter().min_by_key(|row| !row.is_live).unwrap_or(Row { name, ..Row::default() }))
    };
    names.filter(|name| allowed.covers(name)).collect::<BTreeSet<_>>().into_iter().map(row).collect()
}

pub(super) fn releases(site: &Hosted) -> Result<Vec<Row>> {
    let rows = rows(site)?;
    if rows.is_empty() {
        Err(Error::failure(format_args!("there is no site {}", site.name)))
    } else {
        Ok(rows)
    }
}

/// The latest first. An archive that no deploy has made is a row without a number.
fn rows(site: &Hosted) -> Result<Vec<Row>> {
    let ((mut history, _), digest) = (site.history()?, site.live_digest());
    history.trim();
    let live = history.position(digest.as_deref());
    let foreign =
        fs::symlink_metadata(site.archive()).ok().filter(|it| it.is_file() && live.is_none()).map(|file| {
            let date = file.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
            Row {
                name: site.name.clone(),
                date: date.map(|it| it.as_secs()),
                digest,
                is_live: true,
                ..Row::default()
            }
        });
    let releases = history.0.into_iter().enumerate().rev().map(|(at, release)| Row {
        name: site.name.clone(),
        number: Some(release.number),
        date: Some(release.date),
        message: release.message,
        digest: Some(release.digest),
        is_live: Some(at) == live,
        is_preview: release.recipe.is_preview,
    });
    Ok(foreign.into_iter().chain(releases).collect())
}

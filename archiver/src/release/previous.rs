//! The archive of the release that is being replaced.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;
use std::time::SystemTime;

use foldhash::HashSet;
use shared::archive::{self, Action, Archive, Digest, Entry, History, Residence};
use shared::cli::Error;
use shared::headers::Block;

use super::fingerprint;
use crate::body::stored::StoredFile;
use crate::diagnostics::Diagnostics;

/// Checking all of a smaller archive takes no time to speak of. Of a larger one, only the bodies that are used are read.
const FULLY_CHECKED: u64 = 32 << 20;

pub(crate) struct Previous {
    archive: Archive,
    pub history: History,
    /// The fingerprinted files that the new release lacks, each with how many releases before this one had it last.
    pub retired: BTreeMap<Vec<u8>, u32>,
    /// The latest `Last-Modified`, in seconds since 1970.
    pub latest_date: Option<u64>,
}

/// What answers one path in the previous archive.
#[derive(Clone)]
pub(crate) struct OldFile<'a> {
    pub headers: Block<'a>,
    pub stored: StoredFile<'a>,
}

impl Previous {
    /// Warns of a file that cannot be used, but not of a missing `target`, the archive that is being packed.
    ///
    /// `assets` are the fingerprinted paths of the new release.
    pub fn open(
        path: &Path,
        target: &Path,
        assets: &HashSet<Vec<u8>>,
        diagnostics: &Diagnostics,
    ) -> Option<Self> {
        let is_absent =
            path.metadata().map_or_else(|error| error.kind() == ErrorKind::NotFound, |it| it.len() == 0);
        if is_absent && path == target {
            return None;
        }
        let opened = Archive::open(path, Residence::Mapped).and_then(|archive| Self::read(archive, assets));
        let warn = |error: &archive::Error| {
            // The advice after the cause is for someone who wants to serve that archive.
            let cause = Error::failure(error).to_string();
            let cause = cause.rsplit_once("; ").map_or(&cause[..], |(cause, _)| cause);
            diagnostics.warn(format_args!("{}: {cause}; packing without a previous release", path.display()));
        };
        opened.inspect_err(warn).ok()
    }

    fn read(archive: Archive, assets: &HashSet<Vec<u8>>) -> Result<Self, archive::Error> {
        let faults =
            if archive.size() <= FULLY_CHECKED { archive.verify() } else { archive.verify_all_but_bodies() };
        if let Some(fault) = faults.into_iter().next() {
            return Err(archive::Error::Damaged(fault));
        }
        let history = archive.history()?;
        let (mut retired, mut blocks) = (BTreeMap::new(), HashSet::default());
        for entry in archive.entries() {
            let (path, entry) = entry?;
            blocks.extend(entry.action().map(Action::headers));
            let Entry::File(Action::Serve { status: 200, variants, .. }) = entry else { continue };
            let is_retired = !assets.contains(path)
                && fingerprint::family(path).is_some()
                && !history.mutable.contains(path);
            let is_dictionary = history.dictionary.as_ref().is_some_and(|(known, _)| known == path);
            if (is_retired || is_dictionary) && !variants.iter().all(|it| archive.verify_body(it.body)) {
                return Err(archive::Error::Damaged(format!("{} has the wrong digest", path.escape_ascii())));
            }
            if is_retired && !is_dictionary {
                retired.insert(path.to_vec(), history.kept.get(path).copied().unwrap_or(0));
            }
        }
        let dates = blocks.into_iter().filter_map(|span| seconds(archive.headers(span).ok()?.date()?));
        let latest_date = dates.max();
        Ok(Self { archive, history, retired, latest_date })
    }

    /// The file or listing at `path`.
    pub fn file(&self, path: &[u8]) -> Option<OldFile<'_>> {
        let (Entry::File(action) | Entry::Listing(action)) = self.archive.entry(path).ok()?? else {
            return None;
        };
        let Action::Serve { status: 200, headers, variants } = action else { return None };
        let stored = StoredFile { archive: &self.archive, variants };
        Some(OldFile { headers: self.archive.headers(headers).ok()?, stored })
    }

    /// A path for each file that the site had, without those kept from earlier still.
    pub fn files(&self) -> impl Iterator<Item = &[u8]> {
        let mut last = None;
        self.archive.entries().flatten().filter_map(move |(path, entry)| {
            let Entry::File(Action::Serve { variants, .. }) = entry else { return None };
            // A file's other paths follow its name, and are shortened from it.
            if last
                .as_ref()
                .is_some_and(|(name, bodies): &(&[u8], _)| name.starts_with(path) && *bodies == variants)
            {
                return None;
            }
            last = Some((path, variants));
            let is_dictionary = self.history.dictionary.as_ref().is_some_and(|(known, _)| known == path);
            (!is_dictionary && !self.history.kept.contains_key(path)).then_some(path)
        })
    }
}

impl<'a> OldFile<'a> {
    pub fn has_content(&self, digest: &Digest) -> bool {
        self.stored.digest().is_ok_and(|own| own == *digest)
    }

    pub fn date(&self) -> Option<&'a str> {
        str::from_utf8(self.headers.date()?).ok()
    }
}

fn seconds(date: &[u8]) -> Option<u64> {
    let time = httpdate::parse_http_date(str::from_utf8(date).ok()?).ok()?;
    Some(time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs())
}

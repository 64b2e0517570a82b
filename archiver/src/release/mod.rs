//! Compares the release that is being packed with the one before. An *asset* is a fingerprinted file.

pub(crate) mod fingerprint;
pub(crate) mod previous;
pub(crate) mod reuse;
pub(crate) mod settings;

use std::time::{Duration, SystemTime};

use shared::archive::Digest;
use shared::cli::Result;

use self::previous::Previous;
use self::reuse::Unchanged;
use self::settings::Settings;
use crate::diagnostics::Diagnostics;

pub(crate) struct Release<'a> {
    pub settings: &'a Settings,
    pub previous: Option<&'a Previous>,
    /// The `Last-Modified` of content that is new in this release.
    date: Option<String>,
    diagnostics: &'a Diagnostics,
}

/// The content of one path, compared with the previous release.
#[derive(Clone, Copy, Default)]
pub(crate) struct Version<'a> {
    pub change: Change,
    pub name: Name,
    /// Its `Last-Modified`.
    pub date: Option<&'a str>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Change {
    Same,
    Changed,
    #[default]
    Added,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Name {
    #[default]
    Plain,
    Fingerprinted,
    /// It looks fingerprinted, but has had other content.
    Mutable,
}

impl<'a> Release<'a> {
    pub fn new(
        settings: &'a Settings,
        previous: Option<&'a Previous>,
        diagnostics: &'a Diagnostics,
    ) -> Result<Self> {
        // Changed content must get another date, even within a second, or where a build fixes the clock.
        let earliest = previous.and_then(|it| it.latest_date).map_or(0, |latest| latest + 1);
        let now = settings.last_modified.then(settings::now).transpose()?;
        let date = now.map(|now| Duration::from_secs(now.max(earliest).min(settings::LAST_DATE)));
        let date = date.map(|date| httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + date));
        Ok(Self { settings, previous, date, diagnostics })
    }

    /// Compares the content that `path` now has, by its `digest`, with what it had.
    pub fn version(&self, path: &[u8], digest: &Digest) -> Version<'_> {
        if !self.settings.is_on() {
            return Version::default();
        }
        let old = self.previous.and_then(|previous| previous.file(path));
        let same = old.as_ref().filter(|old| old.has_content(digest));
        let history = self.previous.map(|previous| &previous.history);
        let name = if fingerprint::family(path).is_none() {
            Name::Plain
        } else if history.is_some_and(|history| history.mutable.contains(path)) {
            Name::Mutable
        } else if old.is_some() && same.is_none() {
            self.diagnostics.warn(format_args!(
                "{}: its name looks fingerprinted, but its content has changed, so it is no longer immutable; \
                 browsers that have the old content may keep it",
                String::from_utf8_lossy(path)
            ));
            Name::Mutable
        } else {
            Name::Fingerprinted
        };
        let was_in_site = old.is_some() && !history.is_some_and(|history| history.kept.contains_key(path));
        let change = match (was_in_site, same) {
            (false, _) => Change::Added,
            (true, None) => Change::Changed,
            (true, Some(_)) => Change::Same,
        };
        Version { change, name, date: self.date(same.and_then(|old| old.date())) }
    }

    /// The `Last-Modified` of content that has had the `old` one.
    pub fn date<'s>(&'s self, old: Option<&'s str>) -> Option<&'s str> {
        self.date.as_deref().map(|date| old.unwrap_or(date))
    }

    /// The previous archive's file at `path`, if its content has this `digest`.
    pub fn unchanged(&self, path: &[u8], digest: &Digest) -> Option<Unchanged<'a>> {
        Unchanged::find(self.previous?, path, digest, self.diagnostics)
    }

    /// Whether the previous archive has a fingerprinted file at `path` with this `digest`.
    pub fn has_published_asset(&self, path: &[u8], digest: &Digest) -> bool {
        fingerprint::family(path).is_some() && self.unchanged(path, digest).is_some()
    }
}

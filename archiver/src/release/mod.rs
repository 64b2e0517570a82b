//! Compares the release that is being packed with the one before. An *asset* is a file that may be fingerprinted.

pub(crate) mod assets;
pub(crate) mod dates;
pub(crate) mod fingerprint;
pub(crate) mod previous;
pub(crate) mod reuse;
pub(crate) mod settings;

use std::io;

use shared::archive::Digest;
use shared::cli::Result;

use self::assets::{Assets, Name};
use self::dates::{Dates, Moment};
use self::previous::{OldFile, Previous};
use self::reuse::Unchanged;
use self::settings::Settings;
use crate::body::content::{Content, MAX_IN_MEMORY};
use crate::diagnostics::Diagnostics;

pub(crate) struct Release<'a> {
    pub settings: &'a Settings,
    pub previous: Option<&'a Previous>,
    pub dates: Dates,
    assets: &'a Assets,
    diagnostics: &'a Diagnostics,
}

/// The content of one path, compared with the previous release.
#[derive(Clone, Copy, Default)]
pub(crate) struct Version {
    pub change: Change,
    pub name: Name,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Change {
    Same,
    Changed,
    #[default]
    Added,
}

impl<'a> Release<'a> {
    pub fn new(
        settings: &'a Settings,
        previous: Option<&'a Previous>,
        assets: &'a Assets,
        diagnostics: &'a Diagnostics,
    ) -> Result<Self> {
        let dates = match settings.is_on() {
            true => {
                let moment = settings.moment.map_or_else(Moment::now, Ok)?;
                Dates::new(moment, settings.last_modified, previous.map_or(&[], |it| &it.dates))
            }
            false => Dates::default(),
        };
        Ok(Self { settings, previous, dates, assets, diagnostics })
    }

    /// Compares the `content` that `path` now has with what it had. It also gives the old file, if that is the same.
    pub fn version(&self, path: &[u8], content: &Content) -> io::Result<(Version, Option<OldFile<'a>>)> {
        let old = self.previous.and_then(|previous| previous.file(path));
        let is_other = old.as_ref().is_some_and(|old| !old.has_content(&content.digest));
        let name = match self.assets.name(path) {
            name @ (Name::Plain | Name::Declared) => name,
            _ if self.previous.is_some_and(|it| it.history.mutable.contains(path)) => Name::Mutable,
            Name::Fingerprinted if is_other => {
                self.diagnostics.warn(format_args!(
                    "{}: its name looks fingerprinted, but its content has changed, so it is no longer immutable; \
                     browsers that have the old content may keep it",
                    String::from_utf8_lossy(path)
                ));
                Name::Mutable
            }
            _ if is_other => Name::Mutable,
            Name::Doubtful
                if content.length <= MAX_IN_MEMORY && assets::names_digest(path, &content.bytes()?) =>
            {
                Name::Fingerprinted
            }
            name => name,
        };
        let change = match old {
            Some(_) if self.previous.is_some_and(|it| it.history.kept.contains_key(path)) => Change::Added,
            Some(_) if is_other => Change::Changed,
            Some(_) => Change::Same,
            None => Change::Added,
        };
        Ok((Version { change, name }, old.filter(|_| !is_other)))
    }

    /// The previous archive's file at `path`, if its content has this `digest`.
    pub fn unchanged(&self, path: &[u8], digest: &Digest) -> Option<Unchanged<'a>> {
        Unchanged::find(self.previous?, path, digest, self.diagnostics)
    }

    /// Whether the previous archive has an asset at `path` with this `digest`.
    pub fn has_published_asset(&self, path: &[u8], digest: &Digest) -> bool {
        self.assets.name(path) != Name::Plain && self.unchanged(path, digest).is_some()
    }
}

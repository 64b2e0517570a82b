//! The archive of the release that is being replaced. Damage in it costs only the files that it touches.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use foldhash::HashSet;
use indexmap::IndexSet;
use shared::archive::{self, Action, Archive, Digest, Entry, History, Residence, Span, Tier};
use shared::cli::Error;
use shared::headers::Block;

use super::assets::{Assets, HeaderRules, Name};
use super::{dates, fingerprint};
use crate::body::stored::StoredFile;
use crate::diagnostics::Diagnostics;
use crate::report::count::name_some;
use crate::site::compose;

/// Checking all of a smaller archive takes no time to speak of. Of a larger one, only the bodies that are used are read.
const FULLY_CHECKED: u64 = 32 << 20;

pub(crate) struct Previous {
    archive: Archive,
    /// The paths whose files are sound, in the order written, if the archive is damaged.
    salvaged: Option<IndexSet<Vec<u8>>>,
    pub history: History,
    /// The assets that the new release lacks, each with how many releases before this one had it last.
    pub retired: BTreeMap<Vec<u8>, u32>,
    /// Each `Last-Modified`, in seconds since 1970.
    pub dates: Vec<u64>,
}

/// What answers one path in the previous archive.
#[derive(Clone)]
pub(crate) struct OldFile<'a> {
    /// Empty if they were damaged.
    pub headers: Block<'a>,
    pub stored: StoredFile<'a>,
}

impl Previous {
    /// Warns of a file that cannot be used, but not of a missing `target`, the archive that is being packed.
    ///
    /// `is_gone` tells the paths that the new release lacks, and `rules` are its own.
    pub fn open(
        path: &Path,
        target: &Path,
        (is_gone, rules): (impl Fn(&[u8]) -> bool, HeaderRules),
        diagnostics: &Diagnostics,
    ) -> Option<Self> {
        let is_absent =
            path.metadata().map_or_else(|error| error.kind() == ErrorKind::NotFound, |it| it.len() == 0);
        if is_absent && path == target {
            return None;
        }
        let sound = Archive::open(path, Residence::Mapped).and_then(Self::check);
        let sound = sound.map(|it| it.with_retired(&is_gone, rules)).and_then(Self::check_retired);
        let error = match sound {
            Ok(previous) => return Some(previous),
            Err(error) => error,
        };
        let salvaged = match error {
            archive::Error::Io(_) | archive::Error::NotAFile | archive::Error::UnknownSchema(_) => None,
            _ => Self::salvage(path),
        };
        let outcome = match &salvaged {
            Some((_, lost)) if lost.is_empty() => "packing with what can be read of it".into(),
            Some((_, lost)) => {
                format!("packing with what can be read of it, and without {}", name_some(lost))
            }
            None => "packing without a previous release".into(),
        };
        // The advice after the cause is for someone who wants to serve that archive.
        let cause = Error::failure(error).to_string();
        let cause = cause.rsplit_once("; ").map_or(&cause[..], |(cause, _)| cause);
        diagnostics.warn(format_args!("{}: {cause}; {outcome}", path.display()));
        salvaged.map(|(previous, _)| previous.with_retired(&is_gone, rules))
    }

    /// The file or listing at `path`.
    pub fn file(&self, path: &[u8]) -> Option<OldFile<'_>> {
        let (span, old) = stored(&self.archive, path)?;
        match &self.salvaged {
            Some(sound) if !sound.contains(path) => None,
            // Many files share a block, and a name tells nearly all that is in it.
            Some(_) if !self.archive.verify_headers(span) => {
                let is_encoded = [&b".gz"[..], b".br"].iter().any(|suffix| path.ends_with(suffix));
                (!is_encoded).then_some(OldFile { headers: Block::default(), ..old })
            }
            _ => Some(old),
        }
    }

    /// A path for each file that the site had, without those kept from earlier still.
    pub fn files(&self) -> impl Iterator<Item = &[u8]> {
        let mut last: Option<(Vec<u8>, _)> = None;
        self.entries().filter_map(move |(path, entry)| {
            let Entry::File(Action::Serve { variants, .. }) = entry else { return None };
            // A file's other paths follow its name, and are shortened from it or spelled in NFC.
            let composed = compose(path).unwrap_or_else(|| path.to_vec());
            let stem = composed.strip_suffix(b"/").unwrap_or(&composed);
            if last.as_ref().is_some_and(|(name, bodies)| name.starts_with(stem) && *bodies == variants) {
                return None;
            }
            last = Some((composed, variants));
            (!self.is_dictionary(path) && !self.history.kept.contains_key(path)).then_some(path)
        })
    }

    fn check(archive: Archive) -> Result<Self, archive::Error> {
        let faults =
            if archive.size() <= FULLY_CHECKED { archive.verify() } else { archive.verify_all_but_bodies() };
        if let Some(fault) = faults.into_iter().next() {
            return Err(archive::Error::Damaged(fault));
        }
        archive.entries().try_for_each(|entry| entry.map(drop))?;
        Ok(Self {
            history: archive.history()?,
            archive,
            salvaged: None,
            retired: BTreeMap::new(),
            dates: Vec::new(),
        })
    }

    /// These bodies are copied without being looked at again.
    fn check_retired(self) -> Result<Self, archive::Error> {
        let mut copied = self.retired.keys().chain(self.history.dictionary.iter().map(|(path, _)| path));
        let is_sound = |old: OldFile| old.stored.variants.iter().all(|it| self.archive.verify_body(it.body));
        match copied.find(|path| !self.file(path).is_none_or(is_sound)) {
            Some(path) => {
                Err(archive::Error::Damaged(format!("{} has the wrong digest", path.escape_ascii())))
            }
            None => Ok(self),
        }
    }

    /// Also gives the paths of the files that are lost. It gives nothing if no file is left.
    fn salvage(path: &Path) -> Option<(Self, Vec<Vec<u8>>)> {
        let (archive, mut paths) = Archive::salvage(path).ok()?;
        paths.retain(|path| stored(&archive, path).is_some());
        let is_sound = |path: &Vec<u8>| stored(&archive, path).is_some_and(|(_, old)| old.stored.is_sound());
        let (sound, lost): (Vec<_>, _) = paths.into_iter().partition(is_sound);
        sound.first()?;
        let (history, sound) = (archive.history().unwrap_or_default(), sound.into_iter().collect());
        Some((
            Self { archive, salvaged: Some(sound), history, retired: BTreeMap::new(), dates: Vec::new() },
            lost,
        ))
    }

    fn with_retired(self, is_gone: impl Fn(&[u8]) -> bool, rules: HeaderRules) -> Self {
        let files = || self.entries().filter(|(_, it)| matches!(it, Entry::File(_))).map(|(path, _)| path);
        let own_rules = HeaderRules(self.archive.rules(Tier::Headers), self.archive.routing());
        let gone: Vec<_> = files().filter(|path| fingerprint::is_loaded(path) && is_gone(path)).collect();
        let assets = Assets::find(files().take_while(|_| !gone.is_empty()).map(<[u8]>::to_vec), own_rules);
        let retired = gone.into_iter().filter_map(|path| {
            let age = self.history.kept.get(path).copied();
            let was_asset =
                age.is_some() || assets.name(path) != Name::Plain && !self.history.mutable.contains(path);
            let is_asset = rules.verdict(path).map_or(was_asset, |name| name == Name::Declared);
            is_asset.then(|| (path.to_vec(), age.unwrap_or(0)))
        });
        let blocks: HashSet<_> =
            self.entries().filter_map(|(_, it)| it.action().map(Action::headers)).collect();
        let dates =
            blocks.into_iter().filter_map(|span| dates::parse(self.archive.headers(span).ok()?.date()?));
        Self { retired: retired.collect(), dates: dates.collect(), ..self }
    }

    fn entries(&self) -> impl Iterator<Item = (&[u8], Entry<'_>)> {
        let salvaged = self.salvaged.iter().flatten();
        let salvaged = salvaged.filter_map(|path| Some((&path[..], self.archive.entry(path).ok()??)));
        // A salvaged archive has no records to walk.
        self.archive.entries().flatten().chain(salvaged)
    }

    fn is_dictionary(&self, path: &[u8]) -> bool {
        self.history.dictionary.as_ref().is_some_and(|(known, _)| known == path)
    }
}

impl OldFile<'_> {
    pub fn has_content(&self, digest: &Digest) -> bool {
        self.stored.digest().is_ok_and(|own| own == *digest)
    }

    /// Its `Last-Modified`, in seconds since 1970.
    pub fn date(&self) -> Option<u64> {
        dates::parse(self.headers.date()?)
    }
}

/// With the place of its headers.
fn stored<'a>(archive: &'a Archive, path: &[u8]) -> Option<(Span, OldFile<'a>)> {
    let (Entry::File(action) | Entry::Listing(action)) = archive.entry(path).ok()?? else { return None };
    let Action::Serve { status: 200, headers, variants } = action else { return None };
    Some((
        headers,
        OldFile {
            headers: archive.headers(headers).unwrap_or_default(),
            stored: StoredFile { archive, variants },
        },
    ))
}

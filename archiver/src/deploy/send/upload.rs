//! The sources that a deploy offers: found, checked and hashed before any host is asked.

use std::io::{self, Read};

use rayon::prelude::*;
use shared::cli::{Context, Error, Result};
use shared::log;

use crate::deploy::chunks::{self, Piece, Signature};
use crate::deploy::manifest::{Blob, Folder, Manifest};
use crate::diagnostics::Diagnostics;
use crate::options::Options;
use crate::pack::{check_strict, log_diagnostics, on_threads};
use crate::report::progress::Style;
use crate::site::is_rules_file;
use crate::sources::walk::{self, Source};
use crate::survey::{Survey, survey};

pub(crate) struct Upload<'a> {
    pub manifest: Blob,
    pub progress: Style,
    encoded: Vec<u8>,
    /// In the order of [`Manifest::entries`].
    entries: Vec<Entry<'a>>,
}

#[derive(Clone, Copy)]
pub(crate) enum Entry<'a> {
    Bytes(&'a [u8]),
    File(Source<'a>),
}

/// Fails for what every host would refuse.
pub(crate) fn find(options: &Options) -> Result<Survey> {
    let diagnostics = Diagnostics::default();
    let found = on_threads(options, || survey(options, None, &diagnostics));
    let is_empty = |found: &Survey| found.inventory.sources().all(|it| is_rules_file(&it.file.name));
    if found.as_ref().is_ok_and(is_empty) {
        let folder = options.sources.display();
        let omitted = found?.omitted.map(|omitted| format!(" ({omitted})")).unwrap_or_default();
        return Err(Error::failure(format_args!(
            "{folder}: holds no file to publish{omitted}; build the site first"
        )));
    }
    check_strict(options, &diagnostics)?;
    let found = found?;
    // The hosts read the rules too, and give the warnings.
    let read = on_threads(options, || {
        options.dialect.read(&found.inventory, found.config.as_ref(), &diagnostics).map(drop)
    });
    if read.is_err() || options.strict {
        log_diagnostics(&diagnostics);
        read.and_then(|()| check_strict(options, &diagnostics))?;
    }
    if let Some(omitted) = found.omitted.as_ref().filter(|it| it.ignored + it.skipped > 0) {
        log::info!("{}: {omitted}", options.sources.display());
    }
    Ok(found)
}

impl<'a> Upload<'a> {
    pub fn new(found: &'a Survey, options: &Options) -> Result<Self> {
        let file =
            |source: Source| Ok((source.file.name.clone(), Entry::File(source).read(|it| Blob::of(it))?));
        let folder = |folder: &walk::Folder| {
            let files =
                folder.files.par_iter().map(|it| file(Source { folder, file: it })).collect::<Result<_>>()?;
            Ok(Folder { path: folder.path.clone(), files })
        };
        let folders = on_threads(options, || found.inventory.folders.par_iter().map(folder).collect())?;
        let config = found.config.as_ref().map(|config| Entry::Bytes(config.text.as_bytes()));
        let encoded =
            Manifest { config: config.map(|it| it.read(|it| Blob::of(it))).transpose()?, folders }.encode();
        Manifest::decode(&encoded).context(options.sources.display())?;
        Ok(Self {
            manifest: Entry::Bytes(&encoded).read(|it| Blob::of(it))?,
            progress: options.progress,
            entries: config.into_iter().chain(found.inventory.sources().map(Entry::File)).collect(),
            encoded,
        })
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The manifest itself, without a place.
    pub fn entry(&self, place: Option<usize>) -> Option<Entry<'_>> {
        place.map_or(Some(Entry::Bytes(&self.encoded)), |place| self.entries.get(place).copied())
    }
}

impl Entry<'_> {
    pub fn size(self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(source) => source.file.stamp.size,
        }
    }

    /// The outer failure is one of reading, and the inner one that of `emit`.
    pub fn split(
        self,
        base: Option<&Signature>,
        mut emit: impl FnMut(Piece) -> io::Result<()>,
    ) -> Result<io::Result<()>> {
        let mut failure = None;
        let read = self.read(|content| {
            chunks::split(content, base, |piece| {
                emit(piece).map_err(|error| failure.insert(error).kind().into())
            })
        });
        failure.map_or(read.map(Ok), |error| Ok(Err(error)))
    }

    fn read<T>(self, consume: impl FnOnce(&mut dyn Read) -> io::Result<T>) -> Result<T> {
        match self {
            Self::Bytes(mut bytes) => consume(&mut bytes).map_err(Error::failure),
            Self::File(source) => {
                let consumed = source.open().and_then(|file| {
                    let result =
                        consume(&mut io::BufReader::with_capacity(64 << 10, (&file).take(self.size())))?;
                    source.check(&file).map(|()| result)
                });
                consumed.or_else(|error| source.fail(error))
            }
        }
    }
}

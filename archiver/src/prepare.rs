//! The work on a file that any thread can do, in any order: read, hash, compress and choose headers.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use foldhash::HashMap;
use shared::archive::{Digest, Encoding, Variants};
use shared::cli::{Context, Result};
use shared::headers::Headers;
use shared::pattern::Tree;

use crate::Options;
use crate::cache::{Caches, Known};
use crate::compress::{Method, is_worthwhile};
use crate::content::{Content, Draft};
use crate::media_type::{MediaType, SNIFFED_BYTES};
use crate::walk::Source;

/// Smaller bodies are too many to remember, and quick to compress again.
const MIN_REMEMBERED: u64 = 2 << 10;

pub(crate) struct Preparer<'a> {
    pub options: &'a Options,
    pub header_rules: Tree<'a>,
    pub caches: &'a Caches,
    /// The folder for compressed bodies that are too large for memory.
    pub scratch: &'a Path,
    /// What was stored for each content that has been through the compressors, so that a copy need not be.
    pub compressed: Mutex<HashMap<Digest, Variants<'static>>>,
}

/// A file or a listing, ready to be written.
pub(crate) struct Prepared {
    pub media_type: MediaType,
    pub paths: Vec<(Vec<u8>, Headers)>,
    /// The digest of the content before compression.
    pub digest: Digest,
    pub bodies: Bodies,
    pub is_cached: bool,
}

pub(crate) enum Bodies {
    /// Never empty. What is stored for them is `worth_remembering` if compressing them took time.
    New {
        encodings: Vec<(Encoding, Content)>,
        worth_remembering: bool,
    },
    Stored(Variants<'static>),
}

impl Preparer<'_> {
    /// A `verbatim` file is never compressed.
    pub fn file(&self, source: Source, paths: Vec<Vec<u8>>, verbatim: bool) -> Result<Prepared> {
        let stamp = &source.file.stamp;
        let digest = match self.caches.source(stamp) {
            Known::Content(content) => {
                let prepared = self.content(&source.file.name, content, paths, verbatim, &|| Ok(()));
                return prepared.map(|it| Prepared { is_cached: true, ..it }).or_else(|it| source.blame(it));
            }
            Known::Digest(digest) => Some(digest),
            Known::Nothing => None,
        };
        // Should the file have become a FIFO since the walk, opening it must not wait for a writer.
        let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(source.location());
        let file = opened.or_else(|error| source.blame(error))?;
        let check = || source.check_unchanged(file.metadata());
        let content = Content::from_file(&file, stamp.size, digest);
        check()?;
        let content = content.or_else(|error| source.blame(error))?;
        if digest.is_none() {
            self.caches.remember_source(stamp, &content).or_else(|error| source.blame(error))?;
        }
        let still_unchanged = || check().map_err(|_| io::Error::other(crate::walk::CHANGED));
        let prepared = self.content(&source.file.name, content, paths, verbatim, &still_unchanged);
        prepared
            .map(|it| Prepared { is_cached: it.is_cached || digest.is_some(), ..it })
            .or_else(|it| source.blame(it))
    }

    pub fn listing(&self, json: Vec<u8>, paths: Vec<Vec<u8>>) -> Result<Prepared> {
        let prepared =
            self.content(b"listing.json", Content::from_bytes(json, None), paths, false, &|| Ok(()));
        prepared.context("cannot compress a folder listing")
    }

    /// The headers of an answer before `_headers` has its say. Only a body has a `media_type`.
    pub fn default_headers(&self, media_type: Option<MediaType>) -> Headers {
        let mut headers = Headers::default();
        if let Some(media_type) = media_type {
            headers.set("Content-Type", &media_type.header());
        }
        if let Some(policy) = self.options.cache_control {
            headers.set("Cache-Control", policy);
        }
        headers.etag = self.options.etag;
        headers
    }

    pub fn headers(&self, path: &[u8], media_type: Option<MediaType>) -> Headers {
        let mut headers = self.default_headers(media_type);
        headers.apply(self.header_rules, path);
        headers
    }

    /// `check` fails if the content, which may be read again from its file, is no longer what was hashed.
    fn content(
        &self,
        name: &[u8],
        original: Content,
        paths: Vec<Vec<u8>>,
        verbatim: bool,
        check: &dyn Fn() -> io::Result<()>,
    ) -> io::Result<Prepared> {
        let media_type = MediaType::of(name, &original.part(0, SNIFFED_BYTES)?);
        let with_headers = |path: Vec<u8>| {
            let headers = self.headers(&path, Some(media_type));
            (path, headers)
        };
        let paths: Vec<_> = paths.into_iter().map(with_headers).collect();
        let verbatim = verbatim || media_type.is_compressed() || paths.iter().any(|(_, it)| is_encoded(it));
        let methods = if verbatim || original.length == 0 { &[][..] } else { &self.options.methods };
        let (digest, mut is_cached) = (original.digest, false);
        let worth_remembering = !methods.is_empty() && original.length >= MIN_REMEMBERED;
        if let Some(variants) = worth_remembering.then(|| self.recall(&digest)).flatten() {
            return Ok(Prepared { media_type, paths, digest, bodies: Bodies::Stored(variants), is_cached });
        }
        let mut encodings = Vec::with_capacity(methods.len() + 1);
        for &method in methods {
            let cached = self.caches.compressed(&digest, method, self.scratch);
            is_cached |= cached.is_some();
            let kept = cached.map_or_else(|| self.compress(&original, method, check), Ok)?;
            encodings.extend(kept.map(|content| (method.encoding(), content)));
        }
        if self.options.identity || encodings.is_empty() {
            encodings.insert(0, (Encoding::Identity, original));
        }
        Ok(Prepared {
            media_type,
            paths,
            digest,
            bodies: Bodies::New { encodings, worth_remembering },
            is_cached,
        })
    }

    fn compress(
        &self,
        original: &Content,
        method: Method,
        check: &dyn Fn() -> io::Result<()>,
    ) -> io::Result<Option<Content>> {
        let mut draft = Draft::new(original.length, self.scratch)?;
        method.compress(original.reader()?, original.length, &mut draft)?;
        check()?;
        let kept = Some(draft.finish(None)?).filter(|it| is_worthwhile(original.length, it.length));
        self.caches.remember_compressed(&original.digest, method, kept.as_ref())?;
        Ok(kept)
    }

    pub fn remember(&self, digest: Digest, variants: Variants<'static>) {
        self.compressed.lock().unwrap_or_else(PoisonError::into_inner).insert(digest, variants);
    }

    fn recall(&self, digest: &Digest) -> Option<Variants<'static>> {
        self.compressed.lock().unwrap_or_else(PoisonError::into_inner).get(digest).cloned()
    }
}

/// Whether `_headers` says that the file is encoded already, in which case it must be sent as it is.
pub(crate) fn is_encoded(headers: &Headers) -> bool {
    headers.get("Content-Encoding").is_some()
}

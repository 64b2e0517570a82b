//! The work on a file that any thread can do, in any order: read, hash, compress and choose headers.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use foldhash::HashMap;
use shared::archive::{Digest, Encoding, Routing, Span, Variants};
use shared::cli::{Context, Result};
use shared::headers::Headers;
use shared::log::warn;
use shared::pattern::Tree;

use super::edit::Editor;
use super::head_start::Origin;
use crate::Options;
use crate::body::compress::{Method, is_worthwhile};
use crate::body::content::{Content, Place, Spool};
use crate::body::{delta, precompressed, stored};
use crate::cache::{Caches, Known};
use crate::release::{Delta, Release, Standing, Unchanged};
use crate::site::media_type::MediaType;
use crate::sources::stamp::Stamp;
use crate::sources::walk::Source;

/// Smaller bodies are too many to remember, and quick to compress again.
const MIN_REMEMBERED: u64 = 2 << 10;

pub(crate) struct Preparer<'a> {
    pub options: &'a Options,
    pub header_rules: Tree<'a>,
    pub routing: Routing,
    /// Each of the options' methods, with its recipe.
    pub methods: Vec<(Method, String)>,
    pub caches: &'a Caches,
    pub release: Release<'a>,
    pub editor: Editor,
    /// The folder for compressed bodies that are too large for memory.
    pub scratch: &'a Path,
    /// What was stored for each content that has been through the compressors, so that a copy need not be.
    pub compressed: Mutex<HashMap<Digest, Variants<'static>>>,
}

/// A file or a listing, ready to be written.
pub(crate) struct Prepared<'a> {
    pub media_type: MediaType,
    pub paths: Vec<PreparedPath<'a>>,
    pub bodies: Bodies,
    pub deltas: Vec<Delta>,
    /// The file that a large body is still to be copied from, and the stamp that it must still have then.
    pub file: Option<(File, Stamp)>,
    pub is_cached: bool,
}

pub(crate) struct PreparedPath<'a> {
    pub path: Vec<u8>,
    pub standing: Standing<'a>,
    /// Absent where they are the default ones.
    pub headers: Option<Headers>,
}

pub(crate) enum Bodies {
    /// One or more, and the digest by which to [`remember`](Preparer::remember) them, if that is worth it.
    New(Vec<(Encoding, Content)>, Option<Digest>),
    Stored(Variants<'static>),
}

/// Content to prepare.
struct Input {
    /// The decoded URL path that spells the file's own name.
    path: Vec<u8>,
    content: Content,
    /// Where a large content is still being read from.
    file: Option<(File, Stamp)>,
    is_cached: bool,
    /// The encoding that the content is in, where its name says so.
    encoding: Option<Encoding>,
    /// The same content, as a build tool has compressed it.
    precompressed: Vec<(Encoding, Content)>,
}

impl Input {
    fn new(path: Vec<u8>, content: Content, is_cached: bool) -> Self {
        Self { path, content, file: None, is_cached, encoding: None, precompressed: Vec::new() }
    }
}

impl<'a> Preparer<'a> {
    /// A `verbatim` file is never compressed.
    pub fn file(&self, source: Source, paths: Vec<Vec<u8>>, verbatim: bool) -> Result<Prepared<'a>> {
        let mut input = self.read(source).or_else(|it| source.fail(it))?;
        if self.options.precompressed {
            self.add_precompressed(source, &mut input)?;
        }
        self.edit(input).and_then(|input| self.prepare(input, paths, verbatim)).or_else(|it| source.fail(it))
    }

    /// The extension of `name` gives the type.
    pub fn listing(&self, name: &str, text: String, paths: Vec<Vec<u8>>) -> Result<Prepared<'a>> {
        let input = Input::new(name.into(), Content::from_bytes(text.into(), None), false);
        self.edit(input)
            .and_then(|input| self.prepare(input, paths, false))
            .context("cannot compress a folder listing")
    }

    /// The headers of an answer before `_headers` has its say. Only a body has a `media_type`.
    pub fn default_headers(&self, media_type: Option<MediaType>) -> Headers {
        let mut headers = Headers::default();
        if let Some(media_type) = media_type {
            headers.set("Content-Type", &media_type.header());
            media_type.encoding.inspect(|encoding| headers.set("Content-Encoding", encoding.token()));
        }
        let platform = self.options.platform.as_ref();
        if let Some(policy) = self.options.cache_control {
            headers.set(
                "Cache-Control",
                if platform.is_some() { policy } else { self.release.cache_control(policy) },
            );
        }
        platform.inspect(|platform| platform.adjust_defaults(&mut headers));
        headers.etag = self.options.etag;
        headers
    }

    pub fn headers(&self, path: &[u8], media_type: Option<MediaType>) -> Headers {
        let mut headers = self.default_headers(media_type);
        self.apply_rules(path, &mut headers);
        headers
    }

    pub fn apply_rules(&self, path: &[u8], headers: &mut Headers) {
        headers.apply(self.header_rules, &self.routing.fold(path));
    }

    pub fn remember(&self, digest: Digest, variants: Variants<'static>) {
        self.compressed.lock().unwrap_or_else(PoisonError::into_inner).insert(digest, variants);
    }

    /// Where [`file`](Self::file) is going to read the content of a large `source`.
    pub fn origin(&self, source: Source) -> io::Result<Origin> {
        if let Known::Digest(digest) = self.caches.source(&source.file.stamp)
            && let Some((file, span)) =
                self.release.unchanged(&source.path(), &digest).and_then(|it| it.place())
        {
            return Ok(Origin { file: file.try_clone()?, span });
        }
        Ok(Origin { file: source.open()?, span: Span { offset: 0, length: source.file.stamp.size } })
    }

    pub fn content_of(&self, source: Source) -> io::Result<Content> {
        Ok(self.edit(self.read(source)?)?.content)
    }

    /// The bodies of content that is in memory.
    pub fn bodies_of(&self, content: Content) -> io::Result<Bodies> {
        Ok(self.bodies(Input::new(Vec::new(), content, false), &self.methods, None)?.0)
    }

    fn read(&self, source: Source) -> io::Result<Input> {
        let (path, stamp) = (source.path(), source.file.stamp);
        let digest = match self.caches.source(&stamp) {
            Known::Content(content) => return Ok(Input::new(path, content, true)),
            Known::Digest(digest) => Some(digest),
            Known::Nothing => None,
        };
        if let Some(content) = digest.and_then(|digest| self.release.unchanged(&path, &digest)?.content()) {
            return Ok(Input::new(path, content, true));
        }
        let file = source.open()?;
        let content = Content::from_file(&file, stamp.size, digest);
        // A file that has shrunk fails both; this error says why.
        stamp.check(&file)?;
        let content = content?;
        if digest.is_none() {
            self.caches.remember_source(&file, &stamp, &content)?;
        }
        let file = matches!(content.place, Place::File(..)).then_some((file, stamp));
        Ok(Input { file, ..Input::new(path, content, digest.is_some()) })
    }

    /// Edited content has nothing to do with the compressed files beside the original.
    fn edit(&self, input: Input) -> io::Result<Input> {
        Ok(match self.editor.edit(&input.path, &input.content, &self.release)? {
            Some(content) => Input::new(input.path, content, input.is_cached),
            None => input,
        })
    }

    /// Takes up the compressed files that lie beside `source`, or notes that it is a lone one itself.
    fn add_precompressed(&self, source: Source, input: &mut Input) -> Result<()> {
        let name = &source.file.name[..];
        if let Some((inner, encoding)) = precompressed::loaded_as(name)
            && source.folder.source(inner).is_none()
        {
            if precompressed::is_in(&input.content, encoding).or_else(|it| source.fail(it))? {
                input.path.truncate(source.folder.path.len() + inner.len());
                input.encoding = Some(encoding);
            } else {
                warn!(
                    "{}: is not in {}, so it is sent as it is",
                    source.location().display(),
                    encoding.token()
                );
            }
        }
        for (suffix, encoding) in precompressed::SUFFIXES.into_iter().filter(|_| !name.ends_with(b".tar")) {
            let Some(sibling) = source.folder.source(&[name, suffix].concat()) else { continue };
            let content = self.read(sibling).or_else(|it| sibling.fail(it))?.content;
            if !precompressed::decodes_to(&content, encoding, &input.content)
                .or_else(|it| sibling.fail(it))?
            {
                let (sibling, source) = (sibling.location(), source.location());
                warn!(
                    "{}: not used, as it does not decode to {}; build it again",
                    sibling.display(),
                    source.display()
                );
            } else if content.length < input.content.length {
                input.precompressed.push((encoding, content));
            }
        }
        Ok(())
    }

    fn prepare(&self, mut input: Input, paths: Vec<Vec<u8>>, verbatim: bool) -> io::Result<Prepared<'a>> {
        let media_type = match input.encoding {
            Some(encoding) => MediaType::encoded(&input.path, encoding),
            None => MediaType::of(&input.path, &input.content)?,
        };
        let mut paths: Vec<_> =
            paths.into_iter().map(|path| self.path(path, media_type, &input.content)).collect();
        let is_encoded = paths.iter().filter_map(|it| it.headers.as_ref()).any(is_encoded);
        let verbatim = verbatim
            || is_encoded
            || media_type.is_compressed()
            || !(1..=self.options.max_compressed).contains(&input.content.length);
        input.precompressed.retain(|_| !verbatim);
        let unchanged = paths
            .first()
            .filter(|_| !verbatim)
            .and_then(|it| self.release.unchanged(&it.path, &input.content.digest));
        let file = input
            .file
            .as_ref()
            .map(|(file, stamp)| file.try_clone().map(|file| (file, *stamp)))
            .transpose()?;
        let mut deltas =
            if verbatim { Vec::new() } else { self.deltas(&mut paths, &input.content, unchanged.as_ref())? };
        let (bodies, is_cached) =
            self.bodies(input, if verbatim { &[] } else { &self.methods }, unchanged.as_ref())?;
        deltas.retain(|delta| delta::pays(delta.content.length, bodies.smallest()));
        Ok(Prepared { media_type, paths, bodies, deltas, file, is_cached })
    }

    fn path(&self, path: Vec<u8>, media_type: MediaType, content: &Content) -> PreparedPath<'a> {
        let standing = self.release.standing(&path, &content.digest);
        let has_rules = || self.header_rules.first(&self.routing.fold(&path)).is_some();
        let headers = (self.release.is_on() || has_rules()).then(|| {
            let mut headers = self.default_headers(Some(media_type));
            self.release.set_defaults(standing, &mut headers);
            self.apply_rules(&path, &mut headers);
            headers
        });
        PreparedPath { path, standing, headers }
    }

    /// Adds the fields that offer dictionaries, and compresses `content` with each that a browser may have for it.
    fn deltas(
        &self,
        paths: &mut [PreparedPath],
        content: &Content,
        unchanged: Option<&Unchanged>,
    ) -> io::Result<Vec<Delta>> {
        for PreparedPath { path, standing, headers } in &mut *paths {
            headers.iter_mut().for_each(|it| self.release.announce(path, *standing, content.length, it));
        }
        let Some(PreparedPath { path, headers: Some(headers), .. }) = paths.first() else {
            return Ok(Vec::new());
        };
        self.release.deltas(path, headers, content, unchanged, self.caches)
    }

    /// Also tells whether a cache or the previous archive has helped.
    fn bodies(
        &self,
        mut input: Input,
        methods: &[(Method, String)],
        unchanged: Option<&Unchanged>,
    ) -> io::Result<(Bodies, bool)> {
        let (digest, mut is_cached) = (input.content.digest, input.is_cached);
        let mut encodings = std::mem::take(&mut input.precompressed);
        // A copy of the content need not have the same compressed files beside it.
        let is_shared = encodings.is_empty() && !methods.is_empty();
        let key = (is_shared && input.content.length >= MIN_REMEMBERED).then_some(digest);
        if let Some(variants) = key.and_then(|digest| self.recall(&digest)) {
            return Ok((Bodies::Stored(variants), is_cached));
        }
        for (method, recipe) in methods {
            if encodings.iter().any(|(encoding, _)| *encoding == method.encoding()) {
                continue;
            }
            let reused = unchanged.and_then(|old| old.compressed(method.encoding(), recipe));
            let cached = reused.map(Some).or_else(|| self.caches.compressed(&digest, recipe));
            is_cached |= cached.is_some();
            let kept = cached.map_or_else(|| self.compress(&input, *method, recipe), Ok)?;
            encodings.extend(kept.map(|content| (method.encoding(), content)));
        }
        // The compressed bodies, which most clients get, come last and so lie next to the entries.
        if self.options.identity || encodings.is_empty() {
            encodings.insert(0, (Encoding::Identity, input.content));
        }
        Ok((Bodies::New(encodings, key), is_cached))
    }

    fn compress(&self, input: &Input, method: Method, recipe: &str) -> io::Result<Option<Content>> {
        let original = &input.content;
        let mut spool = Spool::new(original.length, self.scratch)?;
        method.compress(original.reader()?, original.length, &mut spool)?;
        input.file.iter().try_for_each(|(file, stamp)| stamp.check(file))?;
        let kept = Some(spool.finish(None)?).filter(|it| is_worthwhile(original.length, it.length));
        self.caches.remember_compressed(&original.digest, recipe, kept.as_ref())?;
        Ok(kept)
    }

    fn recall(&self, digest: &Digest) -> Option<Variants<'static>> {
        self.compressed.lock().unwrap_or_else(PoisonError::into_inner).get(digest).cloned()
    }
}

impl Bodies {
    /// The size of the one that a browser without a dictionary gets.
    pub fn smallest(&self) -> u64 {
        match self {
            Self::New(encodings, _) => encodings.iter().map(|(_, content)| content.length).min().unwrap_or(0),
            Self::Stored(variants) => stored::smallest(variants),
        }
    }
}

/// Whether `_headers` says that the file is encoded already, in which case it must be sent as it is.
pub(crate) fn is_encoded(headers: &Headers) -> bool {
    headers.get("Content-Encoding").is_some()
}

//! Gets a file's content from the cheapest place that has it: the cache, the previous archive or the file itself.

use std::fs::File;
use std::io;

use shared::archive::{Digest, Encoding, Span};
use shared::cli::Result;

use crate::body::content::{Content, Storage};
use crate::body::edit::Editor;
use crate::body::precompressed;
use crate::cache::{Caches, Known};
use crate::diagnostics::Diagnostics;
use crate::optimize::page::Optimizer;
use crate::release::Release;
use crate::site::media_type::SNIFFED_BYTES;
use crate::sources::stamp::Stamp;
use crate::sources::walk::Source;

pub(crate) struct Loader<'a> {
    pub caches: &'a Caches,
    pub release: &'a Release<'a>,
    pub editor: Editor,
    pub optimizer: Option<Optimizer<'a>>,
    /// Whether `a.js.gz` and `a.js.br` are encodings of `a.js`.
    pub precompressed: bool,
    /// Whether it reads only so much of a file as tells its type.
    pub is_outline: bool,
    pub diagnostics: &'a Diagnostics,
}

/// Content as it is to be published.
pub(crate) struct Loaded {
    /// The decoded URL path that spells the file's own name.
    pub path: Vec<u8>,
    pub content: Content,
    /// The file that a large content is still to be read from, and the stamp that it must still have then.
    pub file: Option<(File, Stamp)>,
    /// Whether a cache or the previous archive has saved work.
    pub is_cached: bool,
    /// The encoding that the content is in, where its name says so.
    pub encoding: Option<Encoding>,
    /// The same content, as a build tool has compressed it.
    pub precompressed: Vec<(Encoding, Content)>,
}

impl Loaded {
    pub fn new(path: Vec<u8>, content: Content, is_cached: bool) -> Self {
        Self { path, content, file: None, is_cached, encoding: None, precompressed: Vec::new() }
    }

    /// Fails if the file has changed since it was hashed.
    pub fn check(&self) -> io::Result<()> {
        self.file.iter().try_for_each(|(file, stamp)| stamp.check(file))
    }
}

impl<'a> Loader<'a> {
    pub fn load(&self, source: Source<'a>) -> Result<Loaded> {
        let mut loaded = self.read(source).or_else(|it| source.fail(it))?;
        if self.precompressed {
            self.add_precompressed(source, &mut loaded)?;
        }
        self.edit_file(source, loaded).or_else(|it| source.fail(it))
    }

    /// Like [`load`](Self::load), without the compressed files beside it.
    pub fn content(&self, source: Source<'a>) -> Result<Content> {
        Ok(self.read(source).and_then(|it| self.edit_file(source, it)).or_else(|it| source.fail(it))?.content)
    }

    /// That of its [`content`](Self::content).
    pub fn digest(&self, source: Source<'a>) -> Result<Digest> {
        match self.known(source) {
            Known::Digest(digest)
                if self.editor.is_idle() && !self.optimizer.as_ref().is_some_and(|it| it.edits(source)) =>
            {
                Ok(digest)
            }
            _ => Ok(self.content(source)?.digest),
        }
    }

    /// Where [`load`](Self::load) is going to read the content of a large `source`.
    pub fn locate(&self, source: Source) -> io::Result<(File, Span)> {
        if let Known::Digest(digest) = self.known(source)
            && let Some((file, span)) =
                self.release.unchanged(&source.path(), &digest).and_then(|it| it.place())
        {
            return Ok((file.try_clone()?, span));
        }
        Ok((source.open()?, Span { offset: 0, length: source.file.stamp.size }))
    }

    /// Edited content has nothing to do with the compressed files beside the original.
    pub fn edit(&self, loaded: Loaded) -> io::Result<Loaded> {
        // Turning `--minify` on must not change what browsers have been told is immutable.
        let is_published = || self.release.has_published_asset(&loaded.path, &loaded.content.digest);
        Ok(match self.editor.edit(&loaded.path, &loaded.content, is_published)? {
            Some(content) => Loaded::new(loaded.path, content, loaded.is_cached),
            None => loaded,
        })
    }

    fn edit_file(&self, source: Source<'a>, loaded: Loaded) -> io::Result<Loaded> {
        let loaded = self.edit(loaded)?;
        let optimized = self.optimizer.as_ref().map(|it| it.edit(source, &loaded.content, self.caches));
        Ok(match optimized.transpose()?.flatten() {
            Some(content) => Loaded::new(loaded.path, content, loaded.is_cached),
            None => loaded,
        })
    }

    fn known(&self, source: Source) -> Known {
        let stored = source.file.stored.as_ref();
        stored.map_or_else(|| self.caches.source(&source.file.stamp), |it| Known::Digest(it.digest))
    }

    fn read(&self, source: Source) -> io::Result<Loaded> {
        let (path, stamp) = (source.path(), source.file.stamp);
        if self.is_outline {
            let start = Content::from_file(&source.open()?, stamp.size.min(SNIFFED_BYTES as u64), None)?;
            return Ok(Loaded::new(path, start, false));
        }
        let digest = match self.known(source) {
            Known::Content(content) => return Ok(Loaded::new(path, content, true)),
            Known::Digest(digest) => Some(digest),
            Known::Nothing => None,
        };
        if let Some(content) = digest.and_then(|digest| self.release.unchanged(&path, &digest)?.content()) {
            return Ok(Loaded::new(path, content, true));
        }
        let file = source.open()?;
        let trusted = digest.filter(|_| source.file.stored.is_none());
        let content = Content::from_file(&file, stamp.size, trusted);
        // A file that has shrunk fails both; this error says why.
        source.check(&file)?;
        let content = content?;
        match digest {
            None => self.caches.remember_source(&file, &stamp, &content)?,
            Some(digest) if digest != content.digest => return Err(io::Error::other("its copy is damaged")),
            Some(_) => {}
        }
        let file =
            Some(file).zip(source.expected_stamp()).filter(|_| matches!(content.storage, Storage::File(..)));
        Ok(Loaded { file, ..Loaded::new(path, content, trusted.is_some()) })
    }

    /// Takes up the compressed files that lie beside `source`, or notes that it is a lone one itself.
    fn add_precompressed(&self, source: Source, loaded: &mut Loaded) -> Result<()> {
        let name = &source.file.name[..];
        if let Some((inner, encoding)) = precompressed::loaded_as(name)
            && source.folder.source(inner).is_none()
        {
            if precompressed::is_in(&loaded.content, encoding).or_else(|it| source.fail(it))? {
                loaded.path.truncate(source.folder.path.len() + inner.len());
                loaded.encoding = Some(encoding);
            } else {
                let token = encoding.token();
                self.diagnostics.warn(format_args!("{source}: is not in {token}, so it is sent as it is"));
            }
        }
        for (suffix, encoding) in precompressed::SUFFIXES.into_iter().filter(|_| !name.ends_with(b".tar")) {
            let Some(sibling) = source.folder.source(&[name, suffix].concat()) else { continue };
            let content = self.read(sibling).or_else(|it| sibling.fail(it))?.content;
            if !precompressed::decodes_to(&content, encoding, &loaded.content)
                .or_else(|it| sibling.fail(it))?
            {
                let remedy = "build it again";
                self.diagnostics
                    .warn(format_args!("{sibling}: not used, as it does not decode to {source}; {remedy}"));
            } else if content.length < loaded.content.length {
                loaded.precompressed.push((encoding, content));
            }
        }
        Ok(())
    }
}

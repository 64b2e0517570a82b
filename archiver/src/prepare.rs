//! The second stage of a pack: any thread, in any order, gets a resource's content, compresses it and gives it headers.

use std::fs::File;
use std::io;
use std::sync::{Mutex, PoisonError};

use foldhash::HashMap;
use shared::archive::{Digest, Encoding};
use shared::cli::{Context, Result};
use shared::headers::Headers;

use crate::body::content::Content;
use crate::body::delta;
use crate::encode::Encoder;
use crate::load::{Loaded, Loader};
use crate::plan::headers::{is_encoded, is_page, stays_fresh};
use crate::plan::kept::KeptFile;
use crate::plan::{Listing, Plan, Resource};
use crate::release::Version;
use crate::release::reuse::Unchanged;
use crate::site::media_type::MediaType;
use crate::sources::stamp::Stamp;

/// Smaller contents are too many to remember, and quick to compress again.
const MIN_SHARED: u64 = 2 << 10;

pub(crate) struct Preparer<'a> {
    plan: &'a Plan<'a>,
    loader: &'a Loader<'a>,
    encoder: &'a Encoder<'a>,
    /// For each content that goes through the compressors, the earliest resource known to have it.
    first_with: Mutex<HashMap<Digest, usize>>,
}

/// A resource, ready to be written.
pub(crate) struct Prepared<'a> {
    pub media_type: MediaType,
    pub paths: Vec<PreparedPath<'a>>,
    pub bodies: Bodies,
    /// Those that do not [pay](delta::pays) are not to be stored.
    pub deltas: Vec<Delta>,
    /// The file that a large body is still to be copied from, and the stamp that it must still have then.
    pub file: Option<(File, Stamp)>,
    pub is_cached: bool,
}

pub(crate) struct PreparedPath<'a> {
    pub path: Vec<u8>,
    pub version: Version<'a>,
    /// Absent where they are the default ones.
    pub headers: Option<Headers>,
}

pub(crate) enum Bodies {
    /// `is_shared` is whether a later resource may have the same.
    Own { encodings: Vec<(Encoding, Content)>, is_shared: bool },
    /// Those of the resource with this number, which is an earlier one.
    SameAs(usize),
}

/// A body in `dcz`, and who has its dictionary.
pub(crate) struct Delta {
    pub content: Content,
    pub suits_new_visitor: bool,
    pub suits_returning_visitor: bool,
}

impl<'a> Preparer<'a> {
    pub fn new(plan: &'a Plan<'a>, loader: &'a Loader<'a>, encoder: &'a Encoder<'a>) -> Self {
        Self { plan, loader, encoder, first_with: Mutex::default() }
    }

    /// `number` is the place of `resource` in the plan.
    pub fn prepare(&self, number: usize, resource: Resource) -> Result<Prepared<'a>> {
        let (paths, headers) = (self.plan.paths(resource), &self.plan.headers);
        match resource {
            Resource::File(source) => {
                let (loaded, is_encoded) = (self.loader.load(source)?, self.plan.encoded.contains(&source));
                self.content(number, loaded, paths, is_encoded).or_else(|it| source.fail(it))
            }
            Resource::Listing(Listing { folder, format, .. }) => {
                let text = format.list(self.plan.files.naming, folder);
                let loaded =
                    Loaded::new(format.file_name().into(), Content::from_bytes(text.into(), None), false);
                let prepared = self.loader.edit(loaded).and_then(|it| self.content(number, it, paths, false));
                prepared.context("cannot compress a folder listing")
            }
            Resource::Kept(file) => self.kept(file, paths).context("cannot read the previous archive"),
            Resource::Dictionary(site) => {
                self.generated(number, &site.dictionary.bytes, paths, headers.for_dictionary())
            }
            Resource::Script(live) => {
                self.generated(number, live.script().as_bytes(), paths, headers.for_script())
            }
        }
    }

    /// Content that `is_verbatim` is never compressed.
    fn content(
        &self,
        number: usize,
        mut loaded: Loaded,
        paths: Vec<Vec<u8>>,
        is_verbatim: bool,
    ) -> io::Result<Prepared<'a>> {
        let (release, policy, content) = (self.loader.release, &self.plan.headers, &loaded.content);
        let media_type = match loaded.encoding {
            Some(encoding) => MediaType::encoded(&loaded.path, encoding),
            None => MediaType::of(&loaded.path, content)?,
        };
        let prepare = |path: Vec<u8>| {
            let version = release.version(&path, &content.digest);
            PreparedPath { headers: policy.for_content(&path, media_type, version), path, version }
        };
        let mut paths: Vec<_> = paths.into_iter().map(prepare).collect();
        if is_verbatim
            || paths.iter().filter_map(|it| it.headers.as_ref()).any(is_encoded)
            || media_type.is_compressed()
            || !(1..=self.plan.options.max_compressed).contains(&content.length)
        {
            let bodies =
                Bodies::Own { encodings: vec![(Encoding::Identity, loaded.content)], is_shared: false };
            let Loaded { file, is_cached, .. } = loaded;
            return Ok(Prepared { media_type, paths, bodies, deltas: Vec::new(), file, is_cached });
        }
        for PreparedPath { path, version, headers } in &mut paths {
            headers.iter_mut().for_each(|it| policy.offer_dictionaries(it, path, *version, content.length));
        }
        let old = paths.first().and_then(|it| release.unchanged(&it.path, &content.digest));
        let deltas = paths.first().map_or(Ok(Vec::new()), |it| self.deltas(it, content, old.as_ref()))?;
        let mut bodies = self.bodies(number, &mut loaded, old.as_ref())?;
        self.add_identity(&mut bodies, loaded.content);
        Ok(Prepared { media_type, paths, bodies, deltas, file: loaded.file, is_cached: loaded.is_cached })
    }

    fn generated(
        &self,
        number: usize,
        bytes: &[u8],
        paths: Vec<Vec<u8>>,
        headers: Headers,
    ) -> Result<Prepared<'a>> {
        let mut loaded = Loaded::new(Vec::new(), Content::from_bytes(bytes.into(), None), false);
        let mut bodies = self.bodies(number, &mut loaded, None).context("cannot compress")?;
        self.add_identity(&mut bodies, loaded.content);
        Ok(Prepared::with_headers(paths, headers, bodies))
    }

    /// Its bodies are copied as they are.
    fn kept(&self, file: &KeptFile, paths: Vec<Vec<u8>>) -> io::Result<Prepared<'a>> {
        let stored = &file.old.stored;
        let encodings = stored.variants.iter().map(|variant| {
            Ok((variant.encoding, stored.load(variant.body, Some(stored.digest_of(variant.body)?))?))
        });
        let bodies = Bodies::Own { encodings: encodings.collect::<io::Result<_>>()?, is_shared: false };
        let headers = self.plan.headers.for_kept(file, self.loader.release.date(file.old.date()));
        Ok(Prepared::with_headers(paths, headers, bodies))
    }

    /// `content`, with each dictionary that a browser may have for its `first` path.
    fn deltas(
        &self,
        first: &PreparedPath,
        content: &Content,
        old: Option<&Unchanged>,
    ) -> io::Result<Vec<Delta>> {
        let Some(headers) = first.headers.as_ref().filter(|_| content.length <= delta::MAX_SIZE) else {
            return Ok(Vec::new());
        };
        if let Some(site) = self.plan.dictionary.as_ref().filter(|_| is_page(headers)) {
            let content = self.encoder.delta(content, &site.dictionary, old)?;
            return Ok(vec![Delta { content, suits_new_visitor: true, suits_returning_visitor: true }]);
        }
        if !(self.plan.options.release.deltas && stays_fresh(headers)) {
            return Ok(Vec::new());
        }
        let deltas = self.plan.kept.predecessors(&first.path, content.length).map(|(age, predecessor)| {
            let content = self.encoder.delta(content, &predecessor, old)?;
            Ok(Delta { content, suits_new_visitor: false, suits_returning_visitor: age == 1 })
        });
        deltas.collect()
    }

    /// The compressed bodies, unless an earlier resource has the same content.
    fn bodies(&self, number: usize, loaded: &mut Loaded, old: Option<&Unchanged>) -> io::Result<Bodies> {
        // A copy of the content need not have the same compressed files beside it.
        let is_shared = loaded.precompressed.is_empty()
            && !self.plan.options.methods.is_empty()
            && loaded.content.length >= MIN_SHARED;
        if is_shared {
            let mut first_with = self.first_with.lock().unwrap_or_else(PoisonError::into_inner);
            let first = first_with.entry(loaded.content.digest).or_insert(number);
            if *first < number {
                return Ok(Bodies::SameAs(*first));
            }
            *first = number;
        }
        Ok(Bodies::Own { encodings: self.encoder.encodings(loaded, old)?, is_shared })
    }

    /// The compressed bodies, which most clients get, come last and so lie next to the entries.
    fn add_identity(&self, bodies: &mut Bodies, content: Content) {
        if let Bodies::Own { encodings, .. } = bodies
            && (self.plan.options.identity || encodings.is_empty())
        {
            encodings.insert(0, (Encoding::Identity, content));
        }
    }
}

impl Prepared<'_> {
    fn with_headers(paths: Vec<Vec<u8>>, headers: Headers, bodies: Bodies) -> Self {
        let prepare =
            |path| PreparedPath { path, version: Version::default(), headers: Some(headers.clone()) };
        let paths = paths.into_iter().map(prepare).collect();
        Self {
            media_type: MediaType::BINARY,
            paths,
            bodies,
            deltas: Vec::new(),
            file: None,
            is_cached: false,
        }
    }
}

//! The work that must be done in order: turns prepared files and routes into the records of an archive.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use foldhash::HashMap;
use shared::archive::{
    Action, Body, Digest, Encoding, Entry, History, Rule, Span, Tier, Variant, Variants, Writer,
};
use shared::headers::Headers;
use shared::pattern::TreeBuilder;
use shared::url;

use super::head_start::{HeadStart, Origin};
use super::output::Output;
use super::prepare::{Bodies, Prepared, PreparedPath, Preparer};
use crate::body::content::{Content, Place};
use crate::os::Mapped;
use crate::rules::{Answer, Route, Rules};
use crate::site::media_type::MediaType;
use crate::sources::walk::Source;

pub(crate) struct Assembler<'a> {
    writer: Writer,
    output: &'a Output,
    preparer: &'a Preparer<'a>,
    /// The files that routes serve, once they are stored.
    targets: HashMap<Source<'a>, Option<Stored>>,
    /// The keys that need a marker, less those that have been given an entry.
    markers: BTreeSet<Vec<u8>>,
    default_headers: HashMap<MediaType, Span>,
    /// What lies where the next body will go.
    head_start: Option<HeadStart>,
    /// The paths index.
    list: Vec<u8>,
    pub paths: u64,
}

/// What the archive holds of one file.
#[derive(Clone)]
pub(crate) struct Stored {
    pub media_type: MediaType,
    pub variants: Variants<'static>,
    pub is_duplicate: bool,
}

impl<'a> Assembler<'a> {
    pub fn new(writer: Writer, output: &'a Output, preparer: &'a Preparer<'a>, rules: &Rules<'a>) -> Self {
        let targets = rules.routes().filter_map(Route::file).map(|source| (source, None)).collect();
        let anchors = rules.routes().filter(|_| preparer.options.slash_redirects).filter_map(Route::anchor);
        let markers = anchors.filter(|key| key.len() > 1).collect();
        Self {
            writer,
            output,
            preparer,
            targets,
            markers,
            default_headers: HashMap::default(),
            head_start: None,
            list: Vec::new(),
            paths: 0,
        }
    }

    pub fn position(&self) -> u64 {
        self.writer.position()
    }

    /// Copies the content of the next file ahead of time, if it is going to the tail.
    pub fn begin_file(&mut self, origin: &Origin) -> io::Result<()> {
        if let Some(offset) = self.writer.place_in_tail(origin.span.length)? {
            self.head_start = HeadStart::copy(origin, self.output, offset)?;
        }
        Ok(())
    }

    pub fn file(&mut self, source: Source<'a>, prepared: &Prepared) -> io::Result<Stored> {
        // Once bodies go to the tail, zeros ahead of the CDB could land on them.
        if !self.writer.has_tail() {
            self.output.prefill(self.position(), source.file.stamp.size);
        }
        let stored = self.store(prepared, Entry::File)?;
        self.head_start = None;
        if let Some(target) = self.targets.get_mut(&source) {
            *target = Some(stored.clone());
        }
        Ok(stored)
    }

    pub fn listing(&mut self, prepared: &Prepared) -> io::Result<()> {
        self.store(prepared, Entry::Listing).map(drop)
    }

    pub fn bodies(&mut self, bodies: &Bodies) -> io::Result<Variants<'static>> {
        match bodies {
            Bodies::Stored(variants) => Ok(variants.clone()),
            Bodies::New(encodings, key) => {
                let variants = encodings
                    .iter()
                    .map(|&(encoding, ref content)| Ok(Variant { encoding, body: self.body(content)? }));
                let variants: Variants = variants.collect::<io::Result<_>>()?;
                if let Some(digest) = key {
                    self.preparer.remember(*digest, variants.clone());
                }
                Ok(variants)
            }
        }
    }

    /// Stores a body of another archive.
    pub fn copy(&mut self, encoding: Encoding, digest: &Digest, bytes: &[u8]) -> io::Result<Variant> {
        Ok(Variant { encoding, body: self.writer.body(digest, bytes)? })
    }

    /// Gives a path to bodies that no source has.
    pub fn serve(&mut self, path: &[u8], headers: &Headers, variants: Variants) -> io::Result<()> {
        let headers = self.writer.headers(headers)?;
        self.entry(path, &Entry::File(Action::Serve { status: 200, headers, variants }))
    }

    /// Writes the routes, whose files must all be stored by now.
    pub fn rules(&mut self, rules: &Rules<'a>) -> io::Result<()> {
        for route in &rules.exact {
            let path = route.label();
            let action = self.action(route, Some(&path))?;
            self.entry(&path, &Entry::Rule(action))?;
        }
        for (tier, routes) in &rules.tiers {
            let mut tree = TreeBuilder::default();
            for route in routes {
                let source = route.label();
                tree.add(
                    route.tokens(),
                    Rule { source: &source, action: self.action(route, None)? }.encode(),
                );
                self.note(&source);
            }
            self.writer.rules(*tier, &tree.finish())?;
        }
        self.writer.routing(rules.routing)?;
        self.writer.rules(Tier::Headers, &rules.headers)
    }

    pub fn finish(mut self, history: &History) -> io::Result<Digest> {
        self.markers.iter().try_for_each(|key| self.writer.entry(key, &Entry::Marker))?;
        if self.preparer.options.slash_redirects {
            self.writer.slash_redirects()?;
        }
        if self.preparer.options.paths_index {
            self.writer.paths(&self.list)?;
        }
        self.writer.history(history)?;
        self.writer.finish()
    }

    /// Writes the bodies and then at once their entries, so that a request for a small file touches one page.
    fn store(
        &mut self,
        prepared: &Prepared,
        kind: fn(Action<'static>) -> Entry<'static>,
    ) -> io::Result<Stored> {
        let start = self.position();
        let mut variants = self.bodies(&prepared.bodies)?;
        let is_duplicate = self.position() == start;
        for delta in &prepared.deltas {
            self.writer.require_2026b();
            variants.push_delta(self.body(&delta.content)?);
        }
        for PreparedPath { path, headers, .. } in &prepared.paths {
            let headers = match headers {
                Some(headers) => self.writer.headers(headers)?,
                None => self.default_headers(prepared.media_type)?,
            };
            self.entry(path, &kind(Action::Serve { status: 200, headers, variants: variants.clone() }))?;
        }
        Ok(Stored { media_type: prepared.media_type, variants, is_duplicate })
    }

    fn default_headers(&mut self, media_type: MediaType) -> io::Result<Span> {
        if let Some(&span) = self.default_headers.get(&media_type) {
            return Ok(span);
        }
        let span = self.writer.headers(&self.preparer.default_headers(Some(media_type)))?;
        self.default_headers.insert(media_type, span);
        Ok(span)
    }

    fn body(&mut self, content: &Content) -> io::Result<Body> {
        if self.head_start.take().is_some_and(|copied| copied.is_of(content)) {
            return self.writer.placed_body(&content.digest, content.length);
        }
        match &content.place {
            Place::Memory(bytes) => self.writer.body(&content.digest, bytes),
            Place::File(file, offset) => {
                let mapped = Mapped::new(file, *offset, content.length)?;
                self.output.during_long_write(&mapped, || self.writer.body(&content.digest, mapped.bytes()))
            }
        }
    }

    /// Without a `path`, the server applies `_headers` itself, to the path that was asked for.
    fn action(&mut self, route: &Route<'a>, path: Option<&[u8]>) -> io::Result<Action<'static>> {
        let (status, preparer) = (route.status, self.preparer);
        let path = path
            .filter(|_| !(preparer.routing.bare_redirects && matches!(route.answer, Answer::Redirect(_))));
        let mut store_headers = |media_type| {
            let headers: Headers = match path {
                Some(path) => preparer.headers(path, media_type),
                None => preparer.default_headers(media_type),
            };
            self.writer.headers(&headers.for_status(status))
        };
        Ok(match &route.answer {
            Answer::Redirect(to) => {
                Action::Redirect { status, headers: store_headers(None)?, target: to.clone().into() }
            }
            Answer::Rewrite(to) => {
                Action::Rewrite { status, headers: store_headers(None)?, target: to.clone().into() }
            }
            Answer::Text(text) => {
                let content = Content::from_bytes(text.as_bytes().into(), None);
                let headers = store_headers(Some(MediaType::of(b"/text.txt", &content)?))?;
                let variant = Variant { encoding: Encoding::Identity, body: self.body(&content)? };
                Action::Serve { status, headers, variants: [variant].into_iter().collect() }
            }
            Answer::File(source) => {
                let stored = self.targets.get(source).cloned().flatten().ok_or(ErrorKind::NotFound)?;
                Action::Serve {
                    status,
                    headers: store_headers(Some(stored.media_type))?,
                    variants: stored.variants,
                }
            }
        })
    }

    fn entry(&mut self, path: &[u8], entry: &Entry) -> io::Result<()> {
        self.markers.remove(path);
        self.note(path);
        self.writer.entry(path, entry)
    }

    fn note(&mut self, path: &[u8]) {
        self.paths += 1;
        if self.preparer.options.paths_index {
            url::encode_path(path, &mut self.list);
            self.list.push(b'\n');
        }
    }
}

//! The third stage of a pack: one thread at a time turns prepared resources, and then the routes, into records.

mod early_copy;
pub(crate) mod output;
pub(crate) mod turn;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind};

use foldhash::HashMap;
use shared::archive::{
    Action, Body, Digest, Encoding, Entry, History, MAX_CDB_SIZE, Rewrite, Rule, Span, Tier, Variant,
    Variants, Writer,
};
use shared::pattern::TreeBuilder;
use shared::url;

use self::early_copy::EarlyCopy;
use self::output::Output;
use crate::body::content::{Content, Storage};
use crate::body::{delta, stored};
use crate::os::Mapped;
use crate::plan::{Plan, Resource};
use crate::prepare::{Bodies, Prepared, PreparedEdition, PreparedPath};
use crate::release::assets::Name;
use crate::rules::route::{Answer, Route};
use crate::site::media_type::MediaType;
use crate::sources::walk::Source;

pub(crate) struct Assembler<'a> {
    writer: Writer,
    output: &'a Output,
    plan: &'a Plan<'a>,
    /// The bodies that later resources may share, by the number of their resource.
    shared: HashMap<usize, Variants<'static>>,
    /// The files that routes serve.
    targets: HashMap<Source<'a>, (MediaType, Variants<'static>)>,
    /// The keys that need a marker, less those that have been given an entry.
    markers: BTreeSet<Vec<u8>>,
    default_headers: HashMap<MediaType, Span>,
    /// What lies where the next body will go.
    early_copy: Option<EarlyCopy>,
    history: History,
    /// The paths index.
    list: Vec<u8>,
    paths: u64,
}

/// What the archive holds of one resource.
pub(crate) struct Written {
    pub variants: Variants<'static>,
    pub is_duplicate: bool,
}

impl<'a> Assembler<'a> {
    /// Starts `output` afresh. If bodies have to go after the CDB, it leaves `reserve` bytes for all other records.
    pub fn new(plan: &'a Plan<'a>, output: &'a Output, reserve: u64) -> io::Result<Self> {
        let mut writer = Writer::new(output.restart()?)?;
        // Tests lower the size from which bodies go after the CDB, so as not to need gigabytes.
        let limit = std::env::var("KAWIPIKO_CDB_LIMIT").ok().and_then(|text| text.parse().ok());
        writer.allow_tail(limit.unwrap_or(MAX_CDB_SIZE), reserve);
        let anchors =
            plan.files.rules.routes().filter(|_| plan.options.slash_redirects).filter_map(Route::anchor);
        Ok(Self {
            writer,
            output,
            plan,
            shared: HashMap::default(),
            targets: HashMap::default(),
            markers: anchors.filter(|key| key.len() > 1).collect(),
            default_headers: HashMap::default(),
            early_copy: None,
            history: plan.history(),
            list: Vec::new(),
            paths: 0,
        })
    }

    pub fn position(&self) -> u64 {
        self.writer.position()
    }

    /// Copies the content of the next resource ahead of time, if it is going to the tail.
    pub fn begin(&mut self, file: &File, span: Span) -> io::Result<()> {
        if let Some(offset) = self.writer.place_in_tail(span.length)? {
            self.early_copy = EarlyCopy::new(file, span, self.output, offset)?;
        }
        Ok(())
    }

    /// Writes the bodies and then at once their entries, so that a request for a small file touches one page.
    pub fn resource(
        &mut self,
        number: usize,
        resource: Resource<'a>,
        prepared: &Prepared,
    ) -> io::Result<Written> {
        let start = self.position();
        let mut variants = self.bodies(number, &prepared.bodies)?;
        let (is_duplicate, smallest) = (self.position() == start, stored::smallest(&variants));
        self.early_copy = None;
        for delta in prepared.deltas.iter().filter(|it| delta::pays(it.content.length, smallest)) {
            self.writer.require_2026b();
            variants.push_delta(self.body(&delta.content)?);
        }
        let kind = if matches!(resource, Resource::Listing(_)) { Entry::Listing } else { Entry::File };
        for PreparedPath { path, version, headers } in &prepared.paths {
            let headers = match headers {
                Some(headers) => self.writer.headers(headers)?,
                None => self.default_headers(prepared.media_type)?,
            };
            self.entry(path, &kind(Action::Serve { status: 200, headers, variants: variants.clone() }))?;
            if version.name == Name::Mutable {
                self.history.mutable.insert(path.clone());
            }
        }
        if let Some(PreparedEdition { hash, headers, bodies }) = &prepared.edition {
            let variants =
                bodies.as_ref().map_or_else(|| Ok(variants.clone()), |it| self.bodies(number, it))?;
            for (PreparedPath { path, .. }, headers) in prepared.paths.iter().zip(headers) {
                let (headers, variants) = (self.writer.headers(headers)?, variants.clone());
                self.writer.edition(
                    path,
                    hash,
                    &Entry::File(Action::Serve { status: 200, headers, variants }),
                )?;
            }
        }
        if let Resource::File(source) = resource
            && self.plan.files.is_target(source)
        {
            self.targets.insert(source, (prepared.media_type, variants.clone()));
        }
        Ok(Written { variants, is_duplicate })
    }

    /// Writes the routes and all else that follows the resources. Gives the number of paths and the digest.
    pub fn finish(mut self) -> io::Result<(u64, Digest)> {
        let (rules, options) = (self.plan.files.rules, self.plan.options);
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
                    &route.pattern.tokens,
                    Rule { source: &source, action: self.action(route, None)? }.encode(),
                );
                self.note(&source);
            }
            self.writer.rules(*tier, &tree.finish())?;
        }
        self.writer.routing(rules.routing)?;
        self.writer.rules(Tier::Headers, &rules.headers)?;
        self.markers.iter().try_for_each(|key| self.writer.entry(key, &Entry::Marker))?;
        if options.slash_redirects {
            self.writer.slash_redirects()?;
        }
        self.plan.headers.for_redirects().iter().try_for_each(|it| self.writer.redirect_headers(it))?;
        self.plan.dates.latest().into_iter().try_for_each(|date| self.writer.latest_date(date))?;
        if options.paths_index {
            self.writer.paths(&self.list)?;
        }
        self.writer.history(&self.history)?;
        Ok((self.paths, self.writer.finish()?))
    }

    fn bodies(&mut self, number: usize, bodies: &Bodies) -> io::Result<Variants<'static>> {
        let (encodings, is_shared) = match bodies {
            Bodies::SameAs(earlier) => {
                return Ok(self.shared.get(earlier).ok_or(ErrorKind::NotFound)?.clone());
            }
            Bodies::Own { encodings, is_shared } => (encodings, *is_shared),
        };
        let variants =
            encodings.iter().map(|&(encoding, ref it)| Ok(Variant { encoding, body: self.body(it)? }));
        let variants: Variants = variants.collect::<io::Result<_>>()?;
        if is_shared {
            self.shared.insert(number, variants.clone());
        }
        Ok(variants)
    }

    fn body(&mut self, content: &Content) -> io::Result<Body> {
        if self.early_copy.take().is_some_and(|copied| copied.is_of(content)) {
            return self.writer.placed_body(&content.digest, content.length);
        }
        match &content.storage {
            Storage::Memory(bytes) => self.writer.body(&content.digest, bytes),
            Storage::File(file, offset) => {
                let mapped = Mapped::new(file, *offset, content.length)?;
                self.output.during_long_write(&mapped, || self.writer.body(&content.digest, mapped.bytes()))
            }
        }
    }

    fn default_headers(&mut self, media_type: MediaType) -> io::Result<Span> {
        if let Some(&span) = self.default_headers.get(&media_type) {
            return Ok(span);
        }
        let span = self.writer.headers(&self.plan.headers.defaults(Some(media_type)))?;
        self.default_headers.insert(media_type, span);
        Ok(span)
    }

    /// Only an exact route has a `path`.
    fn action(&mut self, route: &Route<'a>, path: Option<&[u8]>) -> io::Result<Action<'static>> {
        let (status, policy) = (route.status, &self.plan.headers);
        let mut headers = |media_type| self.writer.headers(&policy.for_route(route, path, media_type));
        let rewrite = |headers, to: Rewrite| Action::Rewrite { status, headers, target: to.encode().into() };
        Ok(match &route.answer {
            Answer::Redirect(to) => {
                Action::Redirect { status, headers: headers(None)?, target: to.clone().into() }
            }
            Answer::Rewrite(to) => rewrite(headers(None)?, Rewrite::Path(to)),
            Answer::OwnEntry => rewrite(headers(None)?, Rewrite::OwnEntry),
            Answer::Skip(count) => rewrite(headers(None)?, Rewrite::Skip(*count)),
            Answer::Text(text) => {
                let (name, text) = match self.plan.script {
                    Some(live) => (&b"/text.html"[..], live.page(text)),
                    None => (&b"/text.txt"[..], text.as_bytes().into()),
                };
                let content = Content::from_bytes(text, None);
                let headers = headers(Some(MediaType::of(name, &content)?))?;
                let variant = Variant { encoding: Encoding::Identity, body: self.body(&content)? };
                Action::Serve { status, headers, variants: [variant].into_iter().collect() }
            }
            Answer::File(source) => {
                let (media_type, variants) = self.targets.get(source).cloned().ok_or(ErrorKind::NotFound)?;
                Action::Serve { status, headers: headers(Some(media_type))?, variants }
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
        if self.plan.options.paths_index {
            url::encode_path(path, &mut self.list);
            self.list.push(b'\n');
        }
    }
}

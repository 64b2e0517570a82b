//! Opens the Go program's archives, schema `kawipiko-2022a`.
//!
//! Their paths and metadata are translated into native records when the archive is opened, and the bodies stay
//! where they are. Nothing on the path of a request knows the difference.

mod metadata;

use std::cmp::Reverse;
use std::ops::Range;

use foldhash::{HashMap, HashSet};
use metadata::Metadata;

use super::cdb::{self, Record};
use super::mapping::Image;
use super::{Action, Archive, Body, Encoding, Entry, Error, Rule, Schema, Span, Tier, Variant, key};
use crate::headers::Headers;
use crate::pattern::{Token, TreeBuilder};
use crate::url;
use crate::wire::put_size;

/// The prefixes of files, redirects and listings, in the order in which the Go server tries them.
const KINDS: [u8; 3] = *b"frl";

pub(super) fn translate(image: Image, records: Range<usize>) -> Result<Archive, Error> {
    let mut translator = Translator { file: &image.bytes, out: Vec::new(), headers: HashMap::default() };
    // The index takes offset 0 for a free slot.
    translator.put(b"", b"");

    let mut routes = Vec::new();
    for record in cdb::records(&image.bytes, records) {
        let record = record?;
        // One flipped bit turns the native schema's name into this one's.
        if record.key == key::DIGEST {
            return Err(Error::Damaged("its records do not fit its schema".into()));
        }
        if let [kind, b':', path @ ..] = record.key
            && let Some(rank) = KINDS.iter().position(|known| known == kind)
        {
            let damaged = || Error::Damaged(format!("the record at byte {} cannot be read", record.offset));
            routes.push((rank, translator.route(path, record).ok_or_else(damaged)?));
        }
    }
    // Exact paths come before fallbacks, and deeper fallbacks first.
    routes.sort_by_key(|(rank, route)| (route.is_fallback.then_some(Reverse(route.path.len())), *rank));

    let (mut hosts, mut fallbacks) = (TreeBuilder::default(), TreeBuilder::default());
    let mut taken = HashSet::default();
    for (rank, route) in &routes {
        match route.path.strip_prefix(b"://") {
            Some(subject) => route.add_to(&mut hosts, subject),
            None if route.is_fallback => route.add_to(&mut fallbacks, &route.path),
            None if taken.insert(&route.path) => {
                let mut value = Vec::new();
                [Entry::File, Entry::Rule, Entry::Listing][*rank](route.action.clone()).encode(&mut value);
                translator.put(&route.path, &value);
            }
            None => {}
        }
    }
    let mut trees = [Span::default(); Tier::ALL.len()];
    trees[Tier::Host as usize] = translator.put(b"", &hosts.finish());
    trees[Tier::Pattern as usize] = translator.put(b"", &fallbacks.finish());

    let translation = translator.out.into_boxed_slice();
    u32::try_from(translation.len()).map_err(|_| Error::Damaged("it has too many paths".into()))?;
    let mut archive = Archive {
        image,
        schema: Schema::Legacy,
        records: 0..translation.len(),
        count: 0,
        translation: Some(translation),
        index: None,
        trees,
        // They are redirects like any other here.
        redirect_headers: Span::default(),
        latest_date: 0,
        slash_redirects: false,
        routing: Default::default(),
        digest: None,
    };
    archive.index()?;
    Ok(archive)
}

struct Route {
    /// Decoded, and without the star of a fallback.
    path: Vec<u8>,
    is_fallback: bool,
    action: Action<'static>,
}

impl Route {
    fn add_to(&self, tree: &mut TreeBuilder, subject: &[u8]) {
        let (mut source, mut pattern) = (self.path.clone(), vec![Token::Literal(subject.into())]);
        if self.is_fallback {
            source.push(b'*');
            pattern.push(Token::Star);
        }
        tree.add(&pattern, Rule { source: &source, action: self.action.clone() }.encode());
    }
}

struct Translator<'a> {
    file: &'a [u8],
    /// Records as in a CDB file; those that only a span refers to have an empty key.
    out: Vec<u8>,
    headers: HashMap<Headers, Span>,
}

impl Translator<'_> {
    fn route(&mut self, name: &[u8], record: Record) -> Option<Route> {
        let (metadata_key, data_key) = record.value.split_at_checked(8)?;
        let data = cdb::find(self.file, data_key)?.span();
        // Only an empty file may lack its metadata.
        let stored = cdb::find(self.file, metadata_key);
        let bytes = stored.map(|stored| stored.value).or((data.length == 0).then_some(&[]))?;
        let Metadata { status, headers, encoding, location, etag } = Metadata::parse(bytes)?;
        let headers = self.headers(headers.for_status(status));

        let is_fallback = name.ends_with(b"/*");
        let (host, path) = split_host(&name[..name.len() - usize::from(is_fallback)])?;
        let mut scratch = Vec::new();
        let (path, action) = match location {
            None => {
                let digest = stored.zip(etag).map_or(0, |(stored, at)| stored.span().offset + at as u64);
                let encoding = if data.length == 0 { Encoding::Identity } else { encoding };
                let variants =
                    [Variant { encoding, body: Body { span: data, digest } }].into_iter().collect();
                (path, Action::Serve { status, headers, variants })
            }
            Some(location) => {
                let mut target = Vec::new();
                let path = if self.is_slash_redirect(name, location) {
                    url::encode_path(location, &mut target);
                    path
                } else {
                    url::encode_url(location, &mut target);
                    url::decode_path(path, &mut scratch).unwrap_or(path)
                };
                (path, Action::Redirect { status, headers, target: target.into() })
            }
        };
        Some(Route { path: [&host, path].concat(), is_fallback, action })
    }

    /// Redirects generated for a file hold raw names, whereas written ones are percent-encoded.
    fn is_slash_redirect(&self, name: &[u8], location: &[u8]) -> bool {
        let exists =
            |kind: &[u8], tail: &[u8]| cdb::find(self.file, &[kind, location, tail].concat()).is_some();
        (name.strip_suffix(b"/") == Some(location) || location.strip_suffix(b"/") == Some(name))
            && (exists(b"f:", b"") || exists(b"f:", b"*") || exists(b"l:", b""))
    }

    fn headers(&mut self, headers: Headers) -> Span {
        if let Some(&span) = self.headers.get(&headers) {
            return span;
        }
        let span = self.put(b"", &headers.encode());
        self.headers.insert(headers, span);
        span
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Span {
        put_size(&mut self.out, key.len());
        put_size(&mut self.out, value.len());
        self.out.extend_from_slice(key);
        self.out.extend_from_slice(value);
        Span::new(self.out.len() - value.len(), value.len())
    }
}

/// Parts `://host/path` into `://host`, normalised, and `/path`. The first part of a plain path is empty.
fn split_host(name: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let Some(rest) = name.strip_prefix(b"://") else {
        return name.starts_with(b"/").then_some((Vec::new(), name));
    };
    let (authority, path) = rest.split_at(memchr::memchr(b'/', rest).unwrap_or(rest.len()));
    let mut host = b"://".to_vec();
    url::normalise_host(authority, &mut host);
    Some((host, if path.is_empty() { b"/" } else { path }))
}

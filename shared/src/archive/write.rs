//! Writes an archive. The same calls in the same order give the same bytes.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use foldhash::HashMap;
use indexmap::IndexMap;
use sha2::{Digest as _, Sha256};

use super::cdb::{HEADER, RECORD_HEADER};
use super::key::{self, HEX_DIGEST, RunningDigest};
use super::tail::TailWriter;
use super::{Body, Digest, Entry, History, REVISIONS, Routing, Span, Tier};
use crate::headers::Headers;

/// CDB offsets have 32 bits.
pub const MAX_CDB_SIZE: u64 = u32::MAX as u64;

/// Each record takes two slots of a hash table.
const TABLE_BYTES_PER_RECORD: u64 = 16;

/// What a body takes in the CDB besides itself.
const BODY_OVERHEAD: u64 = (RECORD_HEADER + key::BODY.len() + HEX_DIGEST) as u64 + TABLE_BYTES_PER_RECORD;

/// Fills an empty file. The caller syncs it after [`finish`](Self::finish), and gives each path at most once.
///
/// A CDB that would pass 4 GiB, or run into its [tail](Self::allow_tail), fails with [`ErrorKind::FileTooLarge`]
/// before the excess is written.
pub struct Writer {
    cdb: cdb::CDBMake,
    file: File,
    position: u64,
    records: u64,
    /// The index in [`REVISIONS`] of the oldest that has all that has been written.
    revision: usize,
    /// One for each revision, since its name is the first thing hashed and the last thing known.
    digests: [RunningDigest; REVISIONS.len()],
    /// There is one for every file, so they lie packed, and not in a half-empty table.
    bodies: IndexMap<Digest, Span, foldhash::fast::RandomState>,
    headers: HashMap<Headers, Span>,
    /// What the CDB would take if it had nothing but its bodies.
    bodies_size: u64,
    /// The size that the CDB is to stay within, and how much of that to leave for all but bodies.
    budget: Option<(u64, u64)>,
    pub(crate) tail: Option<TailWriter>,
}

impl Writer {
    pub fn new(file: File) -> io::Result<Self> {
        let mut writer = Self {
            cdb: cdb::CDBMake::new(file.try_clone()?)?,
            file,
            position: HEADER as u64,
            records: 0,
            revision: 0,
            digests: Default::default(),
            bodies: IndexMap::default(),
            headers: HashMap::default(),
            bodies_size: HEADER as u64,
            budget: None,
            tail: None,
        };
        writer.append(key::SCHEMA, REVISIONS[0].as_bytes())?;
        for (digest, name) in writer.digests.iter_mut().zip(REVISIONS) {
            digest.add(key::SCHEMA, name.as_bytes());
        }
        Ok(writer)
    }

    /// Notes that the archive holds something that `kawipiko-2026a` lacks.
    pub fn require_2026b(&mut self) {
        self.revision = self.revision.max(1);
    }

    /// Lets bodies go after the end of the CDB, once it would otherwise pass `limit`.
    ///
    /// That end must then be known in advance, so `reserve` is a bound on the size of all records but bodies. What
    /// they leave of it is a hole in the file.
    pub fn allow_tail(&mut self, limit: u64, reserve: u64) {
        self.budget = Some((limit.min(MAX_CDB_SIZE), reserve));
    }

    /// How many bytes have been written.
    pub fn position(&self) -> u64 {
        self.position + self.tail.as_ref().map_or(0, |tail| tail.span.length)
    }

    /// The body with this SHA-256, if it is stored already.
    pub fn find_body(&self, digest: &Digest) -> Option<Body> {
        self.bodies.get(digest).copied().map(locate)
    }

    /// Stores a body, whose SHA-256 is `digest`, unless it is there already.
    pub fn body(&mut self, digest: &Digest, bytes: &[u8]) -> io::Result<Body> {
        if let Some(body) = self.find_body(digest) {
            return Ok(body);
        }
        self.start_tail_unless_room_for(bytes.len() as u64);
        let span = match &mut self.tail {
            Some(tail) => tail.add(&self.file, digest, bytes)?,
            None => {
                self.bodies_size += BODY_OVERHEAD + bytes.len() as u64;
                self.add(&[key::BODY, &key::hex(digest)].concat(), bytes)?
            }
        };
        self.bodies.insert(*digest, span);
        Ok(locate(span))
    }

    /// The offset at which the next body will lie, if it has `length` bytes and so goes to the tail.
    ///
    /// The caller may write it there before its digest is known, and then call [`placed_body`](Self::placed_body).
    pub fn place_in_tail(&mut self, length: u64) -> io::Result<Option<u64>> {
        self.start_tail_unless_room_for(length);
        self.tail.as_ref().map(|tail| tail.next_offset(length)).transpose()
    }

    /// Like [`body`](Self::body), for bytes that have been [placed](Self::place_in_tail) since the last body.
    pub fn placed_body(&mut self, digest: &Digest, length: u64) -> io::Result<Body> {
        if let Some(body) = self.find_body(digest) {
            return Ok(body);
        }
        let span =
            self.tail.as_mut().ok_or(ErrorKind::InvalidInput)?.add_placed(&self.file, digest, length)?;
        self.bodies.insert(*digest, span);
        Ok(locate(span))
    }

    /// Stores a header block, unless it is there already.
    pub fn headers(&mut self, headers: &Headers) -> io::Result<Span> {
        if let Some(&span) = self.headers.get(headers) {
            return Ok(span);
        }
        if headers.is_dated() {
            self.require_2026b();
        }
        let block = headers.encode();
        let span = self.add(&[key::HEADERS, &key::hex(&Sha256::digest(&block).into())].concat(), &block)?;
        self.headers.insert(headers.clone(), span);
        Ok(span)
    }

    /// `path` is decoded, and either `/path` or `://host/path`.
    pub fn entry(&mut self, path: &[u8], entry: &Entry) -> io::Result<()> {
        debug_assert!(key::is_path(path));
        let mut value = Vec::with_capacity(96);
        entry.encode(&mut value);
        self.add(path, &value).map(drop)
    }

    /// Internal: the [edition](super::edition) of `path` that has `hash`.
    #[doc(hidden)]
    pub fn edition(&mut self, path: &[u8], hash: &str, entry: &Entry) -> io::Result<()> {
        let mut value = Vec::new();
        entry.encode(&mut value);
        self.add(super::edition::key(path, hash.as_bytes(), &mut Vec::new()), &value).map(drop)
    }

    /// Stores what a [`TreeBuilder`](crate::pattern::TreeBuilder) made, unless it is empty.
    pub fn rules(&mut self, tier: Tier, tree: &[u8]) -> io::Result<()> {
        if tree.is_empty() { Ok(()) } else { self.add(key::of_tier(tier), tree).map(drop) }
    }

    /// Turns slash redirects on.
    pub fn slash_redirects(&mut self) -> io::Result<()> {
        self.add(key::SLASH_REDIRECTS, b"").map(drop)
    }

    /// Stores the switches, unless all are off.
    pub fn routing(&mut self, routing: Routing) -> io::Result<()> {
        if routing == Routing::default() {
            return Ok(());
        }
        self.require_2026b();
        self.add(key::ROUTING, &[routing.encode()]).map(drop)
    }

    /// Stores the list of paths, percent-encoded and a line each, for other tools to read.
    pub fn paths(&mut self, list: &[u8]) -> io::Result<()> {
        self.add(key::PATHS, list).map(drop)
    }

    /// Stores what the next pack is to know. It comes last, as it is left out unless it or `kawipiko-2026b` is needed.
    pub fn history(&mut self, history: &History) -> io::Result<()> {
        if *history == History::default() || !history.is_needed() && self.revision == 0 {
            return Ok(());
        }
        self.require_2026b();
        if !history.departures.is_empty() {
            self.add(key::DEPARTURES, &history.encode_departures())?;
        }
        self.add(key::HISTORY, &history.encode()).map(drop)
    }

    /// Internal: stores the latest `Last-Modified`, in seconds since 1970.
    #[doc(hidden)]
    pub fn latest_date(&mut self, seconds: u64) -> io::Result<()> {
        self.add(key::DATE, &seconds.to_le_bytes()).map(drop)
    }

    /// Internal: stores the headers of the redirects that the server makes up.
    #[doc(hidden)]
    pub fn redirect_headers(&mut self, headers: &Headers) -> io::Result<()> {
        self.add(key::REDIRECT_HEADERS, &headers.encode()).map(drop)
    }

    /// Writes the hash tables, cuts off whatever lies beyond the archive, and returns the digest of the whole archive.
    pub fn finish(mut self) -> io::Result<Digest> {
        if let Some(tail) = &mut self.tail {
            let record = tail.finish(&self.file)?.encode();
            self.add(key::TAIL, &record)?;
        }
        let digest = std::mem::take(&mut self.digests[self.revision]).finish();
        self.append(key::DIGEST, &key::hex(&digest))?;
        self.cdb.finish()?;
        let schema_offset = HEADER + RECORD_HEADER + key::SCHEMA.len();
        self.file.write_all_at(REVISIONS[self.revision].as_bytes(), schema_offset as u64)?;
        let cdb_end = self.position + self.records * TABLE_BYTES_PER_RECORD;
        self.file.set_len(self.tail.map_or(cdb_end, |tail| tail.end()))?;
        Ok(digest)
    }

    fn start_tail_unless_room_for(&mut self, length: u64) {
        if let (Some((limit, reserve)), None) = (self.budget, &self.tail) {
            let bound = self.bodies_size.saturating_add(reserve);
            if bound.saturating_add(BODY_OVERHEAD + length) > limit {
                // If the reserve is used up already, the next record is refused.
                let written = self.position + self.records * TABLE_BYTES_PER_RECORD;
                self.tail = Some(TailWriter::new(bound.max(written).min(MAX_CDB_SIZE)));
                self.require_2026b();
            }
        }
    }

    fn add(&mut self, key: &[u8], value: &[u8]) -> io::Result<Span> {
        let span = self.append(key, value)?;
        self.digests[self.revision..].iter_mut().for_each(|digest| digest.add(key, value));
        Ok(span)
    }

    /// Writes a record without adding it to the archive's digest.
    fn append(&mut self, key: &[u8], value: &[u8]) -> io::Result<Span> {
        let before_value = (RECORD_HEADER + key.len()) as u64;
        let span = Span { offset: self.position + before_value, length: value.len() as u64 };
        self.check_room(before_value + span.length)?;
        self.cdb.add(key, value)?;
        self.position = span.offset + span.length;
        self.records += 1;
        Ok(span)
    }

    pub(crate) fn check_room(&self, length: u64) -> io::Result<()> {
        let size = length.saturating_add(self.position + (self.records + 1) * TABLE_BYTES_PER_RECORD);
        if size > self.tail.as_ref().map_or(MAX_CDB_SIZE, |tail| tail.span.offset) {
            return Err(io::Error::new(ErrorKind::FileTooLarge, "the CDB would be larger than 4 GiB"));
        }
        Ok(())
    }
}

/// A body's key or frame ends with its digest, just before the value.
fn locate(span: Span) -> Body {
    Body { span, digest: span.offset - HEX_DIGEST as u64 }
}

//! The archive format, both reading and writing; kawipiko-archive(5) describes it.
//!
//! Opening checks the container and costs the same for any size of archive. Every offset in a record is checked
//! when it is used, so a damaged file gives wrong answers or errors but never a wrong memory access.

mod audit;
mod cdb;
pub mod dcz;
mod digest;
#[doc(hidden)]
pub mod edition;
mod history;
mod index;
mod key;
mod legacy;
pub(crate) mod mapping;
mod record;
mod routing;
mod salvage;
mod tail;
mod verify;
mod write;

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::{fmt, io};

#[doc(hidden)]
pub use audit::Audit;
pub use digest::read_digest;
pub use history::History;
use index::PathIndex;
use mapping::Image;
pub use mapping::Residence;
pub use record::{Action, Body, Encoding, Entry, Rewrite, Rule, Span, Variant, Variants};
pub use routing::Routing;
pub use tail::MAX_SIZE;
pub use write::{MAX_CDB_SIZE, Writer};

use crate::headers::Block;
use crate::pattern::Tree;

/// A SHA-256.
pub type Digest = [u8; 32];

/// The revisions of [`Schema::Native`], oldest first. Each only adds to the one before, and all are of one length.
const REVISIONS: [&str; 2] = ["kawipiko-2026a", "kawipiko-2026b"];

/// An open archive of any schema.
pub struct Archive {
    image: Image,
    schema: Schema,
    /// All records but the bodies, where the file does not hold them in the native form.
    translation: Option<Box<[u8]>>,
    records: Range<usize>,
    /// How many records the file has, of every kind.
    count: usize,
    index: Option<PathIndex>,
    trees: [Span; Tier::ALL.len()],
    slash_redirects: bool,
    redirect_headers: Span,
    latest_date: u64,
    routing: Routing,
    digest: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Schema {
    /// Ours, in any revision. [`Archive::schema_name`] tells which.
    Native,
    /// The Go program's.
    Legacy,
}

/// Each tree of patterns in an archive. The values of the first three are [`Rule`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// Matched against `host/path`, before anything else.
    Host,
    /// Tried before files.
    Forced,
    /// Pattern rules and fallbacks, tried last.
    Pattern,
    /// The blocks of `_headers`, as lists of [`Edit`](crate::headers::Edit)s.
    Headers,
}

/// Why an archive cannot be used. The caller names the file.
#[derive(Debug)]
pub enum Error {
    Io(io::Error),
    NotAFile,
    NotAnArchive,
    WrongSize { expected: u64, actual: u64 },
    UnknownSchema(String),
    Damaged(String),
}

/// A record that cannot be decoded, or that points outside the archive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged;

impl Archive {
    pub fn open(path: &Path, residence: Residence) -> Result<Self, Error> {
        // Opening a FIFO would wait for a writer.
        if !path.metadata()?.is_file() {
            return Err(Error::NotAFile);
        }
        Self::from_file(File::open(path)?, residence)
    }

    pub fn from_file(file: File, residence: Residence) -> Result<Self, Error> {
        let length = file.metadata()?.len();
        Self::of_length(file, length, residence)
    }

    /// Internal: for a process whose sandbox does not let it ask for the file's length.
    #[doc(hidden)]
    pub fn of_length(file: File, length: u64, residence: Residence) -> Result<Self, Error> {
        let length = Some(length).filter(|&length| length >= cdb::HEADER as u64);
        let image = Image::new(file, length.ok_or(Error::NotAnArchive)?, residence)?;
        let records = cdb::check(&image.bytes)?;
        match cdb::find(&image.bytes, key::SCHEMA).ok_or(Error::NotAnArchive)?.value {
            name if revision(name).is_some() => Some(Self::native(image, records))
                .filter(|archive| archive.digest.is_some())
                .ok_or_else(|| Error::Damaged("its last record is missing".into())),
            name if name == Schema::Legacy.name().as_bytes() => legacy::translate(image, records),
            name => Err(Error::UnknownSchema(name[..name.len().min(64)].escape_ascii().to_string())),
        }
    }

    fn native(image: Image, records: Range<usize>) -> Self {
        let find = |key| cdb::find(&image.bytes, key);
        let digest = find(key::DIGEST).and_then(|record| str::from_utf8(record.value).ok());
        let date = find(key::DATE).and_then(|record| record.value.try_into().ok());
        Self {
            count: cdb::count(&image.bytes),
            digest: digest.filter(|digest| digest.len() == key::HEX_DIGEST).map(str::to_owned),
            redirect_headers: find(key::REDIRECT_HEADERS).map(|record| record.span()).unwrap_or_default(),
            latest_date: date.map_or(0, u64::from_le_bytes),
            trees: Tier::ALL
                .map(|tier| find(key::of_tier(tier)).map(|record| record.span()).unwrap_or_default()),
            slash_redirects: find(key::SLASH_REDIRECTS).is_some(),
            routing: Routing::decode(
                find(key::ROUTING).and_then(|it| it.value.first().copied()).unwrap_or(0),
            ),
            image,
            schema: Schema::Native,
            translation: None,
            records,
            index: None,
        }
    }

    /// Brings the file into the page cache.
    pub fn preload(&self) -> io::Result<()> {
        self.image.preload()
    }

    /// Builds the table of paths, which is faster than the file's own.
    pub fn index(&mut self) -> Result<(), Error> {
        if self.index.is_none() {
            self.index = Some(PathIndex::build(self.path_records())?);
        }
        Ok(())
    }

    /// What is stored for a decoded `/path` or `://host/path`.
    #[inline(always)]
    pub fn entry(&self, path: &[u8]) -> Result<Option<Entry<'_>>, Damaged> {
        self.entry_where(path, |_| true)
    }

    /// The same, touching only the bytes that `can_read` allows. If it refuses any, the result means nothing.
    #[inline(always)]
    pub fn entry_where(
        &self,
        path: &[u8],
        can_read: impl Fn(&[u8]) -> bool + Copy,
    ) -> Result<Option<Entry<'_>>, Damaged> {
        let record = match &self.index {
            Some(index) => index.find(self.catalogue(), path, can_read),
            None => cdb::find_where(&self.image.bytes, path, can_read).filter(|_| key::is_path(path)),
        };
        record.map(|record| Entry::decode(record.value).ok_or(Damaged)).transpose()
    }

    /// Every path with its entry, in the order written.
    pub fn entries(&self) -> impl Iterator<Item = Result<(&[u8], Entry<'_>), Error>> {
        self.path_records().map(|record| {
            let cdb::Record { offset, key, value } = record?;
            let damaged = || Error::Damaged(format!("the record at byte {offset} cannot be read"));
            Ok((key, Entry::decode(value).ok_or_else(damaged)?))
        })
    }

    #[inline]
    pub fn rules(&self, tier: Tier) -> Tree<'_> {
        Tree::new(self.tree(tier))
    }

    /// The bytes behind [`rules`](Self::rules).
    #[inline(always)]
    pub fn tree(&self, tier: Tier) -> &[u8] {
        self.trees[tier as usize].of(self.catalogue()).unwrap_or_default()
    }

    #[inline]
    pub fn headers(&self, span: Span) -> Result<Block<'_>, Damaged> {
        span.of(self.catalogue()).map(Block).ok_or(Damaged)
    }

    #[inline]
    pub fn body(&self, body: Body) -> Result<&[u8], Damaged> {
        body.span.of(&self.image.bytes).ok_or(Damaged)
    }

    /// The hex digits of a body's `ETag`: its SHA-256, except in the Go program's archives.
    #[inline]
    pub fn body_digest(&self, body: Body) -> Option<&[u8; key::HEX_DIGEST]> {
        let offset = usize::try_from(body.digest).ok().filter(|&offset| offset != 0)?;
        self.image.bytes.get(offset..)?.first_chunk()
    }

    /// The file and the offset in it, if `bytes` are a part of this archive's mapping of its file.
    pub fn locate(&self, bytes: &[u8]) -> Option<(&File, u64)> {
        let offset = bytes.as_ptr().addr().checked_sub(self.image.bytes.as_ptr().addr())?;
        (offset < self.image.bytes.len()).then_some((self.file()?, offset as u64))
    }

    /// Internal: spares a descriptor. The mapping stays.
    #[doc(hidden)]
    pub fn close_file(&mut self) {
        self.image.file = None;
    }

    /// Internal.
    #[doc(hidden)]
    pub fn residence(&self) -> Residence {
        self.image.residence
    }

    /// The open file, unless the archive was copied to memory.
    pub fn file(&self) -> Option<&File> {
        self.image.file.as_ref()
    }

    /// The hash tables that a look-up probes, unless the archive has been indexed.
    pub fn hash_tables(&self) -> &[u8] {
        let tables = self.records.end..self.records.end.saturating_add(self.count.saturating_mul(16));
        self.image.bytes.get(tables).filter(|_| self.index.is_none()).unwrap_or_default()
    }

    /// The mean length of a record, bodies included.
    pub fn mean_record(&self) -> usize {
        self.records.len().checked_div(self.count).unwrap_or(0)
    }

    /// The whole file.
    pub fn bytes(&self) -> &[u8] {
        &self.image.bytes
    }

    pub fn size(&self) -> u64 {
        self.image.bytes.len() as u64
    }

    pub fn schema(&self) -> Schema {
        self.schema
    }

    /// The schema as the archive names it, with its revision.
    pub fn schema_name(&self) -> &'static str {
        let named = cdb::find(&self.image.bytes, key::SCHEMA).and_then(|record| revision(record.value));
        named.unwrap_or(self.schema.name())
    }

    /// What the archive remembers of earlier releases.
    pub fn history(&self) -> Result<History, Damaged> {
        let find = |key| cdb::find(&self.image.bytes, key).filter(|_| self.schema == Schema::Native);
        let parts =
            [key::HISTORY, key::DEPARTURES].map(|key| find(key).map_or(&[][..], |record| record.value));
        History::decode(&parts.concat()).ok_or(Damaged)
    }

    /// Internal: the headers of the redirects that the server makes up. The span is empty if there are none.
    #[doc(hidden)]
    pub fn redirect_headers(&self) -> Span {
        self.redirect_headers
    }

    /// Internal: the latest `Last-Modified` in seconds since 1970, or 0 if the archive does not say.
    #[doc(hidden)]
    pub fn latest_date(&self) -> u64 {
        self.latest_date
    }

    /// Whether a miss is redirected to an entry that differs in the final slash alone.
    pub fn slash_redirects(&self) -> bool {
        self.slash_redirects
    }

    #[inline]
    pub fn routing(&self) -> Routing {
        self.routing
    }

    /// The digest of all that the archive holds, in hex. The Go program's archives have none.
    pub fn digest(&self) -> Option<&str> {
        self.digest.as_deref()
    }

    /// The bytes that hold entries, header blocks and trees.
    #[inline]
    fn catalogue(&self) -> &[u8] {
        self.translation.as_deref().unwrap_or(&self.image.bytes)
    }

    fn path_records(&self) -> impl Iterator<Item = Result<cdb::Record<'_>, Error>> {
        let records = cdb::records(self.catalogue(), self.records.clone());
        records.filter(|record| record.as_ref().map_or(true, |record| key::is_path(record.key)))
    }
}

fn revision(name: &[u8]) -> Option<&'static str> {
    REVISIONS.into_iter().find(|known| known.as_bytes() == name)
}

impl Schema {
    /// The name of its first revision.
    pub fn name(self) -> &'static str {
        match self {
            Self::Native => REVISIONS[0],
            Self::Legacy => "kawipiko-2022a",
        }
    }
}

impl Tier {
    pub const ALL: [Self; 4] = [Self::Host, Self::Forced, Self::Pattern, Self::Headers];
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(f),
            Self::NotAFile => {
                write!(f, "not a regular file; kawipiko-archiver packs a folder into an archive")
            }
            Self::NotAnArchive => write!(f, "not a kawipiko archive; kawipiko-archiver makes one"),
            Self::WrongSize { expected, actual } => {
                write!(f, "not a whole archive: it has {actual} bytes instead of {expected}; copy it again")
            }
            Self::UnknownSchema(name) => {
                write!(f, "this version cannot read schema \"{name}\"; upgrade, or pack the site again")
            }
            Self::Damaged(how) => write!(f, "damaged archive: {how}; copy or pack it again"),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<Damaged> for Error {
    fn from(_: Damaged) -> Self {
        Self::Damaged("a record is unreadable or points outside the file".into())
    }
}

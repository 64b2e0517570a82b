//! An archive as one request sees it: a part that is not in memory reads as damaged, and is noted.
//!
//! So the code that answers never waits for the disk. Whatever it makes of such a view is thrown away, and the
//! request is answered anew once the part has been read.

use std::cell::Cell;

use bytes::Bytes;
use shared::archive::{Archive, Body, Damaged, Entry, Routing, Span, Tier};
use shared::headers::Block;
use shared::pattern::Tree;

use super::{Miss, Pager};

/// The most of the hash tables that is read for one probe. The next probes may go anywhere in them.
const MAX_TABLES: usize = 4 << 20;

/// A file's bodies lie before its entry. Reading them with it saves a second wait, up to this size.
const MAX_BEHIND: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub archive: &'a Archive,
    /// All of it.
    pub bytes: &'a Bytes,
    pub pager: &'a Pager,
    pub miss: &'a Cell<Option<Miss>>,
}

impl<'a> View<'a> {
    #[inline(always)]
    pub fn entry(self, path: &[u8]) -> Result<Option<Entry<'a>>, Damaged> {
        let entry = self.archive.entry_where(
            path,
            #[inline(always)]
            |bytes| self.pager.is_known(bytes) || self.look_around(bytes),
        )?;
        self.miss.get().map_or(Ok(entry), |_| Err(Damaged))
    }

    pub fn edition(self, path: &[u8], hash: &[u8], key: &mut Vec<u8>) -> Result<Option<Entry<'a>>, Damaged> {
        let can_read = |bytes: &[u8]| self.pager.is_known(bytes) || self.look_around(bytes);
        let entry = self.archive.edition_where((path, hash), key, can_read)?;
        self.miss.get().map_or(Ok(entry), |_| Err(Damaged))
    }

    #[inline(always)]
    pub fn rules(self, tier: Tier) -> Tree<'a> {
        let tree = self.archive.tree(tier);
        let is_readable = tree.is_empty() || self.pager.recent.has_tree(tier, tree, || self.can_read(tree));
        Tree::new(if is_readable { tree } else { &[] })
    }

    #[inline(always)]
    pub fn headers(self, span: Span) -> Result<Block<'a>, Damaged> {
        let block = self.archive.headers(span)?;
        if self.can_read(block.0) { Ok(block) } else { Err(Damaged) }
    }

    /// Call [`can_read`](Self::can_read) before touching these bytes. A protocol checks each part as it sends it.
    #[inline(always)]
    pub fn body(self, body: Body) -> Result<&'a [u8], Damaged> {
        self.archive.body(body)
    }

    /// A part of a body, in a form that keeps the archive mapped until it has been sent.
    #[inline(always)]
    pub fn hold(self, part: &[u8]) -> Bytes {
        self.bytes.slice_ref(part)
    }

    #[inline(always)]
    pub fn body_digest(self, body: Body) -> Option<&'a [u8; 64]> {
        let digest = self.archive.body_digest(body)?;
        self.can_read(digest).then_some(digest)
    }

    /// Those of a redirect that no rule makes.
    pub fn redirect_headers(self) -> Result<Block<'a>, Damaged> {
        self.headers(self.archive.redirect_headers())
    }

    pub fn routing(self) -> Routing {
        self.archive.routing()
    }

    pub fn slash_redirects(self) -> bool {
        self.archive.slash_redirects()
    }

    #[inline(always)]
    pub fn can_read(self, bytes: &[u8]) -> bool {
        self.pager.is_known(bytes) || self.find_out(bytes)
    }

    /// For a step of a look-up. If it takes the disk, the likely next steps are read at the same time.
    #[cold]
    fn look_around(self, bytes: &[u8]) -> bool {
        let tables = self.archive.hash_tables();
        match bytes.as_ptr().addr().checked_sub(tables.as_ptr().addr()).filter(|&at| at < tables.len()) {
            Some(at) => self.pager.read_around(
                bytes,
                at % MAX_TABLES,
                (MAX_TABLES - at % MAX_TABLES).min(tables.len() - at),
            ),
            // A file has at least two records, and this allows for one of twice the mean size.
            None => self.pager.read_around(bytes, (4 * self.archive.mean_record()).min(MAX_BEHIND), 1 << 10),
        }
        self.find_out(bytes)
    }

    #[cold]
    fn find_out(self, mut bytes: &[u8]) -> bool {
        while !bytes.is_empty() {
            match self.pager.ready(bytes, usize::MAX) {
                Ok(length) => bytes = &bytes[length..],
                Err(miss) => {
                    self.miss.set(self.miss.get().or(Some(miss)));
                    return false;
                }
            }
        }
        true
    }
}

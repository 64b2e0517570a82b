//! Which pages of one mapped archive were lately seen in memory.

use std::cell::{Cell, OnceCell};
use std::ops::Range;

use crate::os;
use crate::release::Lease;

/// A bit for each page of a chunk.
pub(super) type Pages = u32;

/// For how many seconds a page is taken to stay in memory, where the kernel can be asked again cheaply.
const TRUST_IF_ASKED: u32 = 2;

/// The same where only reading it tells, which takes a trip to another thread.
const TRUST_IF_READ: u32 = 30;

pub(super) struct Mapping {
    /// Of its first byte.
    pub address: usize,
    pub source: Source,
    /// For each chunk, until when it is trusted, and its pages.
    table: Box<[Cell<u64>]>,
    pub can_ask: OnceCell<bool>,
    /// Since when, by the pager's clock, nothing of it may be read.
    pub revoked: Option<u32>,
}

/// What it takes to read a chunk.
#[derive(Clone)]
pub(super) struct Source {
    pub release: Lease,
    pub length: usize,
    /// A page has this power of two of bytes.
    pub page_bits: u32,
}

impl Source {
    #[inline(always)]
    pub fn chunk_size(&self) -> usize {
        (Pages::BITS as usize) << self.page_bits
    }

    pub fn chunk(&self, number: usize) -> Range<usize> {
        number * self.chunk_size()..self.length.min((number + 1) * self.chunk_size())
    }
}

impl Mapping {
    pub fn new(release: Lease) -> Self {
        let (address, length) = (release.as_ref().as_ptr().addr(), release.as_ref().len());
        let source = Source { release, length, page_bits: os::page_size().ilog2() };
        let table = vec![0; length.div_ceil(source.chunk_size())].into_iter().map(Cell::new).collect();
        Self { address, source, table, can_ask: OnceCell::new(), revoked: None }
    }

    #[inline(always)]
    pub fn is_known(&self, range: Range<usize>, clock: u32) -> bool {
        self.revoked.is_none()
            && self.chunks(range).all(|(number, wanted)| wanted & !self.known(number, clock) == 0)
    }

    /// The first offset of `range` that is not in memory.
    pub fn first_missing(&self, range: Range<usize>, clock: u32) -> Option<usize> {
        self.chunks(range.clone()).find_map(|(number, wanted)| {
            let page =
                Some(self.missing(number, wanted, clock)).filter(|&pages| pages != 0)?.trailing_zeros();
            Some(
                range.start.max(self.source.chunk(number).start + ((page as usize) << self.source.page_bits)),
            )
        })
    }

    /// Those of a chunk's `wanted` pages that are not in memory. It asks the kernel if it can.
    pub fn missing(&self, number: usize, wanted: Pages, clock: u32) -> Pages {
        if wanted & !self.known(number, clock) != 0 && self.can_ask() {
            let chunk = &self.source.release.as_ref()[self.source.chunk(number)];
            self.note(number, os::resident_pages(chunk), clock);
        }
        wanted & !self.known(number, clock)
    }

    pub fn add(&self, number: usize, pages: Pages, clock: u32) {
        self.note(number, pages | self.known(number, clock), clock);
    }

    fn note(&self, number: usize, pages: Pages, clock: u32) {
        let until = clock + if self.can_ask() { TRUST_IF_ASKED } else { TRUST_IF_READ };
        self.table[number].set(u64::from(until) << 32 | u64::from(pages));
    }

    /// The chunks that `range` touches, each with its pages in that range.
    #[inline(always)]
    pub fn chunks(&self, range: Range<usize>) -> impl Iterator<Item = (usize, Pages)> {
        const PAGES: usize = Pages::BITS as usize;
        let (first, last) =
            (range.start >> self.source.page_bits, range.end.wrapping_sub(1) >> self.source.page_bits);
        let numbers = if range.is_empty() { 0..0 } else { first / PAGES..last / PAGES + 1 };
        numbers.map(move |number| {
            let (low, high) = (first.saturating_sub(number * PAGES), (last - number * PAGES).min(PAGES - 1));
            (number, Pages::MAX << low & Pages::MAX >> (PAGES - 1 - high))
        })
    }

    #[inline(always)]
    fn known(&self, number: usize, clock: u32) -> Pages {
        let entry = self.table.get(number).map_or(0, Cell::get);
        if (entry >> 32) as u32 > clock { entry as Pages } else { 0 }
    }

    fn can_ask(&self) -> bool {
        let file = || self.source.release.archive.file().filter(|_| !os::is_portable());
        *self.can_ask.get_or_init(|| file().is_some_and(|file| os::tells_residency(file, self.source.length)))
    }
}

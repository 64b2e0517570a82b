//! Checks the structure of an LMDB file before LMDB sees it.
//!
//! LMDB trusts every page number and offset that it reads, so a damaged file would crash the archiver.
//! This visits each branch and leaf page of data format 1 once. Values have checksums of their own.

use std::fmt::{self, Display};

const WORD: usize = size_of::<usize>();
/// A page number, then 16 bits each of padding, flags, and the start and end of the free space.
const PAGE_HEADER: usize = WORD + 8;
/// 32 bits of value size or child page, then 16 bits each of flags and key size.
const NODE_HEADER: usize = 8;

const MAGIC: u32 = 0xbeef_c0de;
const BRANCH_PAGE: usize = 1;
const LEAF_PAGE: usize = 2;
const OVERFLOW_PAGE: usize = 4;
const META_PAGE: usize = 8;
const OVERFLOW_NODE: usize = 1;
const INTEGER_KEYS: usize = 8;
const NO_ROOT: usize = usize::MAX;
const MAX_DEPTH: usize = 32;
const MAX_KEY: usize = 511;

/// Pages that were freed before they were ever written may lie beyond the end of the file.
const MAX_UNWRITTEN_PAGES: usize = 1 << 16;

#[derive(Debug, PartialEq)]
pub(super) enum Defect {
    Foreign,
    Damaged,
}

/// Accepts a sound file that is empty or holds the record `mark`.
pub(super) fn check(file: &[u8], mark: (&[u8], &[u8])) -> Result<(), Defect> {
    let first = Meta::read(file).ok_or(Defect::Foreign)?;
    let second =
        file.get(first.page_size..).and_then(Meta::read).filter(|it| it.page_size == first.page_size);
    let second = second.ok_or(Defect::Damaged)?;
    let meta = if second.transaction > first.transaction { second } else { first };
    if meta.last_page < 1 || meta.last_page > file.len() / meta.page_size + MAX_UNWRITTEN_PAGES {
        return Err(Defect::Damaged);
    }
    let mut checker =
        Checker { file, meta, mark, is_marked: false, claimed: vec![false; meta.last_page + 1], floor: None };
    checker.tree(meta.free).and_then(|()| checker.tree(meta.main)).ok_or(Defect::Damaged)?;
    let is_new = meta.main.root == NO_ROOT && meta.transaction == 0;
    if checker.is_marked || is_new { Ok(()) } else { Err(Defect::Foreign) }
}

/// Whether `file` is no more than the first page of a new one.
pub(super) fn is_first_page(file: &[u8]) -> bool {
    Meta::read(file).is_some_and(|meta| meta.transaction == 0 && file.len() < 2 * meta.page_size)
}

/// The key and value of all that looks like a record in a damaged file, stale ones too. Their checksums must tell.
pub(super) fn salvage(file: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let size = Meta::read(file).map_or(4096, |meta| meta.page_size);
    let leaves = file.chunks_exact(size).filter(|page| short(page, WORD + 2) == Some(LEAF_PAGE));
    leaves.flat_map(move |page| {
        let pointers = (PAGE_HEADER..short(page, WORD + 4).unwrap_or(0)).step_by(2);
        pointers.filter_map(move |pointer| {
            let node = page.get(short(page, pointer)?..)?;
            let (key, mut value) = node.get(NODE_HEADER..)?.split_at_checked(short(node, 6)?)?;
            if short(node, 4)? == OVERFLOW_NODE {
                value = file.get(word(value, 0)?.checked_mul(size)?..)?.get(PAGE_HEADER..)?;
            }
            Some((key, value.get(..long(node, 0)? as usize)?)).filter(|_| (1..=MAX_KEY).contains(&key.len()))
        })
    })
}

impl Display for Defect {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Foreign => "not a cache of this archiver (delete it, or name another file)",
            Self::Damaged => "the cache is damaged (delete it to start afresh)",
        })
    }
}

impl std::error::Error for Defect {}

#[derive(Clone, Copy)]
struct Meta {
    page_size: usize,
    /// Lists of free pages, by the transaction that freed them.
    free: Tree,
    main: Tree,
    last_page: usize,
    transaction: usize,
}

#[derive(Clone, Copy)]
struct Tree {
    lists_free_pages: bool,
    flags: usize,
    depth: usize,
    root: usize,
}

impl Meta {
    fn read(page: &[u8]) -> Option<Self> {
        const TREE: usize = 8 + 5 * WORD;
        const FREE: usize = PAGE_HEADER + 8 + 2 * WORD;
        let tree = |at: usize| {
            let (flags, depth, root) =
                (short(page, at + 4)?, short(page, at + 6)?, word(page, at + 8 + 4 * WORD)?);
            Some(Tree { lists_free_pages: at == FREE, flags, depth, root })
        };
        let page_size = long(page, FREE)? as usize;
        require(short(page, WORD + 2)? == META_PAGE)?;
        require(long(page, PAGE_HEADER)? == MAGIC && long(page, PAGE_HEADER + 4)? == 1)?;
        require(page_size.is_power_of_two() && (4096..=32768).contains(&page_size))?;
        Some(Self {
            page_size,
            free: tree(FREE)?,
            main: tree(FREE + TREE)?,
            last_page: word(page, FREE + 2 * TREE)?,
            transaction: word(page, FREE + 2 * TREE + WORD)?,
        })
    }
}

/// Sorts as LMDB does: the list of free pages by number, the records by bytes.
type Key<'a> = (usize, &'a [u8]);

struct Checker<'a> {
    file: &'a [u8],
    meta: Meta,
    mark: (&'a [u8], &'a [u8]),
    is_marked: bool,
    /// A page has one use at most, which also rules out cycles.
    claimed: Vec<bool>,
    /// The last key seen, and whether a record had it: the key of a branch may come again.
    floor: Option<(Key<'a>, bool)>,
}

impl<'a> Checker<'a> {
    fn tree(&mut self, tree: Tree) -> Option<()> {
        self.floor = None;
        // The upper byte of the first tree's flags belongs to the environment.
        require(if tree.lists_free_pages { tree.flags & 0xff == INTEGER_KEYS } else { tree.flags == 0 })?;
        require(tree.depth < MAX_DEPTH && (tree.root == NO_ROOT) == (tree.depth == 0))?;
        if tree.root == NO_ROOT { Some(()) } else { self.page(tree, tree.root, tree.depth) }
    }

    fn page(&mut self, tree: Tree, number: usize, height: usize) -> Option<()> {
        let page = self.claim_written(number, 1)?;
        let (lower, upper) = (short(page, WORD + 4)?, short(page, WORD + 6)?);
        let (flags, fewest_nodes) = if height == 1 { (LEAF_PAGE, 1) } else { (BRANCH_PAGE, 2) };
        require(word(page, 0)? == number && short(page, WORD + 2)? == flags)?;
        require(PAGE_HEADER + 2 * fewest_nodes <= lower && lower <= upper && lower % 2 == 0)?;
        let mut extents = Vec::with_capacity(lower / 2);
        for pointer in (PAGE_HEADER..lower).step_by(2) {
            let start = short(page, pointer)?;
            let node = page.get(start..)?;
            let (size, flags) = (long(node, 0)? as usize, short(node, 4)?);
            let (key, rest) = node.get(NODE_HEADER..)?.split_at_checked(short(node, 6)?)?;
            require(key.len() <= MAX_KEY)?;
            // LMDB never reads the first key of a branch.
            if height == 1 || pointer > PAGE_HEADER {
                self.ascend(tree, key, height == 1)?;
            }
            let stored = if height == 1 {
                self.record(tree, key, flags, size, rest)?
            } else {
                self.page(tree, usize::try_from(size as u64 | (flags as u64) << 32).ok()?, height - 1)?;
                0
            };
            extents.push((start, start + (NODE_HEADER + key.len() + stored).next_multiple_of(2)));
        }
        // The nodes fill the end of the page exactly.
        extents.sort_unstable();
        let end = extents.iter().try_fold(upper, |at, &(start, end)| (start == at).then_some(end))?;
        require(end == page.len())
    }

    fn ascend(&mut self, tree: Tree, key: &'a [u8], is_record: bool) -> Option<()> {
        let key = if tree.lists_free_pages {
            (usize::from_ne_bytes(key.try_into().ok()?), &[][..])
        } else {
            (0, key)
        };
        let floor = self.floor.replace((key, is_record));
        require(key.0 <= self.meta.transaction && floor < self.floor)
    }

    /// Checks a leaf's record, and returns how many bytes of the leaf its value takes.
    fn record(&mut self, tree: Tree, key: &[u8], flags: usize, size: usize, rest: &[u8]) -> Option<usize> {
        let (value, stored) = match flags {
            0 => (rest.get(..size)?, size),
            OVERFLOW_NODE => {
                let first = word(rest, 0)?;
                let mut count = size.checked_add(PAGE_HEADER)?.div_ceil(self.meta.page_size);
                // LMDB reads the header of an overflow page only to free it, and we free no record of our own.
                if tree.lists_free_pages {
                    let header = self.file.get(first.checked_mul(self.meta.page_size)?..)?;
                    require(word(header, 0)? == first && short(header, WORD + 2)? == OVERFLOW_PAGE)?;
                    count = long(header, WORD + 4)? as usize;
                }
                (self.claim_written(first, count)?.get(PAGE_HEADER..)?.get(..size)?, WORD)
            }
            _ => return None,
        };
        if tree.lists_free_pages {
            self.free_pages(value)?;
        }
        self.is_marked |= (key, value) == self.mark;
        Some(stored)
    }

    /// Claims the pages of a list: a count, then the numbers in descending order.
    fn free_pages(&mut self, list: &[u8]) -> Option<()> {
        let mut previous = usize::MAX;
        for index in 1..=word(list, 0)? {
            let number = word(list, index.checked_mul(WORD)?).filter(|&number| number < previous)?;
            self.claim(number)?;
            previous = number;
        }
        Some(())
    }

    fn claim_written(&mut self, first: usize, count: usize) -> Option<&'a [u8]> {
        let size = self.meta.page_size;
        let pages = self.file.get(first.checked_mul(size)?..)?.get(..count.checked_mul(size)?)?;
        (first..first + count).try_for_each(|number| self.claim(number))?;
        Some(pages)
    }

    fn claim(&mut self, number: usize) -> Option<()> {
        require(number >= 2 && !std::mem::replace(self.claimed.get_mut(number)?, true))
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

fn short(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?).into())
}

fn long(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn word(bytes: &[u8], at: usize) -> Option<usize> {
    Some(usize::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

//! The pages that were found in the table since the clock last moved, which answers most questions in a few steps.

use std::cell::Cell;

use shared::archive::Tier;

/// No system has smaller pages.
const PAGE_BITS: u32 = 12;
const SLOTS: usize = 256;

pub(super) struct Recent {
    /// By address. Nothing lies in the first page, so 0 is an empty slot.
    pages: [Cell<usize>; SLOTS],
    /// The addresses and lengths of trees of rules, which may be megabytes long.
    trees: [Cell<(usize, usize)>; Tier::ALL.len()],
}

impl Recent {
    /// Only if they lie within one page.
    #[inline(always)]
    pub fn has(&self, bytes: &[u8]) -> bool {
        let range = bytes.as_ptr_range();
        self.pages[(range.start.addr() >> PAGE_BITS) % SLOTS].get()
            == range.end.addr().wrapping_sub(1) >> PAGE_BITS
            && bytes.len() <= 1 << PAGE_BITS
    }

    /// Whether `tree` is in memory. `find_out` is asked unless it was the last of its tier to be found so.
    #[inline(always)]
    pub fn has_tree(&self, tier: Tier, tree: &[u8], find_out: impl FnOnce() -> bool) -> bool {
        let (slot, place) = (&self.trees[tier as usize], (tree.as_ptr().addr(), tree.len()));
        let is_there = slot.get() == place || find_out();
        if is_there {
            slot.set(place);
        }
        is_there
    }

    /// Notes the first page of `bytes`.
    pub fn add(&self, bytes: &[u8]) {
        if let Some(first) = bytes.first() {
            let page = std::ptr::from_ref(first).addr() >> PAGE_BITS;
            self.pages[page % SLOTS].set(page);
        }
    }
}

impl Default for Recent {
    fn default() -> Self {
        Self { pages: [const { Cell::new(0) }; SLOTS], trees: Default::default() }
    }
}

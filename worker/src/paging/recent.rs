//! The pages that were found in the table since the clock last moved, which answers most questions in a few steps.

use std::cell::Cell;

/// No system has smaller pages.
const PAGE_BITS: u32 = 12;
const SLOTS: usize = 256;

/// By address. Nothing lies in the first page, so 0 is an empty slot.
pub(super) struct Recent([Cell<usize>; SLOTS]);

impl Recent {
    /// Only if they lie within one page.
    #[inline(always)]
    pub fn has(&self, bytes: &[u8]) -> bool {
        let range = bytes.as_ptr_range();
        self.0[(range.start.addr() >> PAGE_BITS) % SLOTS].get()
            == range.end.addr().wrapping_sub(1) >> PAGE_BITS
            && bytes.len() <= 1 << PAGE_BITS
    }

    /// Notes the first page of `bytes`.
    pub fn add(&self, bytes: &[u8]) {
        if let Some(first) = bytes.first() {
            let page = std::ptr::from_ref(first).addr() >> PAGE_BITS;
            self.0[page % SLOTS].set(page);
        }
    }
}

impl Default for Recent {
    fn default() -> Self {
        Self([const { Cell::new(0) }; SLOTS])
    }
}

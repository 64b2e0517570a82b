//! The table behind `--index-paths`: open addressing on a fast hash, flat and without pointers.
//!
//! It is built before the fork and never written again, so all workers share its pages.

use std::hash::{BuildHasher, Hasher};

use super::cdb::Record;

pub(super) struct PathIndex {
    /// A power of two in length and at most half full, so that every probe ends, and soon.
    slots: Box<[Slot]>,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// The half of the hash that did not choose the slot. It spares a visit to the wrong record.
    check: u32,
    /// Of the record. No path's record is at 0, which marks a free slot.
    offset: u32,
}

impl PathIndex {
    /// Of two records with one key, the earlier is found.
    pub fn build<'a, E>(records: impl Iterator<Item = Result<Record<'a>, E>>) -> Result<Self, E> {
        let hashed = records.map(|record| record.map(|record| (hash(record.key), record.offset as u32)));
        let hashed = hashed.collect::<Result<Vec<_>, E>>()?;
        let mut slots = vec![Slot::default(); (hashed.len() * 2).next_power_of_two()].into_boxed_slice();
        let mask = slots.len() - 1;
        for ((mut at, check), offset) in hashed {
            while slots[at & mask].offset != 0 {
                at = at.wrapping_add(1);
            }
            slots[at & mask] = Slot { check, offset };
        }
        Ok(Self { slots })
    }

    #[inline(always)]
    pub fn find<'a>(
        &self,
        records: &'a [u8],
        key: &[u8],
        can_read: impl Fn(&[u8]) -> bool + Copy,
    ) -> Option<Record<'a>> {
        let (mut at, check) = hash(key);
        loop {
            let slot = self.slots.get(at & (self.slots.len() - 1)).filter(|slot| slot.offset != 0)?;
            if slot.check == check
                && let Some(record) = Record::where_readable(records, slot.offset as usize, can_read)
                    .filter(|record| record.key == key)
            {
                return Some(record);
            }
            at = at.wrapping_add(1);
        }
    }
}

/// A fixed seed is safe: a client chooses what is looked up, but never what is in the table.
#[inline(always)]
fn hash(key: &[u8]) -> (usize, u32) {
    let mut hasher = foldhash::fast::FixedState::default().build_hasher();
    hasher.write(key);
    let hash = hasher.finish();
    (hash as u32 as usize, (hash >> 32) as u32)
}

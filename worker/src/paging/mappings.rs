//! The archives that one thread may still read from, found by address.

use std::cell::Cell;
use std::collections::BTreeMap;

use shared::archive::read_digest;
use slab::Slab;

use super::mapping::Mapping;
use crate::os::truncation;
use crate::release::{Lease, Release};

/// Seconds by which every thread has stopped sending from a release that was revoked.
const BLANK_AFTER: u32 = 2;

#[derive(Default)]
pub(super) struct Mappings {
    pub all: Slab<Mapping>,
    by_address: BTreeMap<usize, usize>,
    /// The one that was found last.
    hint: Cell<usize>,
    /// Those that no site serves any more. Each goes when its last response has.
    retired: Vec<usize>,
}

impl Mappings {
    pub fn add(&mut self, release: Lease) {
        let mapping = Mapping::new(release);
        self.by_address.insert(mapping.address, self.all.insert(mapping));
    }

    pub fn retire(&mut self, release: &Release) {
        self.retired.extend(self.by_address.get(&release.archive.bytes().as_ptr().addr()));
    }

    /// The mapping that holds `address`, with its number, and the offset in it.
    #[inline(always)]
    pub fn locate(&self, address: usize) -> Option<(usize, &Mapping, usize)> {
        self.within(self.hint.get(), address).or_else(|| self.search(address))
    }

    /// Lets go of the retired ones that nothing is sent from, and gives their numbers.
    pub fn prune(&mut self) -> Vec<usize> {
        let unused: Vec<_> =
            self.retired.extract_if(.., |it| self.all[*it].source.release.is_last()).collect();
        for &number in &unused {
            self.by_address.remove(&self.all.remove(number).address);
        }
        unused
    }

    /// The supervisor no longer watches the file of a retired release, which may have been moved aside.
    pub fn watch_retired(&self, clock: u32) {
        for mapping in self.retired.iter().map(|&number| &self.all[number]) {
            let release = &mapping.source.release;
            let (archive, digest) = (&release.archive, release.archive.digest());
            match (mapping.revoked, archive.file()) {
                // A stalled client could keep it for long, and OpenBSD would give its pages to a new mapping.
                (Some(since), _) if since + BLANK_AFTER <= clock => truncation::blank(archive.bytes()),
                (None, Some(file)) if read_digest(file).is_ok_and(|it| it.as_deref() != digest) => {
                    release.revoke()
                }
                _ => {}
            }
        }
    }

    #[inline(always)]
    fn within(&self, number: usize, address: usize) -> Option<(usize, &Mapping, usize)> {
        let mapping = self.all.get(number)?;
        let start = address.wrapping_sub(mapping.address);
        (start < mapping.source.length).then_some((number, mapping, start))
    }

    #[inline(never)]
    fn search(&self, address: usize) -> Option<(usize, &Mapping, usize)> {
        let (_, &number) = self.by_address.range(..=address).next_back()?;
        self.within(number, address).inspect(|_| self.hint.set(number))
    }
}

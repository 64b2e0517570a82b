//! Memory that the supervisor and its workers share.

#![allow(unsafe_code)]

use std::io;
use std::num::NonZeroUsize;

use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};

/// Moves `value` to memory that stays shared with every process forked from now on. It is never unmapped.
///
/// Only atomics are of use there: a pointer would lead each process to its own private copy.
pub(crate) fn share_with_children<T: Sync>(value: T) -> io::Result<&'static T> {
    const { assert!(align_of::<T>() <= 4096) };
    let size = NonZeroUsize::new(size_of::<T>()).unwrap_or(NonZeroUsize::MIN);
    let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the kernel chooses the address, so the mapping replaces nothing.
    let place = unsafe { mmap_anonymous(None, size, protection, MapFlags::MAP_SHARED) }?.cast::<T>();
    // SAFETY: the mapping is new, writable, large enough, aligned to a page, and lives for ever.
    unsafe {
        place.write(value);
        Ok(place.as_ref())
    }
}

//! Memory that the supervisor and its workers share.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::{io, slice};

use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};

/// Moves `value` to memory that stays shared with every process forked from now on. It is never unmapped.
///
/// Only atomics are of use there: a pointer would lead each process to its own private copy.
pub(crate) fn share_with_children<T: Sync>(value: T) -> io::Result<&'static T> {
    Ok(shared_places(1)?[0].write(value))
}

/// The same for `count` values.
pub(crate) fn share_many<T: Sync>(count: usize, make: impl Fn() -> T) -> io::Result<&'static [T]> {
    let places = shared_places(count)?;
    places.fill_with(|| MaybeUninit::new(make()));
    // SAFETY: every place now holds a value, and `MaybeUninit<T>` has the layout of `T`.
    Ok(unsafe { slice::from_raw_parts(places.as_ptr().cast(), count) })
}

fn shared_places<T>(count: usize) -> io::Result<&'static mut [MaybeUninit<T>]> {
    const { assert!(align_of::<T>() <= 4096) };
    let size = NonZeroUsize::new(size_of::<T>().saturating_mul(count)).unwrap_or(NonZeroUsize::MIN);
    let protection = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the kernel chooses the address, so the mapping replaces nothing.
    let start = unsafe { mmap_anonymous(None, size, protection, MapFlags::MAP_SHARED) }?;
    // SAFETY: the mapping is new, writable, large enough, aligned to a page, and lives for ever.
    Ok(unsafe { slice::from_raw_parts_mut(start.cast().as_ptr(), count) })
}

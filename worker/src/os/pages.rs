//! Asks whether pages of a file are in memory, and brings them there.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::errno::Errno;

pub(crate) fn page_size() -> usize {
    // SAFETY: the call takes no pointer, and every system knows its page size.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// A bit for each page of `mapped` that is in memory. It starts at a page, and has at most 32.
#[cfg(any(target_os = "linux", target_os = "macos"))]
pub(crate) fn resident_pages(mapped: &[u8]) -> u32 {
    let mut pages = [0u8; 32];
    assert!(mapped.len() <= pages.len() * page_size());
    // SAFETY: the kernel writes a byte for each page, for which there is room, and does not touch the pages.
    let result =
        unsafe { libc::mincore(mapped.as_ptr().cast_mut().cast(), mapped.len(), pages.as_mut_ptr().cast()) };
    if result == 0 { pages.iter().rev().fold(0, |bits, page| bits << 1 | u32::from(page & 1)) } else { 0 }
}

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
pub(crate) fn resident_pages(_: &[u8]) -> u32 {
    0
}

/// Whether [`resident_pages`] is to be believed. Linux says that all are, of a file that the user neither owns nor
/// may write. It then says the same of a page beyond the file's end.
#[cfg(target_os = "linux")]
pub(crate) fn tells_residency(file: &File, length: usize) -> bool {
    let Ok(offset) = libc::off_t::try_from((length as u64 + (1 << 28)).next_multiple_of(1 << 16)) else {
        return false;
    };
    let mut page = 1u8;
    // SAFETY: the kernel chooses the address, and the mapping is gone again without having been read. `mincore`
    // writes one byte for its one page.
    unsafe {
        let start =
            libc::mmap(std::ptr::null_mut(), 1, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd(), offset);
        if start != libc::MAP_FAILED {
            libc::mincore(start, 1, &raw mut page);
            libc::munmap(start, 1);
        }
    }
    page & 1 == 0
}

/// OpenBSD has no `mincore`. FreeBSD's knows only the pages that this process has touched, and a body that goes
/// out by `sendfile` is never touched.
#[cfg(not(target_os = "linux"))]
pub(crate) fn tells_residency(_: &File, _: usize) -> bool {
    cfg!(target_os = "macos")
}

/// Reads `range` in one call, so that the disk gets one request. Returns how much there was.
pub(crate) fn read_and_discard(file: &File, range: Range<usize>) -> io::Result<usize> {
    const PIECE: usize = 16 << 10;
    const MAX_PIECES: usize = 128;
    let mut scrap = [0u8; PIECE];
    let base = scrap.as_mut_ptr().cast();
    let pieces: [_; MAX_PIECES] = std::array::from_fn(|number| libc::iovec {
        iov_base: base,
        iov_len: range.len().saturating_sub(number * PIECE).min(PIECE),
    });
    let (count, offset) = (range.len().div_ceil(PIECE).min(MAX_PIECES), range.start as libc::off_t);
    // SAFETY: every piece lies within `scrap`, which nothing else uses meanwhile.
    Ok(Errno::result(unsafe { libc::preadv(file.as_raw_fd(), pieces.as_ptr(), count as _, offset) })?
        as usize)
}

/// Brings a part of a mapping into memory without its file. It starts at a page.
pub(crate) fn touch(mapped: &[u8]) {
    // SAFETY: the advice changes no byte. It lets the disk have one request, where faults would make many.
    unsafe { libc::madvise(mapped.as_ptr().cast_mut().cast(), mapped.len(), libc::MADV_WILLNEED) };
    for byte in mapped.iter().step_by(page_size()) {
        // SAFETY: a reference can always be read.
        unsafe { std::ptr::read_volatile(byte) };
    }
}

/// Internal: gives the free pages within the heap back to the system. Only glibc would keep them.
pub fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: the call takes no pointer.
    unsafe {
        libc::malloc_trim(0)
    };
}

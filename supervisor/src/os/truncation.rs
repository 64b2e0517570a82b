//! Survives a mapped file being truncated while it is read.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

static PAGE_SIZE: AtomicUsize = AtomicUsize::new(0);
static FAULTED: AtomicBool = AtomicBool::new(false);

/// Runs `read`, showing it zeros wherever a mapped file has lost its pages. Its result is then worthless, and
/// is dropped.
pub fn survive<T>(read: impl FnOnce() -> T) -> io::Result<Option<T>> {
    // SAFETY: the call takes no pointer, and every system knows its page size.
    PAGE_SIZE.store(unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize, SeqCst);
    FAULTED.store(false, SeqCst);

    let action = SigAction::new(SigHandler::SigAction(map_zeros), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler uses only atomics and plain system calls.
    let previous = unsafe { sigaction(Signal::SIGBUS, &action) }?;
    let result = read();
    // SAFETY: this puts back what was installed before.
    unsafe { sigaction(Signal::SIGBUS, &previous) }?;

    Ok((!FAULTED.load(SeqCst)).then_some(result))
}

/// Puts a page of zeros where the fault was, so that the faulting instruction succeeds when it is retried.
extern "C" fn map_zeros(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    FAULTED.store(true, SeqCst);
    let size = PAGE_SIZE.load(SeqCst);
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANON;
    // SAFETY: the kernel passes a valid `info`. The page replaced belongs to a read-only file mapping and
    // could not be read any more; it is unmapped with the rest of that mapping.
    unsafe {
        let page = (*info).si_addr().map_addr(|address| address & !(size - 1));
        if libc::mmap(page.cast(), size, libc::PROT_READ, flags, -1, 0) == libc::MAP_FAILED {
            libc::abort();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    #[test]
    fn reading_a_truncated_mapping_is_noticed_instead_of_fatal() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&[1; 200_000]).unwrap();
        // SAFETY: the mapping is read only under `survive`, which is what this tests.
        let mapping = unsafe { memmap2::Mmap::map(&file) }.unwrap();
        let sum = || std::hint::black_box(&mapping).iter().map(|&byte| u32::from(byte)).sum::<u32>();

        assert_eq!(super::survive(sum).unwrap(), Some(200_000));
        file.set_len(10).unwrap();
        assert_eq!(super::survive(sum).unwrap(), None);
    }
}

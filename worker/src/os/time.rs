//! Sleeping in a sandbox.

#![allow(unsafe_code)]

use std::time::Duration;

/// Takes the place of `thread::sleep`, which panics under Capsicum: it calls `clock_nanosleep`, and FreeBSD 14
/// forbids that. A signal cuts the pause short.
pub fn pause(duration: Duration) {
    // SAFETY: a `timespec` holds only numbers. The call reads it, and is given nothing to write to.
    unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        (time.tv_sec, time.tv_nsec) = (duration.as_secs() as _, duration.subsec_nanos() as _);
        libc::nanosleep(&time, std::ptr::null_mut());
    }
}

//! The system calls that need `unsafe` or that differ between Linux, FreeBSD, OpenBSD and macOS.

#![allow(unsafe_code)]

pub mod congestion;
pub mod exec;
pub mod folder_events;
pub mod process;
// The unwinder of 32-bit ARM cannot tell which frame a signal interrupted.
#[cfg(all(target_os = "linux", not(target_arch = "arm")))]
pub mod sampler;
pub mod sandbox;
pub mod socket;
pub mod sysctl;
pub mod title;

pub use worker::is_portable;

/// Keeps a statically linked glibc to the sources of names that it contains. It would load any other that
/// nsswitch.conf lists, such as `systemd`, and crash.
#[cfg(all(target_os = "linux", target_env = "gnu", target_feature = "crt-static"))]
pub fn restrict_name_lookups() {
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const libc::c_char, sources: *const libc::c_char)
        -> libc::c_int;
    }
    for (database, sources) in [(c"passwd", c"files"), (c"hosts", c"files dns")] {
        // SAFETY: this is its signature in nss.h, and both arguments are C strings that last for ever.
        unsafe { __nss_configure_lookup(database.as_ptr(), sources.as_ptr()) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu", target_feature = "crt-static")))]
pub fn restrict_name_lookups() {}

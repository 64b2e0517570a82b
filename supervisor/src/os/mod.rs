//! The system calls that need `unsafe` or that differ between Linux, FreeBSD and OpenBSD.

#![allow(unsafe_code)]

pub mod process;
#[cfg(target_os = "linux")]
pub mod sampler;
pub mod sandbox;
pub mod socket;
pub mod truncation;

/// Whether to do without everything that OpenBSD lacks: sockets that the kernel balances between threads,
/// `sendfile`, and a signal on the parent's death. `KAWIPIKO_PORTABLE=1` takes the same paths elsewhere.
pub fn is_portable() -> bool {
    cfg!(target_os = "openbsd") || std::env::var_os("KAWIPIKO_PORTABLE").is_some_and(|value| value == "1")
}

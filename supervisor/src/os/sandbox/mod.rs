//! Takes from a worker every right that serving does not need: seccomp on Linux, Capsicum on FreeBSD, and
//! pledge with unveil on OpenBSD. macOS has none.
//!
//! By then it holds its sockets, archives and keys, and its logs go through sockets, so reloads and log
//! rotation ask nothing of it.

#[cfg_attr(target_os = "freebsd", path = "capsicum.rs")]
#[cfg_attr(target_os = "linux", path = "seccomp.rs")]
#[cfg_attr(target_os = "macos", path = "absent.rs")]
#[cfg_attr(target_os = "openbsd", path = "pledge.rs")]
mod system;
#[cfg(all(test, not(target_os = "macos")))]
mod tests;

use std::os::fd::BorrowedFd;

pub mod acme;

pub use system::{IS_ALWAYS_ON, check, enter};

/// What the flags ask of a worker beyond answering on connected sockets.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// It sends datagrams to addresses, for HTTP/3.
    #[cfg_attr(not(target_os = "freebsd"), allow(dead_code))]
    pub datagrams: bool,
    /// It reads files in one folder, for ACME challenges.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    pub folder: bool,
}

/// The one folder in which a worker may still read files.
pub type Readable<'a> = Option<BorrowedFd<'a>>;

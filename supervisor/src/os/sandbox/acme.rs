//! The sandboxes of the ACME client and its connector. Only OpenBSD can tell their needs from a worker's.

use std::io;

/// The client uses the sockets that it is passed, and nothing else.
pub fn enter_client() -> io::Result<()> {
    #[cfg(target_os = "openbsd")]
    return pledge(c"stdio recvfd");
    #[cfg(not(target_os = "openbsd"))]
    return super::enter(None);
}

/// The connector looks up names, for which other systems' resolvers may open any file or socket.
pub fn enter_connector() -> io::Result<()> {
    #[cfg(target_os = "openbsd")]
    return pledge(c"stdio inet dns sendfd");
    #[cfg(not(target_os = "openbsd"))]
    return Ok(());
}

#[cfg(target_os = "openbsd")]
fn pledge(promises: &std::ffi::CStr) -> io::Result<()> {
    // SAFETY: the first argument is a C string, and null for the second means no change.
    let status = unsafe { libc::pledge(promises.as_ptr(), std::ptr::null()) };
    Ok(nix::errno::Errno::result(status).map(drop)?)
}

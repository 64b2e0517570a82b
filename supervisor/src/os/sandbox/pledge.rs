//! OpenBSD's pledge(2) and unveil(2).

use std::{io, ptr};

use nix::errno::Errno;

use super::{Needs, Readable};

pub const IS_ALWAYS_ON: bool = true;

pub fn check(_: Needs) -> io::Result<()> {
    Ok(())
}

pub fn enter(folder: Readable) -> io::Result<()> {
    // After a chroot the folder may have no name but its descriptor.
    let (path, permissions, promises) = match folder.map(nix::unistd::fchdir) {
        Some(Ok(())) => (c".", c"r", c"stdio inet recvfd rpath"),
        // Nothing can be read in a folder that cannot be entered, but trying must not be fatal.
        Some(Err(Errno::EACCES)) => (c"/", c"", c"stdio inet recvfd rpath"),
        Some(Err(errno)) => return Err(errno.into()),
        None => (c"/", c"", c"stdio inet recvfd"),
    };
    // SAFETY: each argument is a C string, or null where that means no change. Without the promise "unveil",
    // nothing more can be unveiled.
    unsafe {
        Errno::result(libc::unveil(path.as_ptr(), permissions.as_ptr()))?;
        Errno::result(libc::pledge(promises.as_ptr(), ptr::null()))?;
    }
    Ok(())
}

//! FreeBSD's capability mode: no global name can be used, only descriptors that are already open.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::errno::Errno;

use super::{Needs, Readable};

pub const IS_ALWAYS_ON: bool = false;

pub fn check(needs: Needs) -> io::Result<()> {
    if needs.datagrams {
        let cause = "Capsicum forbids the addressed datagrams of HTTP/3; drop --bind-quic, or use --user and --chroot";
        return Err(io::Error::other(cause));
    }
    Ok(())
}

pub fn enter(folder: Readable) -> io::Result<()> {
    if let Some(folder) = folder {
        allow_only_reading(folder)?;
    }
    // SAFETY: the call takes no argument.
    Ok(Errno::result(unsafe { libc::cap_enter() }).map(drop)?)
}

/// Files that are opened below the folder inherit its rights.
fn allow_only_reading(folder: BorrowedFd) -> io::Result<()> {
    let (lookup, read, stat, end) = (libc::CAP_LOOKUP, libc::CAP_PREAD, libc::CAP_FSTAT, 0u64);
    let mut rights = std::mem::MaybeUninit::<libc::cap_rights_t>::uninit();
    // SAFETY: the first call fills `rights` from a list of 64-bit rights that ends in 0, and the second reads it.
    let status = unsafe {
        libc::__cap_rights_init(libc::CAP_RIGHTS_VERSION, rights.as_mut_ptr(), lookup, read, stat, end);
        libc::cap_rights_limit(folder.as_raw_fd(), rights.as_ptr())
    };
    Ok(Errno::result(status).map(drop)?)
}

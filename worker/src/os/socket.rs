//! The socket calls that differ between systems.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd};

use nix::sys::socket::{self, MsgFlags};

/// OpenBSD has none, and that of macOS is not used.
pub(crate) const HAS_SENDFILE: bool = cfg!(any(target_os = "linux", target_os = "freebsd"));

/// With `more`, Linux holds a last short segment back, to share a packet with a file's data or with the FIN.
#[inline(always)]
pub(crate) fn send(socket: impl AsFd, chunks: &[IoSlice], more: bool) -> io::Result<usize> {
    #[cfg(target_os = "linux")]
    const MORE: MsgFlags = MsgFlags::from_bits_retain(libc::MSG_MORE);
    #[cfg(not(target_os = "linux"))]
    const MORE: MsgFlags = MsgFlags::empty();

    // macOS has it too, but nix does not name it there.
    const NO_SIGNAL: MsgFlags = MsgFlags::from_bits_retain(libc::MSG_NOSIGNAL);

    let flags = if more { NO_SIGNAL | MORE } else { NO_SIGNAL };
    match chunks {
        [chunk] => Ok(socket::send(socket.as_fd().as_raw_fd(), chunk, flags)?),
        _ => socket2::SockRef::from(&socket).send_vectored_with_flags(chunks, flags.bits()),
    }
}

/// Sends some of `length` bytes, which must be more than none, from `offset` in `file`.
#[cfg(target_os = "linux")]
pub(crate) fn sendfile(socket: impl AsFd, file: &File, offset: u64, length: usize) -> io::Result<usize> {
    Ok(nix::sys::sendfile::sendfile64(socket, file, Some(&mut (offset as i64)), length)?)
}

/// Sends some of `length` bytes, which must be more than none, from `offset` in `file`.
#[cfg(target_os = "freebsd")]
pub(crate) fn sendfile(socket: impl AsFd, file: &File, offset: u64, length: usize) -> io::Result<usize> {
    use nix::sys::sendfile::{SfFlags, sendfile};
    match sendfile(file, socket, offset as i64, Some(length), None, None, SfFlags::empty(), 0) {
        (Err(error), 0) => Err(error.into()),
        // EAGAIN may come with progress.
        (_, sent) => Ok(sent as usize),
    }
}

#[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
pub(crate) fn sendfile(_: impl AsFd, _: &File, _: u64, _: usize) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}

/// How many bytes the peer has yet to acknowledge, where the system can tell.
pub(crate) fn unacknowledged(socket: impl AsFd) -> Option<usize> {
    #[cfg(target_os = "linux")]
    let request = Some(libc::TIOCOUTQ);
    #[cfg(target_os = "freebsd")]
    let request = Some(libc::FIONWRITE);
    #[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
    let request = None;

    let mut count: libc::c_int = 0;
    // SAFETY: both requests write one `int` through the pointer, which is valid for that.
    let result = unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), request?, &raw mut count) };
    usize::try_from(count).ok().filter(|_| result == 0)
}

/// Gets as near to `wanted` as the system allows: Linux trims a request, but the BSDs refuse it.
pub(crate) fn enlarge_buffers(socket: socket2::SockRef<'_>, wanted: usize) {
    let sizes = || (0..6).map(|halvings| wanted >> halvings);
    sizes().find(|&size| socket.set_recv_buffer_size(size).is_ok());
    sizes().find(|&size| socket.set_send_buffer_size(size).is_ok());
}

//! Passes descriptors to another process over a Unix socket.

#![allow(unsafe_code)]

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

/// The most that go with one message. OpenBSD allows about 700 in flight on the whole system.
pub const MAX_DESCRIPTORS: usize = 8;

/// Gives how many of `bytes` were sent. There must be some, since a stream carries no empty message.
pub fn send(socket: &UnixStream, bytes: &[u8], descriptors: &[BorrowedFd]) -> io::Result<usize> {
    let descriptors: Vec<_> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = (!descriptors.is_empty()).then(|| ControlMessage::ScmRights(&descriptors));
    Ok(sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(bytes)], rights.as_slice(), MsgFlags::empty(), None)?)
}

/// Reads into `buffer`. Gives the length, and the descriptors that came with those bytes. At the limit on
/// descriptors, some are missing.
///
/// `nix` would withhold those that did arrive, and they would stay open for good.
pub fn receive(socket: &UnixStream, buffer: &mut [u8]) -> io::Result<(usize, Vec<OwnedFd>)> {
    let (mut slice, mut space) = (IoSliceMut::new(buffer), [0u64; 4 + MAX_DESCRIPTORS]);
    let mut descriptors = Vec::new();
    // SAFETY: all zeros is an empty header, and its pointers lead to buffers of the stated sizes that outlive the
    // call. An `IoSliceMut` is laid out as an `iovec`. The kernel has written whole control messages, and has just
    // opened the descriptors in them, so nothing else owns those.
    unsafe {
        let mut header: libc::msghdr = std::mem::zeroed();
        (header.msg_iov, header.msg_iovlen) = ((&raw mut slice).cast(), 1);
        (header.msg_control, header.msg_controllen) = (space.as_mut_ptr().cast(), size_of_val(&space) as _);
        let length = nix::errno::Errno::result(libc::recvmsg(socket.as_raw_fd(), &raw mut header, 0))?;
        if let Some(control) = libc::CMSG_FIRSTHDR(&raw const header).as_ref()
            && (control.cmsg_level, control.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS)
        {
            let numbers = libc::CMSG_DATA(libc::CMSG_FIRSTHDR(&raw const header)).cast::<libc::c_int>();
            let size: u64 = control.cmsg_len as _;
            let count = size.saturating_sub(libc::CMSG_LEN(0).into()) as usize / size_of::<libc::c_int>();
            descriptors
                .extend((0..count).map(|index| OwnedFd::from_raw_fd(numbers.add(index).read_unaligned())));
        }
        Ok((length as usize, descriptors))
    }
}

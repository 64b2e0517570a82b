//! Options of listening sockets.

use std::io;

use socket2::Socket;

/// How many sockets the kernel can balance one address between.
pub const MAX_BALANCED: usize = if cfg!(target_os = "freebsd") { 256 } else { 65_535 };

/// Lets several sockets bind one address, each receiving a share of its traffic.
pub fn balance(socket: &Socket) -> io::Result<()> {
    #[cfg(target_os = "freebsd")]
    return socket.set_reuse_port_lb(true);
    #[cfg(not(target_os = "freebsd"))]
    return socket.set_reuse_port(true);
}

/// Holds a connection back until its first bytes arrive, so that one wake-up accepts and answers it.
/// The socket must be listening.
#[cfg(target_os = "linux")]
pub fn defer_accept(socket: &Socket) -> io::Result<()> {
    use std::os::fd::AsRawFd;

    // A silent connection is handed over after this long, and the worker's own timeouts take it from there.
    let seconds: libc::c_int = 1;
    let length = size_of_val(&seconds) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the pointer and length describe `seconds`.
    let status = unsafe {
        let value = (&raw const seconds).cast();
        libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT, value, length)
    };
    Ok(nix::errno::Errno::result(status).map(drop)?)
}

/// The `dataready` accept filter. It has no timeout: the oldest silent connection is dropped when the queue is full.
#[cfg(target_os = "freebsd")]
pub fn defer_accept(socket: &Socket) -> io::Result<()> {
    use std::os::fd::AsRawFd;

    use nix::errno::Errno;

    // SAFETY: it holds only characters.
    let mut filter: libc::accept_filter_arg = unsafe { std::mem::zeroed() };
    filter.af_name.iter_mut().zip(b"dataready").for_each(|(to, &from)| *to = from as libc::c_char);
    let length = size_of_val(&filter) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the pointer and length describe `filter`.
    let status = unsafe {
        let value = (&raw const filter).cast();
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_ACCEPTFILTER, value, length)
    };
    match Errno::result(status) {
        Err(Errno::ENOENT) => shared::log::debug!("no accept filter is used, since accf_data is not loaded"),
        outcome => _ = outcome?,
    }
    Ok(())
}

#[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
pub fn defer_accept(_: &Socket) -> io::Result<()> {
    Ok(())
}

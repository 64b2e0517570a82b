//! Tells systemd what state the service is in, by the protocol of sd_notify(3).

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use socket2::{Domain, SockAddr, Socket, Type};

pub enum State {
    Ready,
    Reloading,
    Stopping,
}

/// Does nothing unless the service manager asked to be told.
pub fn notify(state: State) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    if let Err(error) = send(state, &socket) {
        shared::log::warn!("cannot notify the service manager at {socket:?}: {error}");
    }
}

fn send(state: State, name: &OsStr) -> io::Result<()> {
    let message = match state {
        State::Ready => "READY=1".to_owned(),
        State::Stopping => "STOPPING=1".to_owned(),
        State::Reloading => {
            let now = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
            format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros())
        }
    };
    let address = match name.as_bytes() {
        [b'@', abstract_name @ ..] => SockAddr::unix(OsStr::from_bytes(&[&[0], abstract_name].concat()))?,
        _ => SockAddr::unix(name)?,
    };
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    socket.set_write_timeout(Some(Duration::from_secs(1)))?;
    socket.send_to(message.as_bytes(), &address).map(drop)
}

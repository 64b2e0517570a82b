//! A listener on a Unix socket, and the file that names it.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::sys::stat::{Mode, umask};
use nix::unistd::{AccessFlags, access};
use shared::cli::{Context, Result};
use socket2::{Domain, SockAddr, Socket, Type};

use super::BACKLOG;
use crate::child;

/// Dropping it in the supervisor removes the file.
pub struct UnixEndpoint {
    pub path: PathBuf,
    pub socket: Socket,
    /// Of the file, which a later server may have replaced by then.
    identity: Option<(u64, u64)>,
}

impl UnixEndpoint {
    pub fn bind(path: &Path) -> Result<Self> {
        Ok(Self::holding(
            path,
            listen(path).context(format_args!("cannot listen on unix:{}", path.display()))?,
        ))
    }

    /// For a socket that is already bound to `path`.
    pub fn holding(path: &Path, socket: Socket) -> Self {
        Self { path: path.to_owned(), socket, identity: identity(path) }
    }

    /// Finds what is wrong without binding or connecting.
    pub fn check(path: &Path) -> Result<()> {
        let check = || {
            SockAddr::unix(path)?;
            if fs::symlink_metadata(path).is_ok_and(|found| !found.file_type().is_socket()) {
                return Err(io::Error::other("a file that is not a socket is there; choose another path"));
            }
            Ok(access(&Path::new(".").join(path).with_file_name("."), AccessFlags::W_OK)?)
        };
        check().context(format_args!("cannot listen on unix:{}", path.display()))
    }
}

impl Drop for UnixEndpoint {
    fn drop(&mut self) {
        if child::is_supervisor() && identity(&self.path) == self.identity {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn listen(path: &Path) -> io::Result<Socket> {
    let address = SockAddr::unix(path)?;
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
        match open()?.connect(&address) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            _ => {
                return Err(io::Error::other(
                    "address in use; stop the server that has it, or choose another",
                ));
            }
        }
    }
    // The proxy runs as another user, so the folder decides who may connect. A `chmod` would follow a link.
    let (socket, mask) = (open()?, umask(Mode::S_IXUSR | Mode::S_IXGRP | Mode::S_IXOTH));
    let bound = socket.bind(&address);
    umask(mask);
    bound.and_then(|()| socket.listen(BACKLOG)).map(|()| socket)
}

fn open() -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true).map(|()| socket)
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::symlink_metadata(path).ok().map(|found: Metadata| (found.dev(), found.ino()))
}

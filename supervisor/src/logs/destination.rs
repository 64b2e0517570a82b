//! The places that a log can go to.

use std::env;
use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shared::cli::Error;
use shared::log;

const SYSLOG: &str = if cfg!(target_os = "freebsd") {
    "/var/run/log"
} else if cfg!(target_os = "macos") {
    "/var/run/syslog"
} else {
    "/dev/log"
};

pub enum Destination {
    File {
        file: File,
        /// Only a regular file has a name that is worth opening again.
        path: Option<PathBuf>,
        /// A write failed part of the way through a line.
        is_torn: bool,
    },
    /// Addressed anew for each message, so that the daemon may restart.
    Syslog { socket: UnixDatagram, path: PathBuf },
}

impl Destination {
    /// A dash is standard output.
    pub fn open(path: &Path) -> io::Result<Self> {
        if path == Path::new("-") {
            return Ok(Self::from_file(io::stdout().as_fd().try_clone_to_owned()?.into(), path));
        }
        // Opening a FIFO would otherwise wait for a reader.
        let opened =
            File::options().append(true).create(true).mode(0o640).custom_flags(libc::O_NONBLOCK).open(path);
        let file = opened.map_err(|error| match error.raw_os_error() {
            Some(libc::ENXIO) => io::Error::other("nothing is reading from it; start the reader first"),
            _ => error,
        })?;
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_APPEND))?;
        Ok(Self::from_file(file, path))
    }

    /// For a file that was opened as `path`.
    pub fn from_file(file: File, path: &Path) -> Self {
        let is_named = path != Path::new("-") && file.metadata().is_ok_and(|found| found.is_file());
        Self::File { file, path: is_named.then(|| path.to_owned()), is_torn: false }
    }

    pub fn syslog() -> io::Result<Self> {
        let path = PathBuf::from(env::var_os("KAWIPIKO_SYSLOG").unwrap_or(SYSLOG.into()));
        if let Err(error) = UnixDatagram::unbound()?.connect(&path) {
            let cause =
                Error::failure(format_args!("{error}; messages are lost until a daemon listens there"));
            log::warn!("--syslog: {}: {cause}", path.display());
        }
        Ok(Self::Syslog { socket: UnixDatagram::unbound()?, path })
    }

    /// The name under which a rotated file can be found afresh.
    pub fn rotating_path(&self) -> Option<&Path> {
        match self {
            Self::File { path, .. } => path.as_deref(),
            Self::Syslog { .. } => None,
        }
    }

    /// Whether that name now leads to another file, or to none.
    pub fn is_rotated(&self) -> bool {
        let Self::File { file, path: Some(path), .. } = self else { return false };
        let identity = |found: io::Result<Metadata>| found.ok().map(|file| (file.dev(), file.ino()));
        identity(fs::metadata(path)) != identity(file.metadata())
    }

    /// Writes whole lines, for as long as that takes. On failure, `lines` is left with what was not written.
    pub fn write(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        match self {
            Self::Syslog { socket, path } => socket.send_to(lines.trim_ascii_end(), path).map(drop),
            Self::File { file, is_torn, .. } => {
                if *is_torn {
                    write_some(file, b"\n")?;
                    *is_torn = false;
                }
                while !lines.is_empty() {
                    let (written, rest) = lines.split_at(write_some(file, lines)?);
                    (*is_torn, *lines) = (!written.ends_with(b"\n"), rest);
                }
                Ok(())
            }
        }
    }
}

fn write_some(mut file: &File, bytes: &[u8]) -> io::Result<usize> {
    loop {
        match file.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            // Whoever shares standard output with us may have made it non-blocking.
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                let _ = poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLOUT)], PollTimeout::NONE);
            }
            outcome => return outcome,
        }
    }
}

//! Replacing the program of this process, while some descriptors stay open.

use std::ffi::{CString, OsString};
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::{env, io};

use nix::errno::Errno;
use nix::unistd::execve;

/// Runs `program` with this one's arguments and environment, and with one variable set. It returns only if that
/// fails, and nothing has changed then.
pub fn replace_program(program: &Path, (name, value): (&str, &str), kept: &[RawFd]) -> io::Error {
    let attempt = || {
        let arguments = c_strings([program.into()].into_iter().chain(env::args_os().skip(1)))?;
        let variables =
            env::vars_os().filter(|(other, _)| other != name).chain([(name.into(), value.into())]);
        let variables = c_strings(variables.map(|(name, value)| [name, value].join("=".as_ref())))?;
        kept.iter().try_for_each(|&descriptor| set_flags(descriptor, 0))?;
        Ok(execve(&arguments[0], &arguments, &variables)?)
    };
    let Err(error) = attempt();
    kept.iter().for_each(|&descriptor| drop(set_flags(descriptor, libc::FD_CLOEXEC)));
    error
}

/// Takes ownership of a descriptor that [`replace_program`] kept open.
pub fn claim(descriptor: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointer, and fails for a number that is not open.
    let flags = Errno::result(unsafe { libc::fcntl(descriptor, libc::F_GETFD) })?;
    if flags & libc::FD_CLOEXEC != 0 || descriptor <= libc::STDERR_FILENO {
        return Err(Errno::EBADF.into());
    }
    set_flags(descriptor, libc::FD_CLOEXEC)?;
    // SAFETY: it is open, and has no other owner: all that this program opens or claims is close-on-exec.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

fn set_flags(descriptor: RawFd, flags: libc::c_int) -> io::Result<()> {
    // SAFETY: the call takes no pointer, and changes only what a later `exec` does.
    Ok(Errno::result(unsafe { libc::fcntl(descriptor, libc::F_SETFD, flags) }).map(drop)?)
}

fn c_strings(strings: impl Iterator<Item = OsString>) -> io::Result<Vec<CString>> {
    strings.map(|string| Ok(CString::new(string.into_vec())?)).collect()
}

//! Detaches from the terminal, but lets the command that was typed wait until the server is up or has failed.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::process;

use nix::sys::stat::{SFlag, fstat};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, dup2_stderr, dup2_stdin, dup2_stdout, setsid};
use shared::log;

use crate::os;

/// The daemon's pipe to the process that waits in the foreground.
pub struct Launcher(PipeWriter);

impl Launcher {
    /// Returns in the daemon alone. That keeps standard error until [`Self::release`], so it reports a failed
    /// start as it would in the foreground.
    pub fn detach() -> io::Result<Self> {
        let (mut reader, writer) = io::pipe()?;
        let ForkResult::Parent { child } = os::process::fork(&[])? else {
            setsid()?;
            return Ok(Self(writer));
        };
        drop(writer);
        if reader.read_exact(&mut [0]).is_ok() {
            process::exit(0);
        }
        match waitpid(child, None) {
            Ok(WaitStatus::Exited(_, code @ 1..)) => process::exit(code),
            _ => log::error!("the server was stopped before it was ready"),
        }
        process::exit(1)
    }

    /// Lets the foreground process exit with success.
    pub fn release(mut self) {
        if let Err(error) = leave_terminal() {
            log::warn!("cannot close the terminal: {error}");
        }
        // It may have been interrupted meanwhile, which is no reason to stop serving.
        let _ = self.0.write_all(&[0]);
    }
}

/// Points the standard streams at /dev/null, except those that were sent to a file.
pub fn leave_terminal() -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    if !is_file(io::stdout()) {
        dup2_stdout(&null)?;
    }
    if !is_file(io::stderr()) {
        dup2_stderr(&null)?;
    }
    Ok(())
}

fn is_file(stream: impl AsFd) -> bool {
    fstat(stream).is_ok_and(|stat| stat.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFREG.bits())
}

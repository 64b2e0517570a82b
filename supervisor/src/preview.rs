//! `kawipiko serve`: a server whose archive a child process packs into a temporary folder.
//!
//! Packing and watching need threads, which the supervisor must not have because it forks. The packing itself is
//! passed in, so that `kawipiko-server` links none of it.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::{fs, process, thread};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::ForkResult;
use shared::about::Build;
use shared::cli::{Arguments, Context, Error, Flag, Group, Program, Result};

use crate::options::{self, Archives, Content, Options};
use crate::os;
use crate::service::{daemon, signals};
use crate::upgrade::Upgrade;

const DEFAULT_PORT: u16 = 8080;

const FLAGS: Group = Group {
    title: "What to serve",
    flags: &[
        Flag::switch("watch", "pack again and reload when a file changes"),
        Flag::switch("live", "the same, and open pages reload themselves"),
    ],
};

pub const PROGRAM: Program = Program {
    name: "kawipiko serve",
    summary: "Serves the folder DIR (default .) on 127.0.0.1:8080, for browsers not to cache.",
    usage: &["[--watch | --live] [FLAGS] [DIR]"],
    operands: 1,
    groups: &{
        let mut groups = [FLAGS; options::GROUPS.len()];
        groups.copy_from_slice(options::GROUPS);
        groups[0] = FLAGS;
        groups
    },
    manual: &[include_str!("../../man/kawipiko.1"), include_str!("../../man/kawipiko-server.8")],
};

/// The child's side: where to pack, and how to hand the result to the server.
pub struct Packer {
    /// Its keys and all that it writes. A site that held its own log would be packed again for ever.
    pub server_files: Vec<PathBuf>,
    folder: PathBuf,
    line: UnixStream,
    is_daemon: bool,
    has_published: bool,
}

/// The server's side of a packer that is meant to go on watching.
pub(crate) struct Watcher(UnixStream);

/// Calls `pack` in a child process, and serves what it publishes in `folder`, which is then removed.
pub fn run(
    arguments: &Arguments,
    build: &'static Build,
    folder: &Path,
    pack: impl FnOnce(&mut Packer) -> Result<()>,
) -> Result<()> {
    let mut options =
        Options::parse(arguments, Content::Archives(Archives::watching(published(folder))), build)?;
    options.is_preview = true;
    if options.listen.is_empty() {
        options.listen.add_loopback(DEFAULT_PORT);
    }

    let (mut line, theirs) = UnixStream::pair().context("cannot start packing")?;
    if let ForkResult::Child = os::process::fork(&signals::HANDLED).context("cannot start packing")? {
        drop(line);
        let is_daemon = options.service.daemon;
        let keys = options.tls.iter().flat_map(|tls| &tls.files).map(|files| files.private.clone());
        let keys = keys.chain(options.acme.iter().map(|acme| acme.state.clone()));
        let server_files = keys.chain(options.written_files().map(|(_, path)| path.to_owned())).collect();
        Packer { server_files, folder: folder.to_owned(), line: theirs, is_daemon, has_published: false }
            .run(pack);
    }
    drop(theirs);

    let watcher = watches(arguments).then(|| line.try_clone().map(Watcher));
    let watcher = watcher.transpose().context("cannot start packing")?;
    let upgrade = Upgrade::impossible("a preview cannot be upgraded");
    let outcome = await_archive(&mut line).and_then(|()| crate::supervise(options, watcher, upgrade));
    // The packer takes this for the order to clean up, and closes its end by exiting.
    let _ = line.shutdown(Shutdown::Write).and_then(|()| io::copy(&mut line, &mut io::sink()));
    outcome
}

/// Whether the site is to be packed again after each change.
pub fn watches(arguments: &Arguments) -> bool {
    arguments.switch("watch") || arguments.switch("live")
}

impl Watcher {
    /// After its first report it sends nothing, so input is the end of the line. Under `--daemon` it is not the
    /// supervisor's child, and no signal would tell.
    pub fn has_ended(&self) -> bool {
        poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
    }
}

impl Packer {
    pub fn archive(&self) -> PathBuf {
        self.folder.join("packed.cdb")
    }

    /// Has the server take up the archive as it is now.
    pub fn publish(&mut self) -> Result<()> {
        let next = self.folder.join("next.cdb");
        let renamed =
            fs::hard_link(self.archive(), &next).and_then(|()| fs::rename(next, published(&self.folder)));
        renamed.context(self.folder.display())?;
        if !std::mem::replace(&mut self.has_published, true) {
            if self.is_daemon {
                daemon::leave_terminal().context("cannot close the terminal")?;
            }
            self.line.write_all(&[0]).context("the server has gone")?;
        }
        Ok(())
    }

    fn run(mut self, pack: impl FnOnce(&mut Self) -> Result<()>) -> ! {
        os::title::set("packer");
        let (line, folder) = (self.line.try_clone(), self.folder.clone());
        // The line ends however the server does, even by SIGKILL or in the middle of a pack.
        let janitor = thread::spawn(move || {
            let _ = line.and_then(|mut line| line.read_to_end(&mut Vec::new()));
            while fs::remove_dir_all(&folder)
                .is_err_and(|error| error.kind() == io::ErrorKind::DirectoryNotEmpty)
            {}
            process::exit(0)
        });
        if let Err(error) = pack(&mut self) {
            if self.has_published {
                shared::log::error!("{error}");
            } else {
                let _ = self.line.write_all(error.to_string().as_bytes());
            }
            let _ = self.line.shutdown(Shutdown::Write);
        }
        let _ = janitor.join();
        process::exit(1)
    }
}

fn published(folder: &Path) -> PathBuf {
    folder.join("site.cdb")
}

/// The packer sends a zero byte for success, or else its error.
fn await_archive(line: &mut UnixStream) -> Result<()> {
    let mut report = vec![0];
    line.read_exact(&mut report).map_err(|_| Error::failure("the process that packs the site has died"))?;
    if report == [0] {
        return Ok(());
    }
    let _ = line.read_to_end(&mut report);
    Err(Error::failure(String::from_utf8_lossy(&report)))
}

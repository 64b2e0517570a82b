//! `kawipiko serve`: a server whose archive a child process packs into a temporary folder.
//!
//! Packing and watching need threads, which the supervisor must not have because it forks. The packing itself is
//! passed in, so that `kawipiko-server` links none of it.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::{fs, process, thread};

use shared::about::Build;
use shared::cli::{Arguments, Context, Error, Flag, Group, Program, Result};

use crate::child::{Child, Forked};
use crate::main_loop::supervise;
use crate::options::{self, Archives, Content, Options};
use crate::os;
use crate::service::daemon;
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
    channel: UnixStream,
    is_daemon: bool,
    has_published: bool,
}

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

    let packer = match Child::fork().context("cannot start packing")? {
        Forked::Parent(packer) => packer,
        Forked::Child(channel) => {
            let is_daemon = options.service.daemon;
            let keys = options.tls.iter().flat_map(|tls| &tls.files).map(|files| files.private.clone());
            let keys = keys.chain(options.acme.iter().map(|acme| acme.state.clone()));
            let server_files = keys.chain(options.written_files().map(|(_, path)| path.to_owned())).collect();
            Packer { server_files, folder: folder.to_owned(), channel, is_daemon, has_published: false }
                .run(pack)
        }
    };
    let upgrade = Upgrade::impossible("a preview cannot be upgraded");
    let outcome = await_archive(&packer)
        .and_then(|()| supervise(options, upgrade, watches(arguments).then_some(&packer)));
    // The packer takes this for the order to clean up, and closes its end by exiting.
    packer.close();
    packer.await_input(&mut Vec::new(), usize::MAX);
    outcome
}

/// Whether the site is to be packed again after each change.
pub fn watches(arguments: &Arguments) -> bool {
    arguments.switch("watch") || arguments.switch("live")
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
            self.channel.write_all(&[0]).context("the server has gone")?;
        }
        Ok(())
    }

    fn run(mut self, pack: impl FnOnce(&mut Self) -> Result<()>) -> ! {
        os::title::set("packer");
        let (channel, folder) = (self.channel.try_clone(), self.folder.clone());
        // The channel ends however the server does, even by SIGKILL or in the middle of a pack.
        let janitor = thread::spawn(move || {
            let _ = channel.and_then(|mut channel| channel.read_to_end(&mut Vec::new()));
            while fs::remove_dir_all(&folder)
                .is_err_and(|error| error.kind() == io::ErrorKind::DirectoryNotEmpty)
            {}
            process::exit(0)
        });
        if let Err(error) = pack(&mut self) {
            if self.has_published {
                shared::log::error!("{error}");
            } else {
                let _ = self.channel.write_all(error.to_string().as_bytes());
            }
            let _ = self.channel.shutdown(Shutdown::Write);
        }
        let _ = janitor.join();
        process::exit(1)
    }
}

fn published(folder: &Path) -> PathBuf {
    folder.join("site.cdb")
}

/// The packer sends a zero byte for success, or else its error.
fn await_archive(packer: &Child) -> Result<()> {
    let mut report = Vec::new();
    packer.await_input(&mut report, 1);
    match report[..] {
        [0] => return Ok(()),
        [] => return Err(Error::failure("the process that packs the site has died")),
        _ => packer.await_input(&mut report, usize::MAX),
    }
    Err(Error::failure(String::from_utf8_lossy(&report)))
}

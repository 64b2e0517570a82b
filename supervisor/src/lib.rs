//! The supervisor: it binds the sockets, loads the archives, forks the workers, and obeys signals.
//!
//! It has one thread, and never reads a request.

mod acme;
mod listen;
mod load;
mod logs;
mod main_loop;
mod options;
mod os;
pub mod preview;
mod reload;
mod resources;
mod service;
mod telemetry;
mod upgrade;
mod workers;

use shared::about::Build;
use shared::cli::{Arguments, Error, Program, Result};
use shared::log;

use main_loop::Supervisor;
use options::{Content, Options};
use preview::Watcher;
use upgrade::Upgrade;
use workers::confinement::Confinement;

pub const PROGRAM: Program = Program {
    name: "kawipiko-server",
    summary: "Serves a site that kawipiko-archiver has packed, over HTTP/1.1, HTTP/2 and HTTP/3.\n\
              HUP reloads; USR1 reopens logs; USR2 upgrades; TERM and QUIT drain, then stop; INT stops at once.",
    usage: &["--archive FILE --bind ADDR [FLAGS]", "--dummy --bind ADDR [FLAGS]"],
    operands: 0,
    groups: options::GROUPS,
    manual: &[include_str!("../../man/kawipiko-server.8")],
};

/// Runs the server until it is stopped. It forks, so the calling process must have no other thread.
pub fn run(arguments: Arguments, build: &'static Build) -> Result<()> {
    let options = Options::parse(&arguments, Content::parse(&arguments)?, build)?;
    if options.listen.is_empty() {
        return Err(Error::usage(
            "--bind, --bind-tls or --bind-quic is required, as in --bind 127.0.0.1:8080",
        ));
    }
    supervise(options, None, Upgrade::new())
}

fn supervise(options: Options, watcher: Option<Watcher>, upgrade: Upgrade) -> Result<()> {
    if let Err(error) = os::process::raise_descriptor_limit() {
        log::warn!("cannot raise the limit on descriptors: {error}");
    }
    os::restrict_name_lookups();
    let confinement = Confinement::prepare(&options)?;
    if options.service.check {
        return load::check::run(&options).and_then(|()| upgrade::trial::consent());
    }
    match upgrade::inheritance()? {
        Some(inheritance) => Supervisor::take_over(options, confinement, upgrade, inheritance)?.run(),
        None => Supervisor::start(options, confinement, upgrade, watcher)?.run(),
    }
}

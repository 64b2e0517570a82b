//! The supervisor: it binds the sockets, loads the archives, forks the workers, and obeys signals.
//!
//! It has one thread, and never reads a request.

mod acme;
mod check;
mod child;
mod confinement;
mod file_version;
mod handover;
mod listen;
mod load;
mod logs;
mod main_loop;
mod options;
mod os;
mod outbox;
pub mod preview;
mod probe;
mod reload;
mod resources;
mod service;
mod sites;
mod telemetry;
mod upgrade;
mod workers;

use shared::about::Build;
use shared::cli::{Arguments, Error, Result};

pub use self::options::PROGRAM;
use self::options::{Content, Options};
pub use self::probe::probe;
use self::upgrade::Upgrade;

/// Runs the server until it is stopped. It forks, so the calling process must have no other thread.
pub fn run(arguments: Arguments, build: &'static Build) -> Result<()> {
    let options = Options::parse(&arguments, Content::parse(&arguments)?, build)?;
    if options.listen.is_empty() {
        return Err(Error::usage(
            "--bind, --bind-tls or --bind-quic is required, as in --bind 127.0.0.1:8080",
        ));
    }
    main_loop::supervise(options, Upgrade::new(), None)
}

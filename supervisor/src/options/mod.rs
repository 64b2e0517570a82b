//! The server's command line, parsed once into types. Each file holds a group of flags and what they become.

mod answers;
mod content;
mod listen;
mod service;
mod tls;
mod workers;

use shared::cli::{Arguments, Group, Result};
use shared::log::{self, Level};

pub use answers::Answers;
pub use content::{Archives, Content};
pub use listen::Listen;
pub use service::Service;
pub use tls::Tls;
pub use workers::Workers;

/// Every flag. Those that name the content come first, because `kawipiko serve` leaves them out.
pub const GROUPS: &[Group] =
    &[content::FLAGS, listen::FLAGS, tls::FLAGS, answers::FLAGS, workers::FLAGS, service::FLAGS];

pub struct Options {
    pub content: Content,
    pub listen: Listen,
    pub tls: Option<Tls>,
    pub answers: Answers,
    pub workers: Workers,
    pub service: Service,
}

impl Options {
    pub fn parse(arguments: &Arguments, content: Content) -> Result<Self> {
        log::set_level(match (arguments.switch("debug"), arguments.switch("quiet")) {
            (true, _) => Level::Debug,
            (false, true) => Level::Error,
            (false, false) => Level::Info,
        });
        let listen = Listen::parse(arguments)?;
        Ok(Self {
            content,
            tls: Tls::parse(arguments, &listen)?,
            listen,
            answers: Answers::parse(arguments)?,
            workers: Workers::parse(arguments)?,
            service: Service::parse(arguments),
        })
    }
}

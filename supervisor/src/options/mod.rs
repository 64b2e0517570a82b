//! The server's command line, parsed once into types. Each file holds a group of flags and what they become.

pub mod alt_svc;
mod answers;
mod content;
mod listen;
mod reporting;
mod service;
mod tls;
mod workers;

use shared::about::Build;
use shared::cli::{Arguments, Group, Result};
use shared::log::{self, Level};

pub use answers::Answers;
pub use content::{Archives, Content};
pub use listen::Listen;
pub use reporting::Reporting;
pub use service::Service;
pub use tls::Tls;
pub use workers::Workers;

/// Every flag. Those that name the content come first, because `kawipiko serve` leaves them out.
pub const GROUPS: &[Group] = &[
    content::FLAGS,
    listen::FLAGS,
    tls::FLAGS,
    answers::FLAGS,
    workers::FLAGS,
    service::FLAGS,
    reporting::FLAGS,
];

pub struct Options {
    pub content: Content,
    pub listen: Listen,
    pub tls: Option<Tls>,
    pub answers: Answers,
    pub workers: Workers,
    pub service: Service,
    pub reporting: Reporting,
    pub build: &'static Build,
}

impl Options {
    pub fn parse(arguments: &Arguments, content: Content, build: &'static Build) -> Result<Self> {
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
            reporting: Reporting::parse(arguments)?,
            build,
        })
    }
}

//! The server's command line, parsed once into types. Each file holds a group of flags and what they become.

mod acme;
pub mod alt_svc;
mod answers;
mod congestion;
mod content;
mod listen;
mod proxy;
mod reporting;
mod service;
mod tls;
mod workers;

use std::path::Path;

use shared::about::Build;
use shared::cli::{Arguments, Error, Group, Program, Result};
use shared::log::{self, Level};

pub use acme::{Acme, parse_name};
pub use answers::Answers;
pub use congestion::Congestion;
pub use content::{Archives, Content};
pub use listen::Listen;
pub use proxy::Proxy;
pub use reporting::Reporting;
pub use service::Service;
pub use tls::Tls;
pub use workers::Workers;

use crate::file_version::FileVersion;

pub const PROGRAM: Program = Program {
    name: "kawipiko-server",
    summary: "Serves a site that kawipiko-archiver has packed, over HTTP/1.1, HTTP/2 and HTTP/3.\n\
              HUP reloads; USR1 reopens logs; USR2 upgrades; TERM and QUIT drain, then stop; INT stops at once.",
    usage: &[
        "--archive FILE --bind ADDR [FLAGS]",
        "--sites DIR --bind ADDR [FLAGS]",
        "--dummy --bind ADDR [FLAGS]",
    ],
    operands: 0,
    groups: GROUPS,
    manual: &[include_str!("../../../man/kawipiko-server.8")],
};

/// Every flag. Those that name the content come first, because `kawipiko serve` leaves them out.
pub const GROUPS: &[Group] = &[
    content::FLAGS,
    listen::FLAGS,
    acme::FLAGS,
    tls::FLAGS,
    answers::FLAGS,
    proxy::FLAGS,
    workers::FLAGS,
    service::FLAGS,
    reporting::FLAGS,
];

pub struct Options {
    pub content: Content,
    pub listen: Listen,
    pub congestion: Congestion,
    pub acme: Option<Acme>,
    pub tls: Option<Tls>,
    pub answers: Answers,
    pub proxy: Proxy,
    pub workers: Workers,
    pub service: Service,
    pub reporting: Reporting,
    pub build: &'static Build,
    /// It is `kawipiko serve`, for one person at a desk.
    pub is_preview: bool,
}

impl Options {
    pub fn parse(arguments: &Arguments, content: Content, build: &'static Build) -> Result<Self> {
        log::set_level(match (arguments.switch("debug"), arguments.switch("quiet")) {
            (true, _) => Level::Debug,
            (false, true) => Level::Error,
            (false, false) => Level::Info,
        });
        let (mut listen, mut answers) = (Listen::parse(arguments)?, Answers::parse(arguments)?);
        let has_folder = content.archives().is_some_and(|archives| archives.folder.is_some());
        let (acme, workers) = (Acme::parse(arguments, has_folder)?, Workers::parse(arguments)?);
        if let Some(acme) = &acme {
            if listen.is_empty() {
                // FreeBSD's sandbox forbids what QUIC needs.
                listen.add_standard_ports(!(cfg!(target_os = "freebsd") && workers.sandbox));
                answers.redirect_https = arguments.explicit_switch("redirect-https").unwrap_or(true);
            }
            if !listen.needs_tls() {
                let flag = if acme.names.is_empty() { "acme" } else { "domain" };
                return Err(Error::usage(format_args!(
                    "--{flag} needs --bind-tls, or else no bind flag at all"
                )));
            }
            if content.archives().is_none() {
                return Err(Error::usage("--domain needs an archive, since --dummy answers no challenge"));
            }
        }
        Ok(Self {
            content,
            tls: Tls::parse(arguments, &listen, acme.is_some())?,
            acme,
            proxy: Proxy::parse(arguments, &listen)?,
            congestion: Congestion::parse(arguments, &listen)?,
            listen,
            answers,
            workers,
            service: Service::parse(arguments),
            reporting: Reporting::parse(arguments)?,
            build,
            is_preview: false,
        })
    }

    /// Those of the certificate files, whose replacement `--archive-watch` takes for a reason to reload.
    pub fn watched_versions(&self) -> Vec<Option<FileVersion>> {
        let keys =
            self.tls.iter().flat_map(|tls| &tls.files).flat_map(|files| [&*files.public, &files.private]);
        keys.map(FileVersion::of).collect()
    }

    /// The files that the server writes, each with its flag.
    pub fn written_files(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        let Reporting { log_file, access_log, cpu_profile, memory_profile, .. } = &self.reporting;
        let logs =
            [("log-file", log_file.as_ref()), ("access-log", access_log.as_ref().map(|(path, _)| path))];
        let logs = logs.map(|(flag, path)| (flag, path.filter(|path| path.as_os_str() != "-")));
        let others = [
            ("pidfile", self.service.pidfile.as_ref()),
            ("profile-cpu", cpu_profile.as_ref()),
            ("profile-mem", memory_profile.as_ref()),
        ];
        logs.into_iter().chain(others).filter_map(|(flag, path)| Some((flag, path?.as_path())))
    }
}

//! How to run under an init system.

use std::path::PathBuf;

use shared::cli::{Arguments, Flag, Group};

pub const FLAGS: Group = Group {
    title: "Running as a service",
    flags: &[
        Flag::switch("check", "check flags, archives and certificates, then exit").short("n"),
        Flag::switch("daemon", "detach once the workers are serving"),
        Flag::value("pidfile", "FILE", "write and lock a file with the supervisor's process ID"),
        Flag::switch("quiet", "log errors only"),
        Flag::switch("debug", "log everything"),
    ],
};

pub struct Service {
    pub check: bool,
    pub daemon: bool,
    pub pidfile: Option<PathBuf>,
}

impl Service {
    pub fn parse(arguments: &Arguments) -> Self {
        Self {
            check: arguments.switch("check"),
            daemon: arguments.switch("daemon"),
            pidfile: arguments.path("pidfile"),
        }
    }
}

//! What the server tells its operator, and where.

use std::path::PathBuf;

use shared::cli::{Arguments, Error, Flag, Group, Result};
use worker::logs::AccessFormat;

pub const FLAGS: Group = Group {
    title: "Logs and profiles",
    flags: &[
        Flag::value("log-file", "FILE", "log to this file instead of standard error"),
        Flag::switch("syslog", "log to syslog instead of standard error"),
        Flag::value("access-log", "FILE|-", "log each request to this file, or to standard output"),
        Flag::value("access-log-format", "FORMAT", "combined (the default), vhost or json"),
        Flag::switch("report", "log totals over all workers every few seconds"),
        Flag::value("profile-cpu", "FILE", "write a pprof profile of each worker when it exits (Linux)"),
        Flag::value("profile-mem", "FILE", "write a report on each worker's memory when it exits"),
    ],
};

pub struct Reporting {
    pub log_file: Option<PathBuf>,
    pub syslog: bool,
    pub access_log: Option<(PathBuf, AccessFormat)>,
    /// Whether each line of the combined format starts with the host.
    pub logs_hosts: bool,
    pub report: bool,
    pub cpu_profile: Option<PathBuf>,
    pub memory_profile: Option<PathBuf>,
}

impl Reporting {
    pub fn parse(arguments: &Arguments) -> Result<Self> {
        let access_log =
            match (arguments.path("access-log"), arguments.value("access-log-format", parse_format)?) {
                (None, Some(_)) => return Err(Error::usage("--access-log-format needs --access-log")),
                (path, format) => path.map(|path| (path, format.unwrap_or(AccessFormat::Combined))),
            };
        let (cpu_profile, memory_profile) = (arguments.path("profile-cpu"), arguments.path("profile-mem"));
        if cpu_profile.is_some() && !cfg!(all(target_os = "linux", not(target_arch = "arm"))) {
            return Err(Error::usage("--profile-cpu works on Linux only, and not on 32-bit ARM"));
        }
        if cpu_profile.is_some() && cpu_profile == memory_profile {
            return Err(Error::usage("--profile-cpu and --profile-mem need different files"));
        }
        Ok(Self {
            log_file: arguments.path("log-file"),
            syslog: arguments.switch("syslog"),
            access_log,
            logs_hosts: arguments.value("access-log-format", |name| Ok::<_, &str>(name == "vhost"))?
                == Some(true),
            report: arguments.switch("report"),
            cpu_profile,
            memory_profile,
        })
    }
}

fn parse_format(name: &str) -> Result<AccessFormat, &'static str> {
    match name {
        "combined" | "vhost" => Ok(AccessFormat::Combined),
        "json" => Ok(AccessFormat::Json),
        _ => Err("expected combined, vhost or json"),
    }
}

//! What to serve: archives, or a fixed answer.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use shared::archive::Residence;
use shared::cli::{Arguments, Error, Flag, Group, Result};
use shared::sites::parse_host;
use worker::Dummy;

pub const FLAGS: Group = Group {
    title: "What to serve",
    flags: &[
        Flag::value("archive", "FILE", "the archive, made by kawipiko-archiver"),
        Flag::value("host-archive", "HOST=FILE", "the archive for one host or for *.example.com; repeatable"),
        Flag::value("sites", "DIR", "serve each NAME.cdb in DIR as the host NAME, and follow every change"),
        Flag::switch("archive-mmap", "map the archive (the default)"),
        Flag::switch("archive-inmem", "copy the archive to memory, once for all workers"),
        Flag::switch("archive-preload", "read the archive into the page cache first"),
        Flag::switch("archive-watch", "take up an archive or a certificate when it is replaced"),
        Flag::switch("index-paths", "build a table of paths in memory"),
        Flag::switch("index-data-meta", "no effect: a path leads straight to its headers"),
        Flag::switch("index-data-content", "no effect: a path leads straight to its body"),
        Flag::switch("index-all", "all three of the above"),
        Flag::switch("dummy", "no archive: always answer \"hello world!\""),
        Flag::switch("dummy-empty", "no archive: always answer with an empty body"),
    ],
};

pub enum Content {
    Archives(Archives),
    Dummy { body: Dummy, watch: bool },
}

/// At least one archive or a folder of them, and how to hold them all.
#[derive(Clone)]
pub struct Archives {
    /// For every host that has none of its own.
    pub default: Option<PathBuf>,
    /// Each name is in lower case, and may start with `*.`.
    pub hosts: Vec<(String, PathBuf)>,
    pub folder: Option<PathBuf>,
    pub residence: Residence,
    pub preload: bool,
    pub index: bool,
    pub watch: bool,
}

impl Content {
    pub fn parse(arguments: &Arguments) -> Result<Self> {
        let dummy = match (arguments.switch("dummy-empty"), arguments.switch("dummy")) {
            (true, _) => Some(Dummy::Empty),
            (false, true) => Some(Dummy::Hello),
            (false, false) => None,
        };
        let archives = Archives::parse(arguments)?;
        match (dummy, archives.default.is_none() && archives.hosts.is_empty() && archives.folder.is_none()) {
            (None, true) => Err(Error::missing("archive")),
            (None, _) => Ok(Self::Archives(archives)),
            (Some(body), true) => Ok(Self::Dummy { body, watch: archives.watch }),
            (Some(_), _) => {
                Err(Error::usage("--dummy and --dummy-empty serve no archive; give one or the other"))
            }
        }
    }

    pub fn archives(&self) -> Option<&Archives> {
        match self {
            Self::Archives(archives) => Some(archives),
            Self::Dummy { .. } => None,
        }
    }

    pub fn is_watched(&self) -> bool {
        let (Self::Archives(Archives { watch, .. }) | Self::Dummy { watch, .. }) = self;
        *watch
    }
}

impl Archives {
    /// One mapped archive for every host, reloaded whenever it is replaced.
    pub fn watching(path: PathBuf) -> Self {
        let residence = Residence::Mapped;
        Self {
            default: Some(path),
            hosts: Vec::new(),
            folder: None,
            residence,
            preload: false,
            index: false,
            watch: true,
        }
    }

    fn parse(arguments: &Arguments) -> Result<Self> {
        let residence = match (arguments.switch("archive-mmap"), arguments.switch("archive-inmem")) {
            (true, true) => {
                return Err(Error::usage("--archive-mmap and --archive-inmem exclude each other"));
            }
            (false, true) => Residence::Memory,
            (_, false) => Residence::Mapped,
        };
        let folder = arguments.path("sites");
        if folder.is_some() && arguments.switch("hosts-disable") {
            return Err(Error::usage("--sites can never apply with --hosts-disable"));
        }
        Ok(Self {
            folder,
            default: arguments.path("archive"),
            hosts: parse_hosts(arguments)?,
            residence,
            preload: arguments.switch("archive-preload"),
            index: arguments.switch("index-paths") || arguments.switch("index-all"),
            watch: arguments.switch("archive-watch"),
        })
    }
}

fn parse_hosts(arguments: &Arguments) -> Result<Vec<(String, PathBuf)>> {
    let mut hosts: Vec<(String, PathBuf)> = Vec::new();
    for (flag, value) in arguments.each(&["host-archive"]) {
        let refuse = |cause| Error::usage(format_args!("--{flag} '{}': {cause}", value.display()));
        let (host, path) = split_host(value).map_err(refuse)?;
        if hosts.iter().any(|(known, _)| *known == host) {
            return Err(refuse("that host already has an archive"));
        }
        if arguments.switch("hosts-disable") {
            return Err(refuse("it can never apply with --hosts-disable"));
        }
        hosts.push((host, path));
    }
    Ok(hosts)
}

fn split_host(value: &OsStr) -> Result<(String, PathBuf), &'static str> {
    let mut parts = value.as_bytes().splitn(2, |&byte| byte == b'=');
    let (Some(host), Some(path @ [_, ..])) = (parts.next(), parts.next()) else {
        return Err("expected HOST=FILE");
    };
    let host = parse_host(host)
        .ok_or("expected a host such as example.com or *.example.com, in ASCII and without a port")?;
    Ok((host, OsStr::from_bytes(path).into()))
}

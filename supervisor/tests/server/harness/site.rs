//! A site folder and its archive, in a temporary folder.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::{Server, all_in_one, finish, server_program};

/// The time of [`Site::serve_as_packed`], in seconds since 1970.
pub const PACKED_AT: &str = "1700000000";

pub struct Site {
    folder: TempDir,
    archiver_flags: Vec<String>,
}

impl Site {
    pub fn with(files: impl IntoIterator<Item = (impl AsRef<Path>, impl AsRef<[u8]>)>) -> Self {
        let site = Self { folder: TempDir::new().unwrap(), archiver_flags: Vec::new() };
        fs::create_dir(site.sources()).unwrap();
        files.into_iter().for_each(|(name, content)| site.write(name, content));
        site
    }

    pub fn packed_with<'a>(self, flags: impl IntoIterator<Item = &'a str>) -> Self {
        Self { archiver_flags: flags.into_iter().map(String::from).collect(), ..self }
    }

    /// Packs the site and serves it. It listens for plain HTTP on loopback, besides whatever `flags` bind.
    #[track_caller]
    pub fn serve<'a>(self, flags: impl IntoIterator<Item = &'a str>) -> Server {
        self.serve_by(server_program().args(flags))
    }

    /// Like [`Self::serve`], for a command that needs more than flags.
    #[track_caller]
    pub fn serve_by(self, command: &mut Command) -> Server {
        Server::start(command.args(["--archive", &self.pack(), "--bind", "127.0.0.1:0"])).owning(self)
    }

    /// Serves what `kawipiko pack` makes of it with these `flags`.
    #[track_caller]
    pub fn serve_as_packed(self, flags: &[&str]) -> Server {
        let mut command = all_in_one();
        command.env("XDG_CACHE_HOME", self.path("cache")).args(["pack", &self.sources(), &self.archive()]);
        finish(command.env("SOURCE_DATE_EPOCH", PACKED_AT).args(flags)).succeeds();
        Server::start(server_program().args(["--archive", &self.archive(), "--bind", "127.0.0.1:0"]))
            .owning(self)
    }

    /// Replaces the archive by rename, and gives its path.
    #[track_caller]
    pub fn pack(&self) -> String {
        let paths = ["--sources", &self.sources(), "--archive", &self.archive()];
        finish(all_in_one().arg("archiver").args(paths).args(&self.archiver_flags)).succeeds();
        self.archive()
    }

    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = Path::new(&self.sources()).join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn sources(&self) -> String {
        self.path("sources")
    }

    pub fn archive(&self) -> String {
        self.path("site.cdb")
    }

    /// A place outside the sources, for a log, a key or the like.
    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).into_os_string().into_string().unwrap()
    }
}

/// Bytes that do not compress, and in which a misplaced piece shows.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

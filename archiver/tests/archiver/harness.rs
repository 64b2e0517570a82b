//! A scratch folder that holds a site, and the archiver run inside it.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use shared::archive::{Action, Archive, Encoding, Entry, Residence};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_kawipiko-archiver");
pub const PATHS: [&str; 4] = ["--sources", "site", "--archive", "site.cdb"];

/// Holds `site/`, and after a run `site.cdb`.
pub struct Project(tempfile::TempDir);

/// An archive, and what the run that made it logged.
pub struct Packed {
    pub archive: Archive,
    pub bytes: Vec<u8>,
    pub log: String,
}

impl Project {
    pub fn with<C: AsRef<[u8]>>(files: impl IntoIterator<Item = (impl AsRef<Path>, C)>) -> Self {
        let project = Self(tempfile::tempdir().unwrap());
        fs::create_dir(project.path("site")).unwrap();
        files.into_iter().for_each(|(name, content)| project.write(name, content));
        project
    }

    /// A site in which each file holds its own name.
    pub fn of(names: &[&str]) -> Self {
        Self::with(names.iter().map(|name| (name, name)))
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path("site").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// The names in the project's own folder, sorted.
    pub fn names(&self) -> Vec<String> {
        let names = fs::read_dir(&self.0).unwrap().map(|entry| entry.unwrap().file_name());
        let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn command(&self, flags: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.current_dir(&self.0).args(PATHS).args(flags.split_whitespace());
        command
    }

    /// Like [`command`](Self::command), under the shell's `ulimit LIMIT`.
    pub fn limited(&self, limit: &str, flags: &str) -> Command {
        let mut command = Command::new("sh");
        command.current_dir(&self.0).args(["-c", &format!("ulimit {limit} && exec \"$0\" \"$@\""), PROGRAM]);
        command.args(PATHS).args(flags.split_whitespace());
        command
    }

    #[track_caller]
    pub fn pack(&self, flags: &str) -> Packed {
        let log = expect_exit(self.command(flags).output().unwrap(), 0);
        let path = self.path("site.cdb");
        let archive = Archive::open(&path, Residence::Memory).unwrap();
        assert_eq!(archive.verify(), [""; 0]);
        Packed { archive, bytes: fs::read(path).unwrap(), log }
    }

    /// The log of a run that must exit with `code`.
    #[track_caller]
    pub fn fail(&self, flags: &str, code: i32) -> String {
        expect_exit(self.command(flags).output().unwrap(), code)
    }
}

impl Packed {
    /// The paths that have a file, sorted, with spaces between.
    pub fn files(&self) -> String {
        let entries = self.archive.entries().map(Result::unwrap);
        let files = entries.filter(|(_, entry)| matches!(entry, Entry::File(_)));
        let mut paths: Vec<_> = files.map(|(path, _)| String::from_utf8_lossy(path)).collect();
        paths.sort();
        paths.join(" ")
    }

    #[track_caller]
    pub fn bodies(&self, path: impl AsRef<[u8]>) -> Vec<(Encoding, &[u8])> {
        let Action::Serve { variants, .. } = self.action(path.as_ref()) else { panic!("no body") };
        variants.iter().map(|it| (it.encoding, self.archive.body(it.body).unwrap())).collect()
    }

    #[track_caller]
    pub fn encodings(&self, path: &str) -> Vec<Encoding> {
        self.bodies(path).into_iter().map(|(encoding, _)| encoding).collect()
    }

    /// The content at `path`, on which all its encodings must agree.
    #[track_caller]
    pub fn text(&self, path: impl AsRef<[u8]>) -> String {
        let mut texts: Vec<_> =
            self.bodies(path).into_iter().map(|(encoding, body)| expand(encoding, body)).collect();
        texts.dedup();
        assert_eq!(texts.len(), 1);
        texts.remove(0)
    }

    #[track_caller]
    pub fn header(&self, path: &str, name: &str) -> Option<String> {
        self.archive
            .headers(self.action(path.as_bytes()).headers())
            .unwrap()
            .decode()
            .get(name)
            .map(Into::into)
    }

    #[track_caller]
    fn action(&self, path: &[u8]) -> Action<'_> {
        let entry = self.archive.entry(path).unwrap();
        entry.and_then(|it| it.action().cloned()).unwrap_or_else(|| panic!("no {}", path.escape_ascii()))
    }
}

#[track_caller]
pub fn expect_exit(output: Output, code: i32) -> String {
    let log = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(code), "{log}");
    log
}

#[track_caller]
pub fn assert_logged(log: &str, parts: &[&str]) {
    for part in parts {
        assert!(log.contains(part), "no {part:?} in:\n{log}");
    }
}

/// About `size` bytes of text that compresses well.
pub fn prose(seed: u64, size: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..size / 20).map(|_| format!("<li>entry {:04}</li>\n", random.u32(..50))).collect()
}

fn expand(encoding: Encoding, mut body: &[u8]) -> String {
    let mut text = String::new();
    match encoding {
        Encoding::Gzip => flate2::read::GzDecoder::new(body).read_to_string(&mut text),
        Encoding::Brotli => brotli::Decompressor::new(body, 4096).read_to_string(&mut text),
        _ => body.read_to_string(&mut text),
    }
    .unwrap();
    text
}

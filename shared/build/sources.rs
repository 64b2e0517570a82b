//! The source files of a build, as `md5sum` lines and as an archive.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;
use md5::{Digest, Md5};

use super::Result;

/// Contents by path from the top of the workspace.
pub struct Sources(BTreeMap<String, Vec<u8>>);

impl Sources {
    /// Reads the files, and tells cargo to run the build script again when one changes, comes or goes.
    pub fn read(root: &Path, crates: &[&str], manual: &[&str]) -> Result<Self> {
        let common = ["Cargo.toml", "Cargo.lock"].iter().chain(manual).map(|path| path.to_string());
        let parts = |name| ["Cargo.toml", "build.rs", "build", "src"].map(|part| format!("{name}/{part}"));
        let mut sources = Self(BTreeMap::new());
        for path in common.chain(crates.iter().flat_map(parts)).filter(|path| root.join(path).exists()) {
            println!("cargo::rerun-if-changed=../{path}");
            sources.add(root, path)?;
        }
        Ok(sources)
    }

    pub fn checksums(&self) -> String {
        self.0.iter().map(|(path, content)| format!("{}  {path}\n", md5(content))).collect()
    }

    /// The portable ASCII format of POSIX, which cpio and pax read on every system. Times and owners are zero.
    pub fn cpio(&self) -> Result<Vec<u8>> {
        let files = self.0.iter().map(|(path, content)| (path.as_str(), 0o100644, content.as_slice()));
        let mut archive = Vec::new();
        for ((path, mode, content), inode) in files.chain([("TRAILER!!!", 0, &[][..])]).zip(1..) {
            let (device, user, group, links, special, time) = (0, 0, 0, 1, 0, 0);
            for field in [0o070707, device, inode, mode, user, group, links, special] {
                write!(archive, "{field:06o}")?;
            }
            write!(archive, "{time:011o}{:06o}{:011o}{path}\0", path.len() + 1, content.len())?;
            archive.extend(content);
        }
        archive.resize(archive.len().next_multiple_of(512), 0);
        let mut encoder = GzEncoder::new(Vec::new(), Compression::new(4));
        encoder.write_all(&archive)?;
        Ok(encoder.finish()?)
    }

    fn add(&mut self, root: &Path, path: String) -> Result<()> {
        let place = root.join(&path);
        if !place.is_dir() {
            self.0.insert(path, fs::read(place)?);
            return Ok(());
        }
        for entry in fs::read_dir(place)? {
            if let Some(name) = entry?.file_name().to_str().filter(|name| !is_litter(name)) {
                self.add(root, format!("{path}/{name}"))?;
            }
        }
        Ok(())
    }
}

pub fn md5(content: &[u8]) -> String {
    format!("{:x}", Md5::digest(content))
}

/// What editors and patch(1) leave behind, which must not be published.
fn is_litter(name: &str) -> bool {
    name.starts_with(['.', '#']) || ["~", ".orig", ".rej", ".bak"].iter().any(|end| name.ends_with(end))
}

//! The names and digests of a site's sources. It is sent and stored like any other content.
//!
//! Each record ends with a zero byte. The first is [`HEADER`], then may come `DIGEST SIZE` for a `netlify.toml`. Each
//! folder has its path, with a slash at each end, and then `DIGEST SIZE NAME` for each file. All are sorted.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use shared::archive::Digest;

use crate::body::digests::hex;
use crate::sources::stamp::Stamp;
use crate::sources::walk::{self, Inventory, MAX_DEPTH, Stored};

const HEADER: &[u8] = b"kawipiko-sources 1";

/// These bound the memory and the disk that one deploy can take of a host. The last is for the whole paths.
const MAX_ENTRIES: usize = 1_000_000;
const MAX_CONTENT: u64 = 100 << 30;
const MAX_NAMES: usize = 128 << 20;

/// No manifest within those limits is larger.
pub(crate) const MAX_SIZE: u64 = 256 << 20;

/// Some content, by its SHA-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Blob {
    pub digest: Digest,
    pub size: u64,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Manifest {
    pub config: Option<Blob>,
    pub folders: Vec<Folder>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Folder {
    pub path: Vec<u8>,
    pub files: Vec<(Box<[u8]>, Blob)>,
}

impl Manifest {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut put = |parts: &[&[u8]]| bytes.extend(parts.iter().copied().flatten().chain(b"\0"));
        put(&[HEADER]);
        self.config.inspect(|blob| put(&[blob.to_string().as_bytes()]));
        for folder in &self.folders {
            put(&[&folder.path]);
            folder.files.iter().for_each(|(name, blob)| put(&[format!("{blob} ").as_bytes(), name]));
        }
        bytes
    }

    /// Accepts only what a walk of a folder could have found, within the limits.
    pub fn decode(bytes: &[u8]) -> Result<Self, &'static str> {
        const MALFORMED: &str = "the list of files is malformed";
        let mut records = bytes.strip_suffix(b"\0").ok_or(MALFORMED)?.split(|&byte| byte == 0);
        records.next().filter(|&first| first == HEADER).ok_or(MALFORMED)?;
        let (mut manifest, mut names) = (Self::default(), 0);
        for (count, record) in records.enumerate() {
            manifest.add(record).ok_or(MALFORMED)?;
            let folder = manifest.folders.last();
            names += folder.map_or(0, |it| it.path.len() + it.files.last().map_or(0, |file| file.0.len()));
            if count > MAX_ENTRIES || names > MAX_NAMES {
                return Err("a deploy takes at most a million files and folders, and 128 MiB of paths");
            }
        }
        manifest.folders.first().ok_or(MALFORMED)?;
        match manifest.entries().fold(0, |sum, (.., blob)| blob.size.saturating_add(sum)) {
            ..=MAX_CONTENT => Ok(manifest),
            _ => Err("a deploy takes at most 100 GiB"),
        }
    }

    /// The folder's path, the name and the content of each file. The `netlify.toml` is first, and in no folder.
    pub fn entries(&self) -> impl Iterator<Item = (&[u8], &[u8], Blob)> {
        let files = self
            .folders
            .iter()
            .flat_map(|folder| folder.files.iter().map(|(name, blob)| (&folder.path[..], &name[..], *blob)));
        self.config.map(|blob| (&b""[..], &b"netlify.toml"[..], blob)).into_iter().chain(files)
    }

    pub fn find(&self, folder: &[u8], name: &[u8]) -> Option<Blob> {
        let files = &self.folders[self.position(folder)?].files;
        Some(files[files.binary_search_by(|(known, _)| known[..].cmp(name)).ok()?].1)
    }

    /// As a walk would give it, for content that lies where `locate` says.
    pub fn inventory(&self, locate: impl Fn(&Blob) -> PathBuf) -> Inventory {
        let file = |(name, blob): &(Box<[u8]>, Blob)| walk::File {
            name: name.clone(),
            stamp: Stamp { size: blob.size, ..Stamp::default() },
            stored: Some(Stored { location: locate(blob), digest: blob.digest }.into()),
        };
        let folder = |folder: &Folder| walk::Folder {
            path: folder.path.clone(),
            location: OsStr::from_bytes(&folder.path[1..]).into(),
            files: folder.files.iter().map(file).collect(),
            subfolders: Vec::new(),
        };
        let mut folders: Vec<_> = self.folders.iter().map(folder).collect();
        for (parent, name) in self.folders.iter().filter_map(|folder| self.parent(&folder.path)) {
            folders[parent].subfolders.push(name.into());
        }
        folders.iter_mut().for_each(|folder| folder.subfolders.sort_unstable());
        Inventory { folders }
    }

    fn add(&mut self, record: &[u8]) -> Option<()> {
        match (record.starts_with(b"/"), self.folders.last_mut()) {
            (true, None) if record == b"/" => {
                self.folders.push(Folder { path: record.into(), files: Vec::new() })
            }
            (true, Some(last)) if *last.path < *record => {
                let (parent, name) = self.parent(record)?;
                let is_free = is_name(name) && self.find(&self.folders[parent].path, name).is_none();
                (is_free && record.iter().filter(|&&byte| byte == b'/').count() <= MAX_DEPTH + 1)
                    .then_some(())?;
                self.folders.push(Folder { path: record.into(), files: Vec::new() });
            }
            (false, None) if self.config.is_none() => self.config = Some(Blob::parse(record)?),
            (false, Some(Folder { files, .. })) => {
                let name = record.splitn(3, |&byte| byte == b' ').nth(2).filter(|name| is_name(name))?;
                files.last().is_none_or(|(last, _)| **last < *name).then_some(())?;
                files.push((name.into(), Blob::parse(&record[..record.len() - name.len() - 1])?));
            }
            _ => return None,
        }
        Some(())
    }

    /// The place of the folder that holds the one at `path`, and the name within it.
    fn parent<'p>(&self, path: &'p [u8]) -> Option<(usize, &'p [u8])> {
        let stem = path.strip_suffix(b"/")?;
        let (parent, name) = stem.split_at(stem.iter().rposition(|&byte| byte == b'/')? + 1);
        Some((self.position(parent)?, name))
    }

    fn position(&self, path: &[u8]) -> Option<usize> {
        self.folders.binary_search_by(|folder| folder.path[..].cmp(path)).ok()
    }
}

/// macOS allows 255 characters, of up to three bytes.
fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && name.len() <= 3 * 255
}

impl Blob {
    pub fn of(mut content: impl Read) -> io::Result<Self> {
        let mut hasher = Sha256::new();
        let size = io::copy(&mut content, &mut hasher)?;
        Ok(Self { digest: hasher.finalize().into(), size })
    }

    pub fn file_name(&self) -> String {
        hex(&self.digest)
    }

    fn parse(text: &[u8]) -> Option<Self> {
        let (hex, size) = str::from_utf8(text).ok()?.split_once(' ').filter(|(hex, _)| hex.len() == 64)?;
        let (mut digest, mut digits) = ([0; 32], hex.chars().map(|digit| digit.to_digit(16)));
        for byte in &mut digest {
            *byte = (digits.next()?? << 4 | digits.next()??) as u8;
        }
        Some(Self { digest, size: size.parse().ok()? })
    }
}

impl Display for Blob {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} {}", self.file_name(), self.size)
    }
}

impl From<Blob> for String {
    fn from(blob: Blob) -> Self {
        blob.to_string()
    }
}

impl TryFrom<String> for Blob {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(text.as_bytes()).ok_or("expected a digest and a size")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(records: &[&str]) -> Result<Manifest, &'static str> {
        let records = records.iter().map(|record| record.replace('#', &"a".repeat(64)) + "\0");
        Manifest::decode(&[HEADER, b"\0", records.collect::<String>().as_bytes()].concat())
    }

    #[test]
    fn what_no_folder_can_hold_is_refused() {
        assert!(decode(&["# 1", "/", "# 1 a b", "/a-b/", "/a/", "/a/b/", "# 0 c"]).is_ok());
        for records in [
            &[][..],
            &["/a/"],
            &["/", "/../"],
            &["/", "//"],
            &["/", "/a"],
            &["/", "/a/b/"],
            &["/", "/b/", "/a/"],
            &["/", "# 1 .."],
            &["/", "# 1 a/b"],
            &["/", "# 1 a", "# 1 a"],
            &["/", "# 1 a", "/a/"],
            &["/", "../../x 1 a"],
            &["/", "# 18446744073709551615 a", "# 2 b"],
            &["# 1", "# 1", "/"],
        ] {
            assert!(decode(records).is_err(), "{records:?}");
        }
    }

    #[test]
    fn whatever_is_accepted_reads_back_and_gives_an_inventory_that_finds_it() {
        let pieces =
            ["/", "/a/", "/a-b/", "/a/b/", "/b/", "# 1 a", "# 2 b", "# 3 c d", "# 4", "# x a", "", "é 1 a"];
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..5_000 {
            let rest = (0..random.usize(..5)).map(|_| pieces[random.usize(..pieces.len())]);
            let Ok(manifest) = decode(&["/"].into_iter().chain(rest).collect::<Vec<_>>()) else { continue };
            assert_eq!(Manifest::decode(&manifest.encode()).as_ref(), Ok(&manifest));
            let inventory = manifest.inventory(|blob| blob.file_name().into());
            for (folder, name, blob) in manifest.entries() {
                assert_eq!(inventory.file(&[folder, name].concat()).unwrap().file.stamp.size, blob.size);
            }
            assert_eq!(
                inventory.folders.iter().flat_map(|it| &it.subfolders).count(),
                manifest.folders.len() - 1
            );
            accepted += 1;
        }
        assert!(accepted > 1_000);
    }
}

//! What changes when a file is written to or replaced.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A write changes a file's time when it begins, so the bytes may go on changing for this long.
pub const LONGEST_WRITE: Duration = Duration::from_secs(10);

/// The numbers of the device and of the inode.
pub type Identity = (u64, u64);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct FileVersion {
    pub identity: Identity,
    pub length: u64,
    pub modified: (i64, i64),
}

/// A version, with the time that no writer can set back.
#[derive(Clone, Copy, PartialEq)]
pub struct FileState {
    pub version: FileVersion,
    pub changed: (i64, i64),
    links: u64,
}

impl FileState {
    /// Whether it is another file, or may have been written to. A link that comes or goes changes the time too.
    pub fn differs_from(&self, before: &Self) -> bool {
        self.version != before.version || self.changed != before.changed && self.links == before.links
    }
}

impl From<Metadata> for FileState {
    fn from(metadata: Metadata) -> Self {
        let (changed, links) = ((metadata.ctime(), metadata.ctime_nsec()), metadata.nlink());
        Self { version: metadata.into(), changed, links }
    }
}

impl FileVersion {
    /// Gives nothing for a pipe or a device, whose times change when it is read.
    pub fn of(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().filter(Metadata::is_file).map(Self::from)
    }
}

impl From<Metadata> for FileVersion {
    fn from(metadata: Metadata) -> Self {
        Self {
            identity: (metadata.dev(), metadata.ino()),
            length: metadata.len(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
        }
    }
}

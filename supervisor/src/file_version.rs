//! What changes when a file is written to or replaced.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A write changes a file's time when it begins, so the bytes may go on changing for this long.
pub const LONGEST_WRITE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct FileVersion {
    identity: (u64, u64),
    pub length: u64,
    modified: (i64, i64),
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

//! What the file system says of a file: enough to tell, without reading it, that it has not changed.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use nix::sys::statvfs::{FsFlags, fstatvfs};

/// Kernels date files by a clock that ticks every 1 to 10 ms. This is well clear of that.
const FINE_TICK: Duration = Duration::from_millis(50);

/// Some file systems keep whole seconds, and FAT even ones.
const COARSE_TICK: Duration = Duration::from_secs(3);

const CHANGED: &str = "changed while being packed; pack again once the site is built";

const NANOSECONDS: i64 = 1_000_000_000;

/// Which file this is, whatever its names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct FileId {
    pub device: u64,
    pub inode: u64,
}

/// One state of a file. Times are nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Stamp {
    pub id: FileId,
    pub size: u64,
    pub modified: i64,
    /// Unlike `modified`, this is set by the kernel alone, so a build tool cannot fix it.
    pub changed: i64,
}

impl FileId {
    pub fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Self {
        let join = |seconds: i64, fraction| seconds.wrapping_mul(NANOSECONDS).wrapping_add(fraction);
        Self {
            id: FileId::of(metadata),
            size: metadata.len(),
            modified: join(metadata.mtime(), metadata.mtime_nsec()),
            changed: join(metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    /// Fails unless `file`, now that it has been read, still has this stamp.
    pub fn check(&self, file: &File) -> io::Result<()> {
        if Self::of(&file.metadata()?) == *self { Ok(()) } else { Err(io::Error::other(CHANGED)) }
    }

    /// Whether `file`, which was read after `moment`, is sure to have another stamp if its content changes.
    pub fn is_reliable_for(&self, file: &File, moment: SystemTime) -> bool {
        // An image such as squashfs has made-up times, and another may be mounted in its place.
        let is_image = || fstatvfs(file).map_or(true, |system| system.flags().contains(FsFlags::ST_RDONLY));
        self.is_settled_at(moment) && !(self.is_coarse() && is_image())
    }

    /// A second write within the same tick of the clock would leave the stamp as it is.
    fn is_settled_at(&self, moment: SystemTime) -> bool {
        let Ok(changed) = u64::try_from(self.changed) else { return false };
        let tick = if self.is_coarse() { COARSE_TICK } else { FINE_TICK };
        SystemTime::UNIX_EPOCH + Duration::from_nanos(changed) + tick < moment
    }

    fn is_coarse(&self) -> bool {
        self.changed % NANOSECONDS == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stamp_from_an_earlier_tick_is_settled() {
        let moment = SystemTime::UNIX_EPOCH + Duration::from_secs(100);
        let settled = |changed| {
            let id = FileId { device: 1, inode: 1 };
            Stamp { id, size: 0, modified: 0, changed }.is_settled_at(moment)
        };
        assert!(settled(99_900_000_000));
        assert!(!settled(99_995_000_000), "within one tick");
        assert!(!settled(200_000_000_001), "in the future");
        assert!(settled(96 * NANOSECONDS) && !settled(98 * NANOSECONDS), "whole seconds");
    }
}

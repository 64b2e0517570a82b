//! What the file system says of a file: enough to tell, without reading it, that it has not changed.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

/// Kernels date files by a clock that ticks every 1 to 10 ms. This is well clear of that.
const CLOCK_TICK: Duration = Duration::from_millis(50);

const NANOSECONDS: i64 = 1_000_000_000;

/// Which file this is, whatever its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub device: u64,
    pub inode: u64,
}

/// One state of a file. Times are nanoseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Stamp {
    pub identity: Identity,
    pub size: u64,
    pub modified: i64,
    /// Unlike `modified`, this is set by the kernel alone, so a build tool cannot fix it.
    pub changed: i64,
}

impl Identity {
    pub fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Self {
        let join = |seconds: i64, fraction| seconds.wrapping_mul(NANOSECONDS).wrapping_add(fraction);
        Self {
            identity: Identity::of(metadata),
            size: metadata.len(),
            modified: join(metadata.mtime(), metadata.mtime_nsec()),
            changed: join(metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    /// Whether any write after `moment` is sure to give the file another stamp.
    ///
    /// One within the same clock tick would not. Nor can whole seconds be trusted: they come from
    /// a coarse file system, or from an image such as squashfs whose times were made up.
    pub fn is_settled_at(&self, moment: SystemTime) -> bool {
        let Ok(changed) = u64::try_from(self.changed) else { return false };
        self.changed % NANOSECONDS != 0
            && SystemTime::UNIX_EPOCH + Duration::from_nanos(changed) + CLOCK_TICK < moment
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_precise_stamp_from_an_earlier_tick_is_settled() {
        let moment = SystemTime::UNIX_EPOCH + Duration::from_secs(100);
        let settled = |changed| {
            let identity = Identity { device: 1, inode: 1 };
            Stamp { identity, size: 0, modified: 0, changed }.is_settled_at(moment)
        };
        assert!(settled(99_900_000_000));
        assert!(!settled(99_995_000_000), "within one tick");
        assert!(!settled(200_000_000_001), "in the future");
        assert!(!settled(5 * NANOSECONDS), "whole seconds");
    }
}

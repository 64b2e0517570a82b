//! Memory that the supervisor and its workers share, and that an upgrade hands to the next program.

#![allow(unsafe_code)]

use std::fs::File;
use std::num::NonZeroUsize;
use std::{io, slice};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, mmap_anonymous};
use nix::sys::resource::{Resource, getrlimit};

use crate::Counters;
use crate::telemetry::metrics::ServerCounters;
use crate::transport::quic::Claim;
use crate::transport::tls::{Challenges, SessionSlot, TicketKeys};

/// A type that can live in shared memory.
///
/// # Safety
///
/// It is `repr(C)` and consists of atomic integers alone, so that any bytes are a valid value.
pub(crate) unsafe trait Shared: Sync {
    /// Names what its bytes mean. Two releases share a region only if this and its size are the same, so a change
    /// to the order or the meaning of the fields needs a new name.
    const LAYOUT: &str;
}

// SAFETY: it is `repr(C)`, and every field is an atomic integer or an array of them.
unsafe impl Shared for Counters {
    const LAYOUT: &str = "thread-counters-1";
}

// SAFETY: as above.
unsafe impl Shared for ServerCounters {
    const LAYOUT: &str = "server-counters-1";
}

// SAFETY: as above.
unsafe impl Shared for TicketKeys {
    const LAYOUT: &str = "ticket-keys-1";
}

// SAFETY: as above, by way of another such struct.
unsafe impl Shared for Challenges {
    const LAYOUT: &str = "acme-challenges-1";
}

// SAFETY: as above.
unsafe impl Shared for SessionSlot {
    const LAYOUT: &str = "quic-sessions-1";
}

// SAFETY: it is `repr(C)`, and one atomic integer.
unsafe impl Shared for Claim {
    const LAYOUT: &str = "quic-claims-1";
}

/// The files behind the shared regions. Dropping it closes them and leaves the regions mapped.
#[derive(Default)]
pub struct SharedMemory {
    mapped: Vec<(String, File)>,
    /// What the program before an upgrade had mapped, and this one has not yet.
    inherited: Vec<(String, File)>,
}

/// Where a region's contents come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Zeroed,
    Inherited,
}

impl SharedMemory {
    /// Starts from what [`regions`](Self::regions) gave in the program before an upgrade.
    pub fn inherit(regions: Vec<(String, File)>) -> Self {
        Self { mapped: Vec::new(), inherited: regions }
    }

    /// Each region's label and file.
    pub fn regions(&self) -> &[(String, File)] {
        &self.mapped
    }

    /// Closes the inherited regions that this program has no use for, and gives their labels.
    pub fn discard_unused(&mut self) -> impl Iterator<Item = String> {
        self.inherited.drain(..).map(|(label, _)| label)
    }

    /// Maps `count` values for good, shared with every process that is forked from now on.
    pub(crate) fn map<T: Shared>(&mut self, count: usize) -> io::Result<(&'static [T], Origin)> {
        const { assert!(align_of::<T>() <= 4096) };
        let size = NonZeroUsize::new(size_of::<T>().saturating_mul(count)).unwrap_or(NonZeroUsize::MIN);
        let (label, length) =
            (format!("{} ({count} of {} bytes)", T::LAYOUT, size_of::<T>()), size.get() as u64);
        let fits = |(known, file): &mut (String, File)| {
            *known == label && file.metadata().is_ok_and(|file| file.len() >= length)
        };
        let (file, origin) = match self.inherited.extract_if(.., fits).next() {
            Some((_, file)) => (Ok(file), Origin::Inherited),
            None => (memory_file(length), Origin::Zeroed),
        };

        let (protection, flags) = (ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED);
        // SAFETY: the kernel chooses the address, so the mapping replaces nothing.
        let start = unsafe {
            match &file {
                Ok(file) => mmap(None, size, protection, flags, file, 0),
                // This serves as well until an upgrade, which then starts the region afresh.
                Err(_) => mmap_anonymous(None, size, protection, flags),
            }
        }?;
        self.mapped.extend(file.map(|file| (label, file)));
        // SAFETY: the mapping is large enough, aligned to a page, and never unmapped, and any bytes are a `T`.
        Ok((unsafe { slice::from_raw_parts(start.cast().as_ptr(), count) }, origin))
    }
}

/// Makes a file of `length` zeros that has no name, and that lives in memory where the system allows.
pub fn memory_file(length: u64) -> io::Result<File> {
    // Growing a file beyond this limit would raise a fatal signal.
    if i128::from(getrlimit(Resource::RLIMIT_FSIZE)?.0) < i128::from(length) {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let file = unnamed_file()?;
    file.set_len(length)?;
    Ok(file)
}

#[cfg(any(target_os = "linux", target_os = "freebsd"))]
fn unnamed_file() -> io::Result<File> {
    use nix::sys::memfd::{MFdFlags, memfd_create};
    Ok(memfd_create("kawipiko", MFdFlags::MFD_CLOEXEC)?.into())
}

/// `shm_open` is no better: OpenBSD's makes a file in /tmp too, and what macOS's makes cannot be read or written.
#[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
fn unnamed_file() -> io::Result<File> {
    tempfile::tempfile()
}

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use super::*;

    impl SharedMemory {
        /// What the next program starts from in an upgrade.
        pub(crate) fn successor(&self) -> Self {
            let copy = |(label, file): &(String, File)| (label.clone(), file.try_clone().unwrap());
            Self::inherit(self.regions().iter().map(copy).collect())
        }
    }

    #[test]
    fn a_region_is_inherited_only_with_the_same_layout_and_size() {
        let mut old = SharedMemory::default();
        let (written, _) = old.map::<Counters>(2).unwrap();
        let mut new = old.successor();
        let (larger, _) = new.map::<Counters>(3).unwrap();
        assert!(new.map::<TicketKeys>(2).unwrap().1 == Origin::Zeroed);
        let (same, _) = new.map::<Counters>(2).unwrap();

        written[1].body_bytes.add(7);
        assert_eq!((same[1].body_bytes.get(), larger[1].body_bytes.get()), (7, 0));
        assert_eq!((new.discard_unused().count(), old.successor().discard_unused().count()), (0, 1));
    }

    /// Workers of an earlier release write these while a later supervisor reads them.
    #[test]
    fn the_counters_lie_where_their_layout_says() {
        let offsets = [
            offset_of!(Counters, responses),
            offset_of!(Counters, body_bytes),
            offset_of!(Counters, connections_opened),
            offset_of!(Counters, connections_closed),
            offset_of!(Counters, connections_shed),
            offset_of!(Counters, beats),
        ];
        assert_eq!((Counters::LAYOUT, offsets), ("thread-counters-1", [24, 56, 64, 72, 80, 88]));
    }
}

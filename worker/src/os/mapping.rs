//! Memory that the supervisor and its workers share, and that an upgrade hands to the next program.

#![allow(unsafe_code)]

use std::fs::File;
use std::num::NonZeroUsize;
use std::{io, slice};

use nix::sys::mman::{MapFlags, ProtFlags, mmap, mmap_anonymous};
use nix::sys::resource::{Resource, getrlimit};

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

/// The files behind the shared regions. Dropping it closes them and leaves the regions mapped.
#[derive(Default)]
pub struct SharedMemory {
    mapped: Vec<(String, File)>,
    /// What the program before an upgrade had mapped, and this one has not yet.
    inherited: Vec<(String, File)>,
}

/// What a region holds when it is mapped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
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
    pub(crate) fn map<T: Shared>(&mut self, count: usize) -> io::Result<(&'static [T], Contents)> {
        const { assert!(align_of::<T>() <= 4096) };
        let size = NonZeroUsize::new(size_of::<T>().saturating_mul(count)).unwrap_or(NonZeroUsize::MIN);
        let (label, length) =
            (format!("{} ({count} of {} bytes)", T::LAYOUT, size_of::<T>()), size.get() as u64);
        let fits = |(known, file): &mut (String, File)| {
            *known == label && file.metadata().is_ok_and(|file| file.len() >= length)
        };
        let (file, contents) = match self.inherited.extract_if(.., fits).next() {
            Some((_, file)) => (Ok(file), Contents::Inherited),
            None => (memory_file(length), Contents::Zeroed),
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
        Ok((unsafe { slice::from_raw_parts(start.cast().as_ptr(), count) }, contents))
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
    use super::*;

    impl SharedMemory {
        /// What the next program starts from in an upgrade.
        pub(crate) fn successor(&self) -> Self {
            let copy = |(label, file): &(String, File)| (label.clone(), file.try_clone().unwrap());
            Self::inherit(self.regions().iter().map(copy).collect())
        }
    }
}

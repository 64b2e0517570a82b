//! System calls that the standard library lacks, and what differs between systems.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::sync::{Mutex, PoisonError};

use libc::c_int;
use nix::sys::resource::{Resource, getrlimit};
use rustix::buffer::spare_capacity;
use rustix::fs::FlockOperation;
use rustix::io::retry_on_intr;

pub(crate) use system::{create_unnamed, link_unnamed, start_write_back};

/// An exclusive `flock` on a file, held until dropped.
pub(crate) struct Lock<'a>(&'a File);

impl<'a> Lock<'a> {
    pub fn exclusive(file: &'a File) -> io::Result<Self> {
        flock(file, FlockOperation::LockExclusive).map(|()| Self(file))
    }

    /// Maps the locked file. The mapping must not outlive the lock.
    pub fn with_mapping<T>(&self, read: impl FnOnce(&[u8]) -> T) -> io::Result<T> {
        // SAFETY: every archiver takes the lock before it changes the file, and the mapping ends with this call.
        let mapping = unsafe { memmap2::Mmap::map(self.0) }?;
        Ok(read(&mapping))
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        // Unlocking an open file does not fail, and closing it would unlock it too.
        let _ = flock(self.0, FlockOperation::Unlock);
    }
}

/// Shares a `flock` between threads. It belongs to the open file, so the first takes it and the last lets go.
#[derive(Default)]
pub(crate) struct Readers(Mutex<usize>);

impl Readers {
    pub fn with_lock<T>(&self, file: &File, read: impl FnOnce() -> T) -> io::Result<T> {
        let count = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut readers = count();
        if *readers == 0 {
            flock(file, FlockOperation::LockShared)?;
        }
        *readers += 1;
        drop(readers);

        let result = read();

        let mut readers = count();
        *readers -= 1;
        if *readers == 0 {
            flock(file, FlockOperation::Unlock)?;
        }
        Ok(result)
    }
}

/// Exactly `length` bytes. Unlike `read_exact_at`, it needs no buffer that has been filled with zeros.
pub(crate) fn read_at(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let next = offset + bytes.len() as u64;
        if retry_on_intr(|| rustix::io::pread(file, spare_capacity(&mut bytes), next))? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    bytes.truncate(length);
    Ok(bytes)
}

/// A part of a file, mapped so that the kernel can copy it to another. We must not read it ourselves: if the file
/// has shrunk, a system call fails with `EFAULT`, but our own read would raise `SIGBUS`.
pub(crate) struct Mapped(memmap2::Mmap);

impl Mapped {
    pub fn new(file: &File, offset: u64, length: u64) -> io::Result<Self> {
        let length =
            isize::try_from(length).map_err(|_| io::Error::other("too large for a 32-bit program to map"))?;
        // SAFETY: the bytes are only passed to `write`, which assumes nothing of them.
        let mapping = unsafe { memmap2::MmapOptions::new().offset(offset).len(length as usize).map(file) }?;
        // Only a hint.
        let _ = mapping.advise(memmap2::Advice::Sequential);
        Ok(Self(mapping))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Stops the pages that have been used from counting as our memory. They stay in the page cache.
    pub fn release(&self) {
        // SAFETY: the mapping is shared and read-only, so a page that is needed again comes back as it was.
        let _ = unsafe { self.0.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) };
    }
}

/// Whether our parent told us to ignore `signal`, as `nohup` does.
pub(crate) fn is_ignored(signal: c_int) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with a null new action the call only fills in the old one.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

/// The bytes of memory that this process may allocate.
pub(crate) fn data_limit() -> u64 {
    let soft =
        getrlimit(Resource::RLIMIT_DATA).ok().and_then(|(soft, _)| u64::try_from(i128::from(soft)).ok());
    soft.unwrap_or(u64::MAX)
}

/// Gives the pages of free holes in the heap back to the system, where the allocator would keep them.
pub(crate) fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: the call takes no pointer, and locks each arena as it goes.
    unsafe {
        libc::malloc_trim(0)
    };
}

fn flock(file: &File, operation: FlockOperation) -> io::Result<()> {
    Ok(retry_on_intr(|| rustix::fs::flock(file, operation))?)
}

#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::OpenOptionsExt;
    use std::path::{Path, PathBuf};

    use nix::fcntl::{AT_FDCWD, AtFlags};

    /// Creates a file in `folder` that vanishes with the process, however that ends, unless it is linked.
    pub fn create_unnamed(folder: &Path) -> Option<File> {
        let file = File::options().read(true).write(true).custom_flags(libc::O_TMPFILE).open(folder).ok()?;
        // Without /proc, as in a bare chroot, it could never be linked.
        proc_link(&file).exists().then_some(file)
    }

    pub fn link_unnamed(file: &File, path: &Path) -> io::Result<()> {
        Ok(nix::unistd::linkat(AT_FDCWD, &proc_link(file), AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)?)
    }

    /// Starts sending a range to the disk, without waiting. The final sync reports any error.
    pub fn start_write_back(file: &File, offset: u64, length: u64) {
        // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
        unsafe {
            libc::sync_file_range(file.as_raw_fd(), offset as _, length as _, libc::SYNC_FILE_RANGE_WRITE)
        };
    }

    fn proc_link(file: &File) -> PathBuf {
        format!("/proc/self/fd/{}", file.as_raw_fd()).into()
    }
}

/// The BSDs have no unnamed files, and write full clusters back unasked.
#[cfg(not(target_os = "linux"))]
mod system {
    use std::fs::File;
    use std::io;
    use std::path::Path;

    pub fn create_unnamed(_folder: &Path) -> Option<File> {
        None
    }

    pub fn link_unnamed(_file: &File, _path: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn start_write_back(_file: &File, _offset: u64, _length: u64) {}
}

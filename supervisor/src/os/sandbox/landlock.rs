//! Confines a process to reading in one folder, which seccomp cannot do, since it cannot see a path.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr;

use nix::errno::Errno;

// From <linux/landlock.h>, version 1.
const CREATE_RULESET_VERSION: u32 = 1;
const RULE_PATH_BENEATH: u32 = 1;
const ACCESS_READ_FILE: u64 = 1 << 2;
const ACCESS_ALL: u64 = (1 << 13) - 1;

#[repr(C, packed)]
struct PathBeneath {
    allowed_access: u64,
    parent_fd: i32,
}

pub fn is_available() -> bool {
    // SAFETY: with this flag the call reads nothing, and returns a version.
    unsafe {
        libc::syscall(libc::SYS_landlock_create_ruleset, ptr::null::<u64>(), 0usize, CREATE_RULESET_VERSION)
            > 0
    }
}

/// Binds this thread, and those that it starts later.
pub fn allow_only_reading(folder: BorrowedFd) -> io::Result<()> {
    nix::sys::prctl::set_no_new_privs()?;
    let handled = ACCESS_ALL;
    let rule = PathBeneath { allowed_access: ACCESS_READ_FILE, parent_fd: folder.as_raw_fd() };
    // SAFETY: each pointer leads to the structure that the call expects, and the first call returns a new
    // descriptor that nothing else owns.
    unsafe {
        let ruleset =
            libc::syscall(libc::SYS_landlock_create_ruleset, &raw const handled, size_of::<u64>(), 0);
        let ruleset = OwnedFd::from_raw_fd(Errno::result(ruleset)? as i32);
        let ruleset = ruleset.as_raw_fd();
        Errno::result(libc::syscall(
            libc::SYS_landlock_add_rule,
            ruleset,
            RULE_PATH_BENEATH,
            &raw const rule,
            0,
        ))?;
        Errno::result(libc::syscall(libc::SYS_landlock_restrict_self, ruleset, 0))?;
    }
    Ok(())
}

//! Forking, and the attributes of a process.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, rlim_t, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, signal};
use nix::unistd::ForkResult;

/// Forks a child that ignores `ignored` from its first instruction, so that it never runs the parent's
/// handlers for them. The calling process must have no other thread.
pub fn fork(ignored: &[Signal]) -> io::Result<ForkResult> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    // SAFETY: the supervisor starts no thread, so the child inherits no lock that is held.
    let side = unsafe { nix::unistd::fork() };
    if let Ok(ForkResult::Child) = side {
        for &ignored in ignored {
            // SAFETY: no handler is installed. The call fails only for signals that cannot be caught.
            let _ = unsafe { signal(ignored, SigHandler::SigIgn) };
        }
    }
    let _ = mask.thread_set_mask();
    Ok(side?)
}

/// Takes a lock that lasts until every copy of the descriptor is closed. False if someone else holds it.
pub fn try_lock(file: &File) -> io::Result<bool> {
    // SAFETY: the descriptor is open, and the call takes no pointer.
    match Errno::result(unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) }) {
        Ok(_) => Ok(true),
        Err(Errno::EWOULDBLOCK) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

/// Raises the soft limit on descriptors as far as the system allows.
pub fn raise_descriptor_limit() -> io::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

/// Limits the descriptors of this process for good.
pub fn limit_descriptors(count: u64) -> io::Result<()> {
    limit(Resource::RLIMIT_NOFILE, count)
}

/// Limits the memory of this process for good, leaving out the `mapped` bytes of its archives.
#[cfg(not(target_os = "freebsd"))]
pub fn limit_memory(bytes: u64, _mapped: u64) -> io::Result<()> {
    limit(Resource::RLIMIT_DATA, bytes)
}

/// FreeBSD's data limit covers `brk` alone, which its allocator does not use.
#[cfg(target_os = "freebsd")]
pub fn limit_memory(bytes: u64, mapped: u64) -> io::Result<()> {
    limit(Resource::RLIMIT_VMEM, bytes.saturating_add(mapped))
}

fn limit(resource: Resource, value: u64) -> io::Result<()> {
    let value = rlim_t::try_from(value).unwrap_or(rlim_t::MAX);
    Ok(setrlimit(resource, value, value)?)
}

/// Has the kernel kill this process when its parent dies, even if it is hung or stopped by then.
/// A change of user cancels this.
#[cfg(target_os = "linux")]
pub fn die_with_parent() -> io::Result<()> {
    Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)
}

#[cfg(target_os = "freebsd")]
pub fn die_with_parent() -> io::Result<()> {
    let mut signal = libc::SIGKILL;
    // SAFETY: PROC_PDEATHSIG_CTL reads one `int`, and process 0 is the caller.
    let status = unsafe { libc::procctl(libc::P_PID, 0, libc::PROC_PDEATHSIG_CTL, (&raw mut signal).cast()) };
    Ok(Errno::result(status).map(drop)?)
}

#[cfg(not(any(target_os = "linux", target_os = "freebsd")))]
pub fn die_with_parent() -> io::Result<()> {
    Ok(())
}

/// Shows this process in `ps` as `kawipiko: ROLE`, so that tools which match the command line find the
/// supervisor alone. The process must not read its arguments afterwards.
#[cfg(target_os = "linux")]
pub fn set_title(role: &str) {
    let name = format!("kawipiko-{}", role.split(' ').next().unwrap_or(role));
    if let Ok(name) = std::ffi::CString::new(name) {
        let _ = nix::sys::prctl::set_name(&name);
    }

    // Linux has no call for this: `ps` reads the memory in which the arguments arrived.
    let Some((start, length)) = argument_area() else { return };
    let mut title = format!("kawipiko: {role}").into_bytes();
    title.truncate(length.saturating_sub(1));
    title.resize(length, 0);
    // SAFETY: the kernel says that these `length` bytes of our stack hold the arguments. No reference to them
    // exists, since the standard library copies them on demand, and the last one stays a NUL.
    unsafe { std::ptr::with_exposed_provenance_mut::<u8>(start).copy_from(title.as_ptr(), length) };
}

/// The address and length of the arguments: fields 48 and 49 in proc_pid_stat(5).
#[cfg(target_os = "linux")]
fn argument_area() -> Option<(usize, usize)> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    let (_, from_third_field) = stat.rsplit_once(") ")?;
    let mut bounds = from_third_field.split(' ').skip(48 - 3).map(|field| field.parse::<usize>().ok());
    let (start, end) = (bounds.next()??, bounds.next()??);
    (0 < start && start < end).then(|| (start, end - start))
}

#[cfg(not(target_os = "linux"))]
pub fn set_title(role: &str) {
    if let Ok(role) = std::ffi::CString::new(role) {
        // SAFETY: the format takes one C string, and is given one.
        unsafe { libc::setproctitle(c"%s".as_ptr(), role.as_ptr()) };
    }
}

//! What `ps` shows for a process.

/// Shows this process as `kawipiko: ROLE`, so that tools which match the command line find the supervisor alone.
/// The process must not read its arguments afterwards.
#[cfg(any(target_os = "freebsd", target_os = "openbsd"))]
pub fn set(role: &str) {
    let Ok(role) = std::ffi::CString::new(role) else { return };
    // SAFETY: the name, which `setproctitle` puts first, lasts for ever. The format takes one C string, and is
    // given one.
    unsafe {
        libc::setprogname(c"kawipiko".as_ptr());
        libc::setproctitle(c"%s".as_ptr(), role.as_ptr());
    }
}

/// Linux and macOS have no call for this: `ps` reads the memory in which the arguments arrived.
#[cfg(not(any(target_os = "freebsd", target_os = "openbsd")))]
pub fn set(role: &str) {
    #[cfg(target_os = "linux")]
    if let Ok(name) = std::ffi::CString::new(format!("kawipiko-{}", role.split(' ').next().unwrap_or(role))) {
        let _ = nix::sys::prctl::set_name(&name);
    }

    let Some((start, length)) = argument_area() else { return };
    let mut title = format!("kawipiko: {role}").into_bytes();
    title.truncate(length.saturating_sub(1));
    title.resize(length, 0);
    // SAFETY: the system says that these `length` bytes of our stack hold the arguments. No reference to them
    // exists, since the standard library copies them on demand, and the last one stays a NUL.
    unsafe { start.copy_from(title.as_ptr(), length) };
}

/// The address and length of the arguments: fields 48 and 49 in proc_pid_stat(5).
#[cfg(target_os = "linux")]
fn argument_area() -> Option<(*mut u8, usize)> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    let (_, from_third_field) = stat.rsplit_once(") ")?;
    let mut bounds = from_third_field.split(' ').skip(48 - 3).map(|field| field.parse::<usize>().ok());
    let (start, end) = (bounds.next()??, bounds.next()??);
    (0 < start && start < end).then(|| (std::ptr::with_exposed_provenance_mut(start), end - start))
}

/// The address and length of those arguments that lie one after the other, as all do unless something moved them.
#[cfg(target_os = "macos")]
fn argument_area() -> Option<(*mut u8, usize)> {
    // SAFETY: the C library keeps what `main` was given: `argc` pointers, each to a C string.
    unsafe {
        let arguments = std::slice::from_raw_parts(*libc::_NSGetArgv(), *libc::_NSGetArgc() as usize);
        let (start, mut length) = (*arguments.first()?, 0);
        for &argument in arguments {
            if argument == start.add(length) {
                length += libc::strlen(argument) + 1;
            }
        }
        Some((start.cast(), length))
    }
}

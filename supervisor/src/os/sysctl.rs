//! The kernel's settings that cut down, without an error, what a process asks for.

/// A setting, under the name by which sysctl(8) knows it.
pub struct Setting {
    pub name: &'static str,
    pub value: u64,
}

/// The longest queue that a listening socket may have.
pub fn max_backlog() -> Option<Setting> {
    let name = if cfg!(target_os = "linux") {
        "net.core.somaxconn"
    } else if cfg!(target_os = "freebsd") {
        "kern.ipc.soacceptqueue"
    } else if cfg!(target_os = "openbsd") {
        "kern.somaxconn"
    } else {
        "kern.ipc.somaxconn"
    };
    Some(Setting { name, value: read(name)? })
}

/// The most descriptors that one process can open, whatever its limit says.
pub fn max_descriptors() -> Option<Setting> {
    let names: &[_] = if cfg!(target_os = "linux") {
        &["fs.file-max", "fs.nr_open"]
    } else {
        &["kern.maxfiles", "kern.maxfilesperproc"]
    };
    names.iter().filter_map(|&name| Some(Setting { name, value: read(name)? })).min_by_key(|it| it.value)
}

#[cfg(target_os = "linux")]
fn read(name: &str) -> Option<u64> {
    std::fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/"))).ok()?.trim().parse().ok()
}

#[cfg(not(target_os = "linux"))]
fn read(name: &str) -> Option<u64> {
    let mut value: libc::c_int = 0;
    let (into, mut size, no_change) = ((&raw mut value).cast(), size_of_val(&value), std::ptr::null_mut());

    #[cfg(not(target_os = "openbsd"))]
    // SAFETY: the name is a C string, and `into` and `size` describe `value`.
    let status = unsafe {
        libc::sysctlbyname(std::ffi::CString::new(name).ok()?.as_ptr(), into, &mut size, no_change, 0)
    };

    // OpenBSD's kernel knows its settings by number alone.
    #[cfg(target_os = "openbsd")]
    let status = {
        let number = match name {
            "kern.somaxconn" => libc::KERN_SOMAXCONN,
            "kern.maxfiles" => libc::KERN_MAXFILES,
            _ => return None,
        };
        // SAFETY: the name has two numbers, and `into` and `size` describe `value`.
        unsafe { libc::sysctl([libc::CTL_KERN, number].as_ptr(), 2, into, &mut size, no_change, 0) }
    };

    u64::try_from(value).ok().filter(|_| status == 0)
}

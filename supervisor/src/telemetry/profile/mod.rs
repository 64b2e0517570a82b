//! The profiles that a worker writes when it exits.

#[cfg(all(target_os = "linux", not(target_arch = "arm")))]
mod cpu;
mod memory;
#[cfg(all(target_os = "linux", not(target_arch = "arm")))]
mod pprof;
#[cfg(all(target_os = "linux", not(target_arch = "arm")))]
mod symbols;

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process;

use shared::cli::{Context, Result};

use crate::options::Reporting;

/// Everything is opened at the start, while the worker still may.
pub struct Profiles(Vec<Profile>);

struct Profile {
    /// The flag and the file, for errors.
    label: String,
    file: File,
    report: Report,
}

type Report = Box<dyn FnOnce() -> io::Result<Vec<u8>>>;

impl Profiles {
    /// A worker that `is_only` one takes each file's name as it is. Others add their process ID to it.
    pub fn start(reporting: &Reporting, is_only: bool) -> Result<Self> {
        let mut profiles = Vec::new();
        let mut add =
            |flag, path, report| Profile::create(flag, path, is_only, report).map(|it| profiles.push(it));
        if let Some(path) = &reporting.memory_profile {
            let recorder = memory::Recorder::start();
            add("profile-mem", path, Box::new(move || recorder.report()))?;
        }
        #[cfg(all(target_os = "linux", not(target_arch = "arm")))]
        if let Some(path) = &reporting.cpu_profile {
            let recorder = cpu::Recorder::start().context("--profile-cpu")?;
            add("profile-cpu", path, Box::new(move || Ok(recorder.report())))?;
        }
        Ok(Self(profiles))
    }

    pub fn finish(self) -> Result<()> {
        self.0.into_iter().try_for_each(|Profile { label, mut file, report }| {
            report().and_then(|report| file.write_all(&report)).context(label)
        })
    }
}

impl Profile {
    fn create(flag: &str, path: &Path, is_only: bool, report: Report) -> Result<Self> {
        let mut path = path.as_os_str().to_owned();
        if !is_only {
            path.push(format!(".{}", process::id()));
        }
        let label = format!("--{flag} {}", path.display());
        // Root must not overwrite whatever a link in a shared folder points to.
        let opened =
            File::options().write(true).create(true).truncate(true).custom_flags(libc::O_NOFOLLOW).open(path);
        Ok(Self { file: opened.context(&label)?, label, report })
    }
}

//! Reports how much memory a worker used.

use std::fs::File;
use std::io::{self, Read};
use std::process;

use nix::sys::resource::{UsageWho, getrusage};

/// macOS counts bytes.
const MAX_RSS_PER_KB: libc::c_long = if cfg!(target_os = "macos") { 1024 } else { 1 };

pub struct Recorder {
    /// Linux's account by kind of page. It is opened at the start, since a confined worker cannot open anything.
    details: Option<File>,
}

impl Recorder {
    pub fn start() -> Self {
        Self { details: File::open("/proc/self/smaps_rollup").ok() }
    }

    pub fn report(&self) -> io::Result<Vec<u8>> {
        let usage = getrusage(UsageWho::RUSAGE_SELF)?;
        let mut report = format!("Process:         {:7}\n", process::id());
        report += &format!("Peak_Rss:        {:7} kB\n", usage.max_rss() / MAX_RSS_PER_KB);
        report += &format!("Minor_Faults:    {:7}\n", usage.minor_page_faults());
        report += &format!("Major_Faults:    {:7}\n", usage.major_page_faults());
        if let Some(mut file) = self.details.as_ref() {
            let mut details = String::new();
            file.read_to_string(&mut details)?;
            // The first line is a range of addresses.
            report.extend(details.split_inclusive('\n').skip(1));
        }
        Ok(report.into_bytes())
    }
}

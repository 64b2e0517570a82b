//! How many workers to run, what they may do, and how long they may take to leave.

use std::fmt;
use std::num::NonZero;
use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;
use std::time::Duration;

use shared::cli::{Arguments, Error, Flag, Group, Result};

pub const FLAGS: Group = Group {
    title: "Workers",
    flags: &[
        Flag::value("processes", "N|auto", "worker processes (default 1; auto: one a core)"),
        Flag::value("threads", "N|auto", "threads in each (default 1)"),
        Flag::value("user", "NAME", "run workers as this user"),
        Flag::value("chroot", "DIR", "confine workers to this folder, which may be empty"),
        Flag::switch("sandbox", "confine workers with seccomp or Capsicum; pledge is always on"),
        Flag::switch("seccomp-enable", "the same as --sandbox"),
        Flag::value("limit-memory", "MIB", "memory of each worker, not counting mapped archives"),
        Flag::value("limit-descriptors", "N", "descriptors of each worker (default: the hard limit)"),
        Flag::value("reload-timeout", "D", "how long old workers may drain after a reload (default 10m)"),
        Flag::value("stop-timeout", "D", "how long workers may drain after TERM or QUIT (default 20s)"),
    ],
};

/// Far more than any machine has cores, so that a slip of the finger does not become a fork bomb.
const MAX_THREADS: usize = 1024;

/// Below these a worker cannot start.
const MEMORY_MIB: RangeInclusive<u64> = 16..=1 << 30;
const DESCRIPTORS: RangeInclusive<u64> = 16..=1 << 30;

#[derive(Clone)]
pub struct Workers {
    pub processes: usize,
    /// In each process.
    pub threads: usize,
    pub user: Option<String>,
    pub chroot: Option<PathBuf>,
    pub sandbox: bool,
    /// In bytes.
    pub memory: Option<u64>,
    pub descriptors: Option<u64>,
    pub reload_timeout: Duration,
    pub stop_timeout: Duration,
}

impl Workers {
    pub fn parse(arguments: &Arguments) -> Result<Self> {
        let workers = Self {
            processes: arguments.value("processes", parse_count)?.unwrap_or(1),
            threads: arguments.value("threads", parse_count)?.unwrap_or(1),
            user: arguments.text("user")?,
            chroot: arguments.path("chroot"),
            sandbox: arguments.switch("sandbox") || arguments.switch("seccomp-enable"),
            memory: parse_limit(arguments, "limit-memory", MEMORY_MIB)?.map(|mebibytes| mebibytes << 20),
            descriptors: parse_limit(arguments, "limit-descriptors", DESCRIPTORS)?,
            reload_timeout: arguments.duration("reload-timeout")?.unwrap_or(Duration::from_secs(600)),
            stop_timeout: arguments.duration("stop-timeout")?.unwrap_or(Duration::from_secs(20)),
        };
        if workers.total_threads() > MAX_THREADS {
            let cause = format!("--processes times --threads must be at most {MAX_THREADS}");
            return Err(Error::usage(cause));
        }
        Ok(workers)
    }

    /// How many threads serve in one generation. Each has its own sockets and counters.
    pub fn total_threads(&self) -> usize {
        self.processes * self.threads
    }

    pub fn threads_of(&self, process: usize) -> Range<usize> {
        process * self.threads..(process + 1) * self.threads
    }
}

impl fmt::Display for Workers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count| if count == 1 { "" } else { "s" };
        let Self { processes, threads, .. } = *self;
        write!(f, "{processes} worker{} of {threads} thread{}", plural(processes), plural(threads))
    }
}

fn parse_count(text: &str) -> Result<usize, String> {
    if text == "auto" {
        return Ok(std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS));
    }
    let count = text.parse().ok().filter(|count| (1..=MAX_THREADS).contains(count));
    count.ok_or_else(|| format!("expected auto or a whole number from 1 to {MAX_THREADS}"))
}

/// Zero means no limit.
fn parse_limit(arguments: &Arguments, flag: &str, range: RangeInclusive<u64>) -> Result<Option<u64>> {
    if arguments.raw(flag).is_some_and(|value| value == "0") {
        Ok(None)
    } else {
        arguments.number(flag, range)
    }
}

//! Sends the messages of the supervisor and the workers on their way, without ever waiting.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::UNIX_EPOCH;
use std::{panic, process};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shared::log::{self, Level};
use worker::logs::{Queue, rfc3339};

/// With its prefix a message fits a datagram everywhere, and one write to a pipe on Linux.
const MAX_TEXT: usize = 3900;

/// Where messages go.
#[derive(Clone)]
pub struct Messages {
    pub file: Option<Arc<Queue>>,
    pub syslog: Option<Arc<Queue>>,
    pub dropped: &'static AtomicU64,
}

impl Messages {
    /// Takes over this process's log. Standard error gets it if nothing else does, or if asked to `echo` it.
    pub fn install(&self, echo: bool) {
        let (routes, echo) = (self.clone(), echo || (self.file.is_none() && self.syslog.is_none()));
        log::redirect(Some(Box::new(move |level, program, text| routes.send(level, program, text, echo))));
        // The default hook writes to standard error, which a daemon lacks, and opens files, which a worker may not.
        panic::set_hook(Box::new(|panic| log::error!("{panic}")));
    }

    fn send(&self, level: Level, program: &str, text: &str, echo: bool) {
        let text = (0..=MAX_TEXT).rev().find_map(|end| text.get(..end.min(text.len()))).unwrap_or_default();
        // A syslog tag is one word, so `kawipiko serve` loses its second.
        let (tag, id) = (program.split(' ').next().unwrap_or(program), process::id());
        if let Some(queue) = &self.file {
            let mut line = Vec::new();
            rfc3339(UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(), &mut line);
            let _ = writeln!(line, " {tag}[{id}]: {text}");
            queue.send(&line);
        }
        if let Some(queue) = &self.syslog {
            queue.send(format!("<{}>{tag}[{id}]: {text}\n", libc::LOG_DAEMON | severity(level)).as_bytes());
        }
        if echo && !write_without_waiting(&format!("{program}: {text}\n")) {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}

fn severity(level: Level) -> libc::c_int {
    match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug => libc::LOG_DEBUG,
    }
}

/// Standard error is shared with other programs, so it cannot be made non-blocking. But a pipe that has any room
/// takes `PIPE_BUF` bytes, which is a page on Linux and 512 on the BSDs.
fn write_without_waiting(line: &str) -> bool {
    let mut stderr = io::stderr().lock();
    line.as_bytes().chunks(libc::PIPE_BUF).all(|piece| {
        let is_full =
            poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) == Ok(0);
        !is_full && stderr.write_all(piece).is_ok()
    })
}

//! Learns from the server whether every worker answers with a release. [`shared::sites`] says how.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::stat::Mode;
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use shared::sites::{self, STATE, Status};

use super::hosted::Hosted;
use crate::deploy::channel::is_readable;

/// A server needs one of its ticks to find a new folder of state, and lets go of it during an upgrade.
pub(in crate::deploy) const GRACE: Duration = Duration::from_millis(1_500);

/// A worker that hangs is replaced well within this.
const PATIENCE: Duration = Duration::from_secs(60);

const INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Server {
    state: PathBuf,
    grace: Duration,
    /// Since when none has been seen.
    absent_since: Option<Instant>,
}

impl Server {
    /// To be called early, so that the grace passes while the site is packed.
    pub fn observe(folder: &Path, grace: Duration) -> Self {
        let mut server = Self { state: folder.join(STATE), grace, absent_since: None };
        server.is_absent();
        server
    }

    /// Waits for a status that `is_awaited`, or for a refusal. It gives nothing if no server uses the folder.
    pub fn ask(self, site: &Hosted, is_awaited: impl Fn(&Status) -> bool) -> io::Result<Option<Status>> {
        let (own, public) = (site.state.join("question"), site.folder.join(sites::question(&site.name)));
        nix::unistd::mkfifo(&own, Mode::S_IRUSR | Mode::S_IWUSR)?;
        fs::set_permissions(&own, Permissions::from_mode(0o622))?;
        let fifo = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&own)?;
        // Otherwise it would be at its end after the first answer.
        let _writer = File::options().write(true).open(&own)?;
        fs::rename(own, &public)?;
        let status = self.listen(&fifo, is_awaited);
        fs::remove_file(public).and(status)
    }

    fn listen(mut self, mut fifo: &File, is_awaited: impl Fn(&Status) -> bool) -> io::Result<Option<Status>> {
        let (started, mut lines) = (Instant::now(), [0; 16 << 10]);
        while !self.is_absent() {
            let length = if is_readable(fifo, INTERVAL)? { fifo.read(&mut lines)? } else { 0 };
            let latest = String::from_utf8_lossy(&lines[..length]).lines().last().and_then(Status::parse);
            if let Some(status) = latest.filter(|it| is_awaited(it) || matches!(it, Status::Refused(_))) {
                return Ok(Some(status));
            }
            if started.elapsed() > PATIENCE {
                return Err(io::Error::other("the server has not said so within a minute; see its log"));
            }
        }
        Ok(None)
    }

    fn is_absent(&mut self) -> bool {
        let is_locked =
            |state: File| flock(state, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK);
        let is_present = File::open(&self.state).is_ok_and(is_locked);
        self.absent_since = (!is_present).then(|| self.absent_since.unwrap_or_else(Instant::now));
        self.absent_since.is_some_and(|since| since.elapsed() >= self.grace)
    }
}

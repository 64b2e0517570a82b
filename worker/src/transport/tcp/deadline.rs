//! When a connection's time is up, and what then becomes of it.

use std::time::{Duration, Instant};

use super::protocol::Protocol;
use super::stream::Readiness;
use super::{Connection, Next, Workspace};
use crate::limits::REAL_PROGRESS;
use crate::os;
use crate::settings::Settings;

impl Connection {
    #[inline(always)]
    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        match (&self.linger, &self.backlog) {
            (Some(linger), _) => Some(linger.deadline),
            (None, Some(_)) => self.write_deadline(settings),
            (None, None) if self.awaits_room => {
                self.write_deadline(settings).into_iter().chain(self.protocol.deadline(settings)).min()
            }
            (None, None) => self.protocol.deadline(settings),
        }
    }

    /// Acts on a deadline that has passed.
    pub fn expire(&mut self, workspace: &mut Workspace) -> Next {
        let now = workspace.handler.now();
        // There may be progress that no event has told of: the socket is writable only once much of it is free.
        if self.readiness != Readiness::Ended {
            self.readiness = Readiness::More;
        }
        let next = self.turn(workspace);
        if self.linger.is_none() && self.backlog.is_none() && self.is_being_delivered() {
            self.protocol.resume(now);
        }
        if next == Next::Close
            || self.deadline(workspace.handler.settings()).is_none_or(|deadline| deadline > now)
        {
            return next;
        }
        let is_stalled =
            self.write_deadline(workspace.handler.settings()).is_some_and(|deadline| deadline <= now);
        match (&mut self.linger, is_stalled) {
            (Some(linger), _) => {
                return if linger.extend(&self.stream.socket, now) { next } else { Next::Close };
            }
            (None, true) => return self.abort(),
            (None, false) => self.protocol.expire(&self.peer, &mut workspace.handler, &mut workspace.output),
        }
        self.retry = true;
        self.turn(workspace)
    }

    fn write_deadline(&self, settings: &Settings) -> Option<Instant> {
        Some(self.active + settings.timeouts.filter(|_| self.is_held_up())?.write)
    }

    /// A drain takes a silent connection for an unused one, but a client that has begun a handshake has a request.
    /// Its grace starts anew with each turn, up to the one that ends the handshake.
    #[inline]
    pub(super) fn is_drained_in_handshake(&self, settings: &Settings, now: Instant) -> bool {
        matches!(&self.protocol, Protocol::Http1(http) if http.is_draining())
            && self.stream.has_begun_handshake()
            && settings.timeouts.is_none_or(|timeouts| now < self.active + timeouts.head)
    }

    /// Whether the peer is still taking what the kernel holds. Until it has that, its silence is no fault.
    fn is_being_delivered(&mut self) -> bool {
        let left = os::unacknowledged(&self.stream.socket).unwrap_or(0);
        let before = self.undelivered.replace(left);
        left > 0 && before.is_none_or(|before| left + REAL_PROGRESS <= before)
    }

    /// Makes the close a reset, so that the kernel does not go on holding what the peer will not take.
    pub(super) fn abort(&self) -> Next {
        // Failing that, an ordinary close will do.
        let _ = socket2::SockRef::from(&self.stream.socket).set_linger(Some(Duration::ZERO));
        Next::Close
    }
}

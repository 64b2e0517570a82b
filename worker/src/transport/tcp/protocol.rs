//! The protocols that run over TCP, behind one face.

use std::time::Instant;

use mio::net::TcpStream;

use crate::http::handler::Handler;
use crate::http::output::Output;
use crate::http::request::Peer;
use crate::http::{h1, h2};
use crate::limits::MAX_STEP;
use crate::os::SendQueue;
use crate::pressure::Activity;
use crate::settings::Settings;

pub(super) enum Protocol {
    /// Also while a TLS handshake has yet to choose.
    Http1(h1::Connection),
    Http2(Box<h2::Connection>, SendQueue),
}

impl Protocol {
    /// Follows the choice of a TLS handshake, during which the order to drain may have come.
    #[cold]
    pub fn switch_to_http2(&mut self, now: Instant, output: &mut Output) {
        let is_draining = matches!(self, Self::Http1(http) if http.is_draining());
        *self = Self::Http2(Box::new(h2::Connection::new(now, output)), SendQueue::new());
        if is_draining {
            self.drain(now, output);
        }
    }

    /// Returns how much of `input` was consumed. It stops early only if `output` is full or it is waiting.
    #[inline]
    pub fn receive(
        &mut self,
        input: &[u8],
        peer: &Peer,
        handler: &mut Handler,
        output: &mut Output,
    ) -> usize {
        match self {
            Self::Http1(http) => http.receive(input, peer, handler, output),
            Self::Http2(http, _) => http.receive(input, peer, handler, output),
        }
    }

    /// Begins a turn. HTTP/2 may yet have something more urgent to send, so it commits only a step.
    #[inline]
    pub fn measure_step(&mut self, socket: &TcpStream, output: &mut Output) {
        output.set_step(if let Self::Http2(_, queue) = self { queue.room(socket) } else { MAX_STEP });
    }

    /// Ends a turn: queues more of the responses under way. Says whether input that had to wait may now be taken.
    #[inline]
    pub fn transmit(&mut self, handler: &mut Handler, output: &mut Output) -> bool {
        match self {
            Self::Http1(http) => http.transmit(handler, output),
            Self::Http2(http, queue) => {
                http.transmit(handler, output);
                queue.spend(output.len());
                false
            }
        }
    }

    #[inline(always)]
    pub fn wants_transmit(&self) -> bool {
        match self {
            Self::Http1(http) => http.wants_transmit(),
            Self::Http2(http, _) => http.wants_transmit(),
        }
    }

    pub fn wake(&mut self, peer: &Peer, handler: &mut Handler, output: &mut Output) {
        match self {
            Self::Http1(http) => http.wake(),
            Self::Http2(http, _) => http.wake(peer, handler, output),
        }
    }

    /// Whether there is more to send even if the client sends nothing more.
    pub fn has_more_to_say(&self) -> bool {
        match self {
            Self::Http1(http) => !http.is_idle(),
            Self::Http2(http, _) => http.has_more_to_say(),
        }
    }

    /// Output that the socket had held up has all gone.
    pub fn resume(&mut self, now: Instant) {
        match self {
            Self::Http1(http) => http.resume(now),
            Self::Http2(http, _) => http.resume(now),
        }
    }

    pub fn drain(&mut self, now: Instant, output: &mut Output) {
        match self {
            Self::Http1(http) => http.drain(now),
            Self::Http2(http, _) => http.drain(now, output),
        }
    }

    #[inline(always)]
    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        match self {
            Self::Http1(http) => http.deadline(settings),
            Self::Http2(http, _) => http.deadline(settings),
        }
    }

    pub fn expire(&mut self, peer: &Peer, handler: &mut Handler, output: &mut Output) {
        match self {
            Self::Http1(http) => http.expire(),
            Self::Http2(http, _) => http.expire(peer, handler, output),
        }
    }

    #[inline(always)]
    pub fn is_finished(&self) -> bool {
        match self {
            Self::Http1(http) => http.is_finished(),
            Self::Http2(http, _) => http.is_finished(),
        }
    }

    pub fn expects_input(&self) -> bool {
        match self {
            Self::Http1(http) => http.expects_input(),
            // A client sends WINDOW_UPDATE for as long as it reads.
            Self::Http2(..) => true,
        }
    }

    /// With the time of its last progress. `active` is that of the last output, which in HTTP/2 may answer a ping.
    pub fn activity(&self, active: Instant) -> (Activity, Instant) {
        match self {
            Self::Http1(http) => (http.activity(), active),
            Self::Http2(http, _) => http.activity(),
        }
    }

    #[inline(always)]
    pub fn held(&self) -> usize {
        match self {
            Self::Http1(http) => http.held(),
            Self::Http2(http, _) => http.held(),
        }
    }
}

//! The protocols that run over TCP, behind one face.

use std::time::Instant;

use crate::{Output, Peer, Responder, Settings, h1};

pub(super) enum Protocol {
    /// Also while a TLS handshake has yet to choose.
    Http1(h1::Connection),
}

impl Protocol {
    /// Returns how much of `input` was consumed. It stops early only if `output` is full or it is waiting.
    #[inline]
    pub fn receive(
        &mut self,
        input: &[u8],
        peer: &Peer,
        responder: &mut Responder,
        output: &mut Output,
    ) -> usize {
        match self {
            Self::Http1(http) => http.receive(input, peer, responder, output),
        }
    }

    /// Queues more of the responses under way, until `output` is full.
    #[inline]
    pub fn transmit(&mut self, _responder: &mut Responder, _output: &mut Output) {}

    #[inline]
    pub fn wants_transmit(&self) -> bool {
        false
    }

    /// Output that the socket had held up has all gone.
    pub fn resume(&mut self, now: Instant) {
        match self {
            Self::Http1(http) => http.resume(now),
        }
    }

    pub fn drain(&mut self, now: Instant, _output: &mut Output) {
        match self {
            Self::Http1(http) => http.drain(now),
        }
    }

    #[inline]
    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        match self {
            Self::Http1(http) => http.deadline(settings),
        }
    }

    pub fn expire(&mut self, _responder: &mut Responder, _output: &mut Output) {
        match self {
            Self::Http1(http) => http.expire(),
        }
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        match self {
            Self::Http1(http) => http.is_finished(),
        }
    }

    pub fn expects_input(&self) -> bool {
        match self {
            Self::Http1(http) => http.expects_input(),
        }
    }

    pub fn is_idle(&self) -> bool {
        match self {
            Self::Http1(http) => http.is_idle(),
        }
    }
}

//! What a protocol calls to have a request answered, encoded and counted. Each thread has one.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use shared::fields::{Dialect, Name};

use crate::http::body::Body;
use crate::http::fields::encoder::{Encoder, Group};
use crate::http::priority::{Hint, Priority};
use crate::http::request::{Field, Kind, Peer, Request, Version};
use crate::limits::MAX_AT_ONCE;
use crate::paging::{Miss, Pager};
use crate::respond::service::{Content, Dummy, Service};
use crate::respond::{Context, Response, Scratch, respond};
use crate::settings::Settings;
use crate::telemetry::counters::Counters;
use crate::telemetry::logs::{AccessBuffer, Exchange};

pub struct Handler {
    service: &'static Service,
    counters: &'static Counters,
    now: Instant,
    date: Date,
    scratch: Scratch,
    stopping: bool,
    access_log: Option<AccessBuffer>,
    pub(crate) pager: Pager,
}

/// What a protocol has yet to send once the head of a response is written.
pub struct Reply {
    pub body: Body,
    /// So much of its front piece is in memory now.
    pub ready: usize,
    /// Worked out only for HTTP/2 and HTTP/3.
    pub priority: Hint,
}

impl Handler {
    pub fn new(service: &'static Service, counters: &'static Counters, now: Instant) -> Self {
        let access_log = service.settings.access_log.clone().map(AccessBuffer::new);
        Self {
            service,
            counters,
            now,
            date: Date::new(now),
            scratch: Scratch::default(),
            stopping: false,
            access_log,
            pager: Pager::default(),
        }
    }

    /// Appends the status and fields of the answer to `head`.
    ///
    /// If that would wait for the disk, it does nothing. The connection is then woken, to offer the request again.
    #[inline(always)]
    pub fn handle<E: Encoder>(
        &mut self,
        encoder: &mut E,
        request: &Request,
        peer: &Peer,
        head: &mut Vec<u8>,
    ) -> Option<Reply> {
        let miss = Cell::new(None);
        let response = match &self.service.content {
            Content::Dummy(dummy) if peer.kind != Kind::Metrics => {
                let body = Bytes::from_static(match dummy {
                    Dummy::Hello => b"hello world!\n",
                    Dummy::Empty => b"",
                });
                encoder.begin(head);
                E::Dialect::status(head, 200);
                E::Dialect::computed(
                    head,
                    Name::CONTENT_LENGTH,
                    itoa::Buffer::new().format(body.len()).as_bytes(),
                );
                let reply =
                    Reply { ready: body.len(), body: body.into(), priority: Hint::Known(Priority::DEFAULT) };
                return Some(self.finish(request, peer, 200, reply));
            }
            _ => {
                let (stopping, second) = (self.stopping, self.date.second);
                let context = Context { peer, stopping, second, pager: &self.pager, miss: &miss };
                respond(self.service, request, context, &mut self.scratch)
            }
        };
        let wanted = if request.method == b"HEAD" { 0 } else { MAX_AT_ONCE };
        match miss.get().map_or_else(|| self.pager.ready(response.body.front(), wanted), Err) {
            Ok(ready) => Some(self.send(encoder, request, peer, response, ready, head)),
            Err(Miss::Cold) => None,
            Err(Miss::Unreadable) => Some(self.refuse(encoder, 500, request, peer, head)),
        }
    }

    /// The same for a request that the protocol refuses, with as much of it as could be read.
    #[cold]
    pub fn refuse(
        &mut self,
        encoder: &mut impl Encoder,
        status: u16,
        request: &Request,
        peer: &Peer,
        head: &mut Vec<u8>,
    ) -> Reply {
        let response = self.service.builtin.error(status);
        let ready = response.body.len();
        self.send(encoder, request, peer, response, ready, head)
    }

    /// The time at which this turn of the loop began.
    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    #[inline]
    pub fn set_now(&mut self, now: Instant) {
        self.now = now;
        if now >= self.date.expires {
            self.date = Date::new(now);
            self.pager.tick(now);
        }
        if let Some(log) = &mut self.access_log {
            log.flush_if_due(now);
        }
    }

    /// When [`set_now`](Self::set_now) must next be called, for the sake of the access log.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.access_log.as_ref()?.due()
    }

    #[inline]
    pub fn settings(&self) -> &'static Settings {
        &self.service.settings
    }

    #[inline]
    pub fn counters(&self) -> &'static Counters {
        self.counters
    }

    pub(crate) fn service(&self) -> &'static Service {
        self.service
    }

    /// From now on the heartbeat fails.
    pub(crate) fn stop(&mut self) {
        self.stopping = true;
    }

    #[inline(always)]
    fn send<E: Encoder>(
        &mut self,
        encoder: &mut E,
        request: &Request,
        peer: &Peer,
        response: Response,
        ready: usize,
        head: &mut Vec<u8>,
    ) -> Reply {
        let (date, suppressed) = (&self.date, response.suppressed());
        encoder.begin(head);
        E::Dialect::status(head, response.status);
        encoder.group(
            Group::Date(date.second),
            head,
            #[inline(always)]
            |out| E::Dialect::computed(out, Name::DATE, &date.text),
        );
        response.write_fields(encoder, head);
        encoder.group(
            Group::Defaults(suppressed),
            head,
            #[inline(always)]
            |out| self.service.defaults.write::<E::Dialect>(peer.kind, suppressed, out),
        );
        let priority = match request.version {
            Version::Http10 | Version::Http11 => Hint::Known(Priority::DEFAULT),
            Version::Http2 | Version::Http3 => (request.get(Field::Priority).and_then(Priority::parse))
                .map_or_else(|| response.default_priority(), Hint::Known),
        };
        self.finish(request, peer, response.status, Reply { body: response.body, ready, priority })
    }

    #[inline(always)]
    fn finish(&mut self, request: &Request, peer: &Peer, status: u16, mut reply: Reply) -> Reply {
        if request.method == b"HEAD" {
            reply.body = Body::default();
        }
        if peer.kind != Kind::Metrics {
            let protocol = match request.version {
                Version::Http10 | Version::Http11 => 0,
                Version::Http2 => 1,
                Version::Http3 => 2,
            };
            self.counters.requests[protocol].add(1);
            self.counters.responses[usize::from(status / 100).clamp(2, 5) - 2].add(1);
            let body_length = reply.body.len();
            self.counters.body_bytes.add(body_length as u64);
            if let Some(log) = &mut self.access_log {
                let peer = &self.service.proxies.client(request, peer);
                log.record(&Exchange { request, peer, status, body_length }, self.date.second, self.now);
            }
        }
        reply
    }
}

/// The value of `Date`, which is formatted once a second.
struct Date {
    text: [u8; 29],
    /// Since the epoch.
    second: u64,
    expires: Instant,
}

impl Date {
    #[cold]
    fn new(now: Instant) -> Self {
        use std::io::Write;
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut text = [b' '; 29];
        // An IMF-fixdate has exactly this length.
        let _ = write!(&mut text[..], "{}", httpdate::HttpDate::from(SystemTime::UNIX_EPOCH + since_epoch));
        Self {
            text,
            second: since_epoch.as_secs(),
            expires: now + Duration::from_nanos(1_000_000_000 - u64::from(since_epoch.subsec_nanos())),
        }
    }
}

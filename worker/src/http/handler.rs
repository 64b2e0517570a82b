//! What a protocol calls to have a request answered, encoded and counted. Each thread has one.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use shared::fields::{Dialect, Name};
use shared::probe::Trail;

use crate::change::Change;
use crate::http::body::Body;
use crate::http::fields::encoder::{Encoder, Group};
use crate::http::priority::{Priority, RecentPriorities};
use crate::http::request::{Field, Kind, Peer, Request, Version};
use crate::limits::MAX_AT_ONCE;
use crate::paging::{Miss, Pager};
use crate::respond::service::{Content, Dummy, Service};
use crate::respond::{Context, Response, Scratch, respond};
use crate::settings::Settings;
use crate::sites::Table;
use crate::telemetry::counters::Counters;
use crate::telemetry::logs::{AccessBuffer, Exchange};
use crate::telemetry::metrics::Expiry;

pub struct Handler {
    service: &'static Service,
    counters: &'static Counters,
    now: Instant,
    date: Date,
    sites: Table,
    expiries: BTreeMap<String, Expiry>,
    priorities: RecentPriorities,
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
    pub priority: Priority,
}

impl Handler {
    pub fn new(service: &'static Service, counters: &'static Counters, now: Instant) -> Self {
        Self::with_pager(service, counters, now, Pager::default())
    }

    pub(crate) fn with_pager(
        service: &'static Service,
        counters: &'static Counters,
        now: Instant,
        pager: Pager,
    ) -> Self {
        let mut handler = Self {
            service,
            counters,
            now,
            date: Date::new(now),
            sites: Table::default(),
            expiries: BTreeMap::new(),
            priorities: RecentPriorities::default(),
            scratch: Scratch::default(),
            stopping: false,
            access_log: service
                .settings
                .access_log
                .clone()
                .map(|log| AccessBuffer::new(log, service.logs_hosts)),
            pager,
        };
        if let Content::Sites(sites) = &service.content {
            handler.apply(sites.0.clone());
        }
        handler
    }

    /// Responses that have begun go on from the archives that they began with.
    pub(crate) fn apply(&mut self, changes: Vec<Change>) {
        for change in changes {
            match change {
                Change::Expiry { name, time: None } => drop(self.expiries.remove(&name)),
                Change::Expiry { name, time: Some(time) } => {
                    let expiry = Expiry { name: name.clone(), source: "acme".to_owned(), time };
                    self.expiries.insert(name, expiry);
                }
                _ => self.sites.apply(change, self.service.site_counters, &mut self.pager),
            }
        }
        self.priorities = RecentPriorities::default();
        self.pager.prune();
    }

    /// The serial of the last release that has answered.
    pub(crate) fn last_release(&self) -> u64 {
        self.scratch.serial
    }

    pub(crate) fn take_trail(&self) -> Trail {
        self.scratch.trail.take()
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
                encoder.begin(self.sites.epoch, head);
                E::Dialect::status(head, 200);
                E::Dialect::computed(
                    head,
                    Name::CONTENT_LENGTH,
                    itoa::Buffer::new().format(body.len()).as_bytes(),
                );
                let reply = Reply { ready: body.len(), body: body.into(), priority: Priority::DEFAULT };
                return Some(self.finish(request, peer, 200, reply));
            }
            _ => {
                let (stopping, second) = (self.stopping, self.date.second);
                let (sites, expiries, pager) = (&self.sites, &self.expiries, &self.pager);
                let context = Context { peer, sites, expiries, stopping, second, pager, miss: &miss };
                respond(self.service, request, context, &mut self.scratch)
            }
        };
        let wanted = if request.method == b"HEAD" { 0 } else { MAX_AT_ONCE };
        match miss.get().map_or_else(|| self.pager.ready(response.body.front(), wanted), Err) {
            Ok(ready) => {
                let (status, reply) =
                    (response.status, self.send(encoder, request, peer, response, ready, head));
                Some(self.finish(request, peer, status, reply))
            }
            Err(Miss::Cold) => {
                self.scratch.counters = None;
                None
            }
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
        let reply = self.send(encoder, request, peer, response, ready, head);
        self.finish(request, peer, status, reply)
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
        &self,
        encoder: &mut E,
        request: &Request,
        peer: &Peer,
        response: Response,
        ready: usize,
        head: &mut Vec<u8>,
    ) -> Reply {
        let (date, suppressed) = (&self.date, response.suppressed());
        encoder.begin(self.sites.epoch, head);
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
            Version::Http10 | Version::Http11 => Priority::DEFAULT,
            Version::Http2 | Version::Http3 => (request.get(Field::Priority).and_then(Priority::parse))
                .unwrap_or_else(|| self.priorities.of(response.headers())),
        };
        Reply { body: response.body, ready, priority }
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
            let (class, body_length) = (usize::from(status / 100).clamp(2, 5) - 2, reply.body.len());
            self.counters.responses[class].add(1);
            self.counters.body_bytes.add(body_length as u64);
            if let Some(site) = self.scratch.counters {
                self.scratch.counters = None;
                site.count(class, body_length);
            }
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

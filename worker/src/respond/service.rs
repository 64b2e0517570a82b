//! All that an answer depends on besides the request. The supervisor builds it once for a generation.

use std::time::UNIX_EPOCH;

use shared::archive::Archive;

use super::base_path::BasePath;
use super::builtin::Builtin;
use super::defaults::Defaults;
use crate::change::{Change, DEFAULT_SITE};
use crate::limits::DEFAULT_BUDGET;
use crate::proxy::Proxies;
use crate::release::Release;
use crate::settings::Settings;
use crate::telemetry::counters::SiteCounters;
use crate::telemetry::metrics::Expiry;
use crate::transport::quic::congestion::Congestion;
use crate::transport::tls::Challenges;

pub struct Service {
    pub(crate) content: Content,
    pub(crate) settings: Settings,
    pub(crate) defaults: Defaults,
    pub(crate) builtin: Builtin,
    pub(crate) challenges: Vec<&'static Challenges>,
    pub(crate) site_counters: &'static [SiteCounters],
    pub(crate) logs_hosts: bool,
    pub(crate) expiries: Vec<Expiry>,
    pub(crate) proxies: Proxies,
    pub(crate) base_path: BasePath,
    pub(crate) congestion: Congestion,
    pub(crate) tries_bbr: bool,
    /// The bytes that the connections of one thread may hold.
    pub(crate) budget: usize,
}

pub enum Content {
    Sites(Sites),
    Dummy(Dummy),
}

/// The one answer of a server that has no archive.
#[derive(Clone, Copy, Debug)]
pub enum Dummy {
    Hello,
    Empty,
}

/// The archives that a worker starts with, by host.
pub struct Sites(pub(crate) Vec<Change>);

impl Service {
    pub fn new(content: Content, mut settings: Settings) -> Self {
        let builtin = Builtin::new(std::mem::take(&mut settings.pages));
        Self {
            content,
            defaults: Defaults::new(&settings),
            builtin,
            settings,
            challenges: Vec::new(),
            site_counters: &[],
            logs_hosts: false,
            expiries: Vec::new(),
            proxies: Proxies::default(),
            base_path: BasePath::default(),
            congestion: Congestion::default(),
            tries_bbr: false,
            budget: DEFAULT_BUDGET,
        }
    }

    pub fn with_proxies(self, proxies: Proxies) -> Self {
        Self { proxies, ..self }
    }

    pub fn with_base_path(self, base_path: BasePath) -> Self {
        Self { base_path, ..self }
    }

    /// Answers these challenges of the server's own ACME client too.
    pub fn with_challenges(mut self, challenges: Option<&'static Challenges>) -> Self {
        self.challenges.extend(challenges);
        self
    }

    /// Internal.
    #[doc(hidden)]
    pub fn with_site_counters(self, site_counters: &'static [SiteCounters]) -> Self {
        Self { site_counters, ..self }
    }

    /// Internal: whether each line of a combined access log starts with its host and port.
    #[doc(hidden)]
    pub fn with_logged_hosts(self, logs_hosts: bool) -> Self {
        Self { logs_hosts, ..self }
    }

    /// A TCP connection inherits the algorithm of its listener. With `tries_bbr` that is CUBIC, and the connection
    /// changes to BBR while it loses packets at random.
    pub fn with_congestion(self, quic: Congestion, tries_bbr: bool) -> Self {
        Self { congestion: quic, tries_bbr, ..self }
    }

    /// Internal: for a worker of so many `threads`. Of a `limit`, half of what their stacks leave is for connections.
    #[doc(hidden)]
    pub fn with_memory(self, limit: Option<u64>, threads: usize) -> Self {
        const STACK: usize = 2 << 20;
        let half =
            |limit: u64| usize::try_from(limit).unwrap_or(usize::MAX).saturating_sub(threads * STACK) / 2;
        Self { budget: limit.map_or(DEFAULT_BUDGET, half) / threads.max(1), ..self }
    }

    /// Adds these to the metrics. Of several with the same labels, the earliest counts.
    pub fn with_expiries(self, mut expiries: Vec<Expiry>) -> Self {
        expiries.sort();
        expiries.dedup_by(|a, b| (&a.name, &a.source) == (&b.name, &b.source));
        Self { expiries, ..self }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }
}

impl Sites {
    /// Each host is in lower case, and may start with `*.`.
    pub fn new(default: Option<Archive>, hosts: Vec<(String, Archive)>) -> Self {
        let sites = default.map(|archive| (DEFAULT_SITE.to_owned(), archive)).into_iter().chain(hosts);
        let change = |((name, archive), serial): ((String, Archive), u64)| {
            let modified = archive.file().and_then(|file| file.metadata().ok()?.modified().ok());
            let date = modified.and_then(|it| it.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
            Change::Site { name, counters: 0, release: Some(Release::new(archive, serial, date.as_secs())) }
        };
        Self(sites.zip(1..).map(change).collect())
    }
}

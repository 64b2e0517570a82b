//! All that an answer depends on besides the request. The supervisor builds it once for a generation.

use std::fs::File;
use std::time::UNIX_EPOCH;

use foldhash::HashMap;
use shared::archive::Archive;

use super::base_path::BasePath;
use super::builtin::Builtin;
use super::defaults::Defaults;
use crate::proxy::Proxies;
use crate::settings::Settings;
use crate::telemetry::metrics::Expiry;
use crate::transport::quic::congestion::Congestion;
use crate::transport::tls::Challenges;

pub struct Service {
    pub(crate) content: Content,
    pub(crate) settings: Settings,
    pub(crate) defaults: Defaults,
    pub(crate) builtin: Builtin,
    pub(crate) challenges: Option<&'static Challenges>,
    pub(crate) expiries: Vec<Expiry>,
    pub(crate) proxies: Proxies,
    pub(crate) base_path: BasePath,
    /// Whether there is a base path, or a date that was in the future when the archives were loaded.
    pub(crate) amends_responses: bool,
    pub(crate) congestion: Congestion,
    pub(crate) tries_bbr: bool,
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

/// The archives, by host.
pub struct Sites {
    default: Option<Box<Archive>>,
    /// A wildcard is kept as `.example.com`.
    hosts: HashMap<Vec<u8>, Archive>,
}

impl Service {
    pub fn new(content: Content, mut settings: Settings) -> Self {
        let builtin = Builtin::new(std::mem::take(&mut settings.pages));
        let service = Self {
            content,
            amends_responses: false,
            defaults: Defaults::new(&settings),
            builtin,
            settings,
            challenges: None,
            expiries: Vec::new(),
            proxies: Proxies::default(),
            base_path: BasePath::default(),
            congestion: Congestion::default(),
            tries_bbr: false,
        };
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let amends_responses = service.archives().any(|archive| archive.latest_date() > now);
        Self { amends_responses, ..service }
    }

    pub fn with_proxies(self, proxies: Proxies) -> Self {
        Self { proxies, ..self }
    }

    pub fn with_base_path(self, base_path: BasePath) -> Self {
        Self { amends_responses: self.amends_responses || !base_path.is_root(), base_path, ..self }
    }

    /// Answers the challenges of the server's own ACME client.
    pub fn with_challenges(self, challenges: Option<&'static Challenges>) -> Self {
        Self { challenges, ..self }
    }

    /// A TCP connection inherits the algorithm of its listener. With `tries_bbr` that is CUBIC, and the connection
    /// changes to BBR while it loses packets at random.
    pub fn with_congestion(self, quic: Congestion, tries_bbr: bool) -> Self {
        Self { congestion: quic, tries_bbr, ..self }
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

    /// The file and offset from which `sendfile` can send a body.
    pub(crate) fn locate(&self, body: &[u8]) -> Option<(&File, u64)> {
        self.settings.sendfile.then(|| self.archives().find_map(|archive| archive.locate(body)))?
    }

    pub(crate) fn archives(&self) -> impl Iterator<Item = &Archive> {
        let sites = if let Content::Sites(sites) = &self.content { Some(sites) } else { None };
        sites.into_iter().flat_map(|sites| sites.default.as_deref().into_iter().chain(sites.hosts.values()))
    }
}

impl Sites {
    /// Each host is in lower case, and may start with `*.`.
    pub fn new(default: Option<Archive>, hosts: Vec<(String, Archive)>) -> Self {
        let hosts = hosts.into_iter().map(|(host, archive)| (host.trim_start_matches('*').into(), archive));
        Self { default: default.map(Box::new), hosts: hosts.collect() }
    }

    /// The only archive, if the host has no say in choosing it.
    #[inline]
    pub(crate) fn sole(&self) -> Option<&Archive> {
        self.default.as_deref().filter(|_| self.hosts.is_empty())
    }

    /// The archive of this very host, or of the longest wildcard, or the default.
    pub(crate) fn of_host(&self, host: &[u8]) -> Option<&Archive> {
        // No name in the DNS is longer; this bounds the number of look-ups.
        const MAX_HOST: usize = 253;
        let host = if host.len() > MAX_HOST { b"" } else { host };
        let suffixes = memchr::memchr_iter(b'.', host).map(|dot| &host[dot..]);
        std::iter::once(host)
            .chain(suffixes)
            .find_map(|name| self.hosts.get(name))
            .or(self.default.as_deref())
    }
}

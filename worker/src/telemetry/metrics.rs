//! Totals over all workers, past and present, and their text for Prometheus.

use std::fmt::{Display, Write};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

use crate::os::mapping::{Contents, SharedMemory};
use crate::pressure::Shortage;
use crate::telemetry::counters::{Counter, Counters, SiteCounters};

const CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

/// Every number that the processes share. The supervisor maps it once, so it outlives reloads and crashes.
#[derive(Clone, Copy)]
pub struct Metrics {
    pub counters: &'static [Counters],
    pub events: &'static Events,
    server: &'static ServerCounters,
    contents: Contents,
}

#[repr(C)]
pub(crate) struct ServerCounters {
    events: Events,
    /// In seconds since the epoch.
    started: AtomicU64,
    upgrades: Counter,
    failed_upgrades: Counter,
}

/// What belongs to no one thread.
#[derive(Default)]
#[repr(C)]
pub struct Events {
    pub reloads: Counter,
    pub failed_reloads: Counter,
    pub worker_deaths: Counter,
    pub dropped_messages: AtomicU64,
    pub dropped_accesses: AtomicU64,
}

/// When a certificate expires.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Expiry {
    /// The first host that it names.
    pub name: String,
    /// Its file, or how else it came about.
    pub source: String,
    /// In seconds since the epoch.
    pub time: u64,
}

/// What the metrics say of one site.
pub(crate) struct SiteState<'a> {
    pub name: String,
    /// The digest and the date of its archive, unless it is down.
    pub release: Option<(&'a str, u64)>,
    pub counters: Option<&'a SiteCounters>,
}

impl Metrics {
    /// With counters for so many threads. It goes on from the numbers that `memory` has inherited, if any.
    pub fn map(memory: &mut SharedMemory, threads: usize) -> io::Result<Self> {
        let (counters, contents) = memory.map(threads)?;
        let server: &ServerCounters = &memory.map(1)?.0[0];
        if server.started.load(Relaxed) == 0 {
            server.started.store(UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(), Relaxed);
        }
        Ok(Self { counters, events: &server.events, server, contents })
    }

    /// Whether the workers from before an upgrade write to these same counters.
    pub fn is_inherited(&self) -> bool {
        self.contents == Contents::Inherited
    }

    /// For the supervisor alone.
    pub fn count_upgrade(&self, has_succeeded: bool) {
        if has_succeeded { &self.server.upgrades } else { &self.server.failed_upgrades }.add(1);
    }

    /// Sums one counter over all threads.
    pub fn total(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.counters.iter().map(|counters| counter(counters).get()).fold(0, u64::wrapping_add)
    }

    pub fn open_connections(&self) -> u64 {
        let closed = self.total(|it| &it.connections_closed);
        self.total(|it| &it.connections_opened).saturating_sub(closed)
    }

    /// The text exposition format, version 0.0.4.
    pub(crate) fn expose<'a>(
        &self,
        expiries: impl Iterator<Item = &'a Expiry>,
        sites: &[SiteState],
    ) -> String {
        let events = self.events;
        let mut page = Exposition::default();
        page.family("requests_total", "Requests answered.");
        for (index, protocol) in ["http1", "http2", "http3"].into_iter().enumerate() {
            page.labelled("protocol", protocol, self.total(|it| &it.requests[index]));
        }
        page.family("responses_total", "Responses, by class of status.");
        for (index, class) in CLASSES.into_iter().enumerate() {
            page.labelled("class", class, self.total(|it| &it.responses[index]));
        }
        page.family("body_bytes_total", "Bytes of bodies queued.").value(self.total(|it| &it.body_bytes));
        page.family("connections_total", "Connections accepted.")
            .value(self.total(|it| &it.connections_opened));
        page.family("connections_shed_total", "Connections closed to make room for others.");
        page.value(self.total(|it| &it.connections_shed));
        page.family("shortage_shed_total", "The same, by what ran short.");
        for (index, resource) in Shortage::NAMES.into_iter().enumerate() {
            page.labelled("resource", resource, self.total(|it| &it.shed[index]));
        }
        page.family("connections_open", "Connections open now.").value(self.open_connections());
        page.family("reloads_total", "Reloads, by outcome.");
        page.labelled("outcome", "success", events.reloads.get());
        page.labelled("outcome", "failure", events.failed_reloads.get());
        page.family("upgrades_total", "Changes to a new program file, by outcome.");
        page.labelled("outcome", "success", self.server.upgrades.get());
        page.labelled("outcome", "failure", self.server.failed_upgrades.get());
        page.family("worker_deaths_total", "Workers that ended unasked.").value(events.worker_deaths.get());
        page.family("log_lines_dropped_total", "Lines lost to a slow or full log.");
        page.labelled("log", "access", events.dropped_accesses.load(Relaxed));
        page.labelled("log", "messages", events.dropped_messages.load(Relaxed));
        page.family("certificate_expiry_time_seconds", "When each certificate expires.");
        for Expiry { name, source, time } in expiries {
            page.sample(format_args!(r#"{{name="{}",source="{}"}}"#, escape(name), escape(source)), *time);
        }
        page.family("start_time_seconds", "When the supervisor started.")
            .value(self.server.started.load(Relaxed));
        page.family("build_info", "The version, as a label.").labelled(
            "version",
            env!("CARGO_PKG_VERSION"),
            1,
        );
        page.sites(sites);
        page.text
    }
}

#[derive(Default)]
struct Exposition {
    text: String,
    name: &'static str,
}

impl Exposition {
    /// Starts a metric. By convention, the name tells a counter from a gauge.
    fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP kawipiko_{name} {help}\n# TYPE kawipiko_{name} {kind}");
        self.name = name;
        self
    }

    fn sites(&mut self, sites: &[SiteState]) {
        self.family("site_up", "Whether the site has an archive to answer from.");
        sites
            .iter()
            .for_each(|site| self.labelled("site", &escape(&site.name), site.release.is_some().into()));
        self.family(
            "site_release_time_seconds",
            "The date of the site's archive, with its digest as a label.",
        );
        for (name, (digest, date)) in sites.iter().filter_map(|it| Some((escape(&it.name), it.release?))) {
            self.sample(format_args!(r#"{{site="{name}",digest="{}"}}"#, escape(digest)), date);
        }
        let counted = || sites.iter().filter_map(|site| Some((escape(&site.name), site.counters?)));
        self.family("site_responses_total", "Responses of the site, by class of status.");
        for (name, counters) in counted() {
            for (class, count) in CLASSES.iter().zip(&counters.responses) {
                self.sample(format_args!(r#"{{site="{name}",class="{class}"}}"#), count.load(Relaxed));
            }
        }
        self.family("site_body_bytes_total", "Bytes of the site's bodies queued.");
        counted()
            .for_each(|(name, counters)| self.labelled("site", &name, counters.body_bytes.load(Relaxed)));
    }

    fn value(&mut self, value: u64) {
        self.sample("", value);
    }

    fn labelled(&mut self, label: &str, text: &str, value: u64) {
        self.sample(format_args!("{{{label}=\"{text}\"}}"), value);
    }

    fn sample(&mut self, labels: impl Display, value: u64) {
        let _ = writeln!(self.text, "kawipiko_{}{labels} {value}", self.name);
    }
}

fn escape(label: &str) -> String {
    label.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n")
}

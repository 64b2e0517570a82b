//! Logs the totals that `--report` asks for, and owns up to lost log lines in any case.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use shared::log::{self, Level};
use worker::metrics::Metrics;

const PERIOD: Duration = Duration::from_secs(5);

pub struct Reporter {
    metrics: Metrics,
    wants_totals: bool,
    /// When the last report was made, and the totals then.
    last: Instant,
    requests: u64,
    dropped: u64,
}

impl Reporter {
    pub fn new(metrics: Metrics, wants_totals: bool) -> Self {
        // After an upgrade the numbers do not start from zero.
        let requests = (0..4).map(|class| metrics.total(|it| &it.responses[class])).sum();
        Self { metrics, wants_totals, last: Instant::now(), requests, dropped: dropped_lines(&metrics) }
    }

    pub fn tick(&mut self, now: Instant) {
        if now >= self.last + PERIOD {
            self.report(now);
        }
    }

    pub fn report(&mut self, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.last, now);
        if self.wants_totals {
            self.log_totals(elapsed);
        }
        let dropped = dropped_lines(&self.metrics);
        if std::mem::replace(&mut self.dropped, dropped) != dropped {
            log::warn!("{dropped} log lines have been dropped so far, because a log was too slow or full");
        }
    }

    fn log_totals(&mut self, elapsed: Duration) {
        let metrics = &self.metrics;
        let classes @ [ok, moved, refused, failed] =
            [0, 1, 2, 3].map(|class| metrics.total(|it| &it.responses[class]));
        let requests = classes.iter().sum();
        let rate =
            (requests - std::mem::replace(&mut self.requests, requests)) as f64 / elapsed.as_secs_f64();
        let mebibytes = metrics.total(|it| &it.body_bytes) as f64 / f64::from(1 << 20);
        let (opened, open) = (metrics.total(|it| &it.connections_opened), metrics.open_connections());
        // It was asked for by name, so --quiet does not hide it.
        log::write(
            Level::Info,
            format_args!(
                "report: {requests} requests ({rate:.0}/s lately): {ok} 2xx, {moved} 3xx, {refused} 4xx, \
                 {failed} 5xx; {mebibytes:.1} MiB of bodies; {opened} connections, {open} open"
            ),
        );
    }
}

fn dropped_lines(metrics: &Metrics) -> u64 {
    metrics.events.dropped_accesses.load(Relaxed) + metrics.events.dropped_messages.load(Relaxed)
}

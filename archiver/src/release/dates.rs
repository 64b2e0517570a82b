//! The time of a pack, and each path's `Last-Modified`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use shared::cli::{Error, Result};

/// The last second of the year 9999, after which HTTP has no dates.
const LAST_DATE: u64 = 253_402_300_799;

/// The start of 1990. Builds that want no date use 1970 or 1980.
const FIRST_DATE: u64 = 631_152_000;

/// Packs that follow each other quickly run a little ahead of the clock. A date beyond this came from a wrong one.
const MAX_LEAD: u64 = 60;

/// In seconds since 1970.
#[derive(Default)]
pub(crate) struct Dates {
    /// The clock's, unless a reproducible build has fixed it.
    pub now: u64,
    /// That of content that is new in this release. Absent if none is to be sent.
    fresh: Option<u64>,
    /// No sound date of an earlier release is later.
    horizon: u64,
    /// The latest that has been given out.
    latest: AtomicU64,
}

/// When a pack takes place, in seconds since 1970. A deploy gives all its hosts the same.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Moment {
    clock: u64,
    /// By `SOURCE_DATE_EPOCH`.
    fixed: Option<u64>,
}

impl Moment {
    pub fn now() -> Result<Self> {
        Ok(Self { clock: clock().as_secs(), fixed: fixed_time()? })
    }
}

impl Dates {
    /// `earlier` are those of the previous release.
    pub fn new(Moment { clock, fixed }: Moment, are_sent: bool, earlier: &[u64]) -> Self {
        let now = fixed.filter(|&time| time >= FIRST_DATE).unwrap_or(clock);
        let horizon = now.max(clock).saturating_add(MAX_LEAD);
        // Changed content must get another date, even within a second, or where a build fixes the clock.
        let after = earlier.iter().filter(|&&date| date <= horizon).max().map_or(0, |latest| latest + 1);
        let now = now.max(after).min(LAST_DATE);
        let fresh = (are_sent && fixed.is_none_or(|time| time >= FIRST_DATE)).then_some(now);
        Self { now, fresh, horizon, latest: AtomicU64::new(0) }
    }

    /// The date of a response that is as it was when it had the `old` one. A release also mends a wrong one.
    pub fn choose(&self, old: Option<u64>, is_release: bool) -> Option<String> {
        let old = old.filter(|&date| date >= FIRST_DATE && !(is_release && self.is_wrong(date)));
        let date = old.unwrap_or(self.fresh?);
        self.latest.fetch_max(date, Relaxed);
        Some(httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + Duration::from_secs(date)))
    }

    pub fn is_wrong(&self, date: u64) -> bool {
        date > self.horizon
    }

    pub fn latest(&self) -> Option<u64> {
        Some(self.latest.load(Relaxed)).filter(|&date| date > 0)
    }

    /// Waits, for a second at most, if this pack has taken the second after that of the last.
    pub fn await_latest(&self) {
        let lead = Duration::from_secs(self.latest.load(Relaxed)).saturating_sub(clock());
        if lead <= Duration::from_secs(1) {
            std::thread::sleep(lead);
        }
    }
}

pub(super) fn parse(date: &[u8]) -> Option<u64> {
    let time = httpdate::parse_http_date(str::from_utf8(date).ok()?).ok()?;
    Some(time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs())
}

pub(crate) fn clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn fixed_time() -> Result<Option<u64>> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|it| !it.is_empty()) else {
        return Ok(None);
    };
    let seconds = text.to_str().and_then(|text| text.trim().parse().ok()).filter(|&it| it <= LAST_DATE);
    let refuse = || {
        Error::failure(format_args!(
            "SOURCE_DATE_EPOCH '{}': expected the seconds since 1970",
            text.display()
        ))
    };
    seconds.map(Some).ok_or_else(refuse)
}

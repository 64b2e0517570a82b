//! How one release follows another.

use std::path::PathBuf;
use std::time::SystemTime;

use shared::cli::{Error, Result};

/// The last second of the year 9999, after which HTTP has no dates.
pub(super) const LAST_DATE: u64 = 253_402_300_799;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub cache_policy: CachePolicy,
    pub previous: Option<PathBuf>,
    pub keep: u32,
    pub last_modified: bool,
    pub deltas: bool,
    pub dictionary: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CachePolicy {
    /// One `Cache-Control` for all.
    Fixed,
    /// Fingerprinted files are immutable, and all else is validated.
    Auto,
}

impl CachePolicy {
    pub fn parse(name: &str) -> Result<Self, &'static str> {
        match name {
            "fixed" => Ok(Self::Fixed),
            "auto" => Ok(Self::Auto),
            _ => Err("expected fixed or auto"),
        }
    }
}

impl Settings {
    /// Every pack stands alone, as with the Go program.
    pub const OFF: Self = Self {
        cache_policy: CachePolicy::Fixed,
        previous: None,
        keep: 5,
        last_modified: false,
        deltas: false,
        dictionary: false,
    };

    pub fn recommended(archive: PathBuf) -> Self {
        Self {
            cache_policy: CachePolicy::Auto,
            previous: Some(archive),
            last_modified: true,
            deltas: true,
            dictionary: true,
            ..Self::OFF
        }
    }

    /// Whether anything depends on which release a file belongs to.
    pub fn is_on(&self) -> bool {
        self.cache_policy == CachePolicy::Auto
            || self.previous.is_some()
            || self.last_modified
            || self.deltas
            || self.dictionary
    }
}

/// Seconds since 1970: the clock's, unless a reproducible build has fixed them.
pub(super) fn now() -> Result<u64> {
    let Some(fixed) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|value| !value.is_empty()) else {
        return Ok(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
    };
    fixed
        .to_str()
        .and_then(|text| text.trim().parse().ok())
        .filter(|&seconds| seconds <= LAST_DATE)
        .ok_or_else(|| {
            Error::failure(format_args!(
                "SOURCE_DATE_EPOCH '{}': expected the seconds since 1970",
                fixed.display()
            ))
        })
}

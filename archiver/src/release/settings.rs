//! The flags that say how one release follows another.

use std::path::PathBuf;
use std::time::SystemTime;

use shared::cli::{Arguments, Error, Flag, Group, Result};

pub(crate) const FLAGS: Group = Group {
    title: "Releases",
    flags: &[
        Flag::value("cache-policy", "POLICY", "fixed: an hour; auto: a year if fingerprinted, else no-cache"),
        Flag::value("previous", "FILE", "the archive of the release that this one replaces"),
        Flag::value("keep-releases", "N", "keep the fingerprinted files of N earlier releases (default: 5)"),
        Flag::switch("include-last-modified", "send the date on which each path's content last changed"),
        Flag::switch("deltas", "also store fingerprinted files as deltas from their predecessors"),
        Flag::switch("dictionary", "also store pages compressed with one shared dictionary, if that pays"),
    ],
};

const MAX_KEPT_RELEASES: u32 = 1_000;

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

    /// These settings, changed where a flag says so.
    pub fn adjusted(&self, arguments: &Arguments) -> Result<Self> {
        let switch = |flag, default| arguments.explicit_switch(flag).unwrap_or(default);
        let is_off = |flag| arguments.raw(flag).is_some_and(|value| value == "false");
        let policy = arguments.value("cache-policy", |name| match name {
            "fixed" | "false" => Ok(CachePolicy::Fixed),
            "auto" => Ok(CachePolicy::Auto),
            _ => Err("expected fixed or auto"),
        })?;
        let keep = if is_off("keep-releases") {
            Some(0)
        } else {
            arguments.number("keep-releases", 0..=MAX_KEPT_RELEASES)?
        };
        Ok(Self {
            cache_policy: policy.unwrap_or(self.cache_policy),
            previous: arguments
                .path("previous")
                .or_else(|| self.previous.clone())
                .filter(|_| !is_off("previous")),
            keep: keep.unwrap_or(self.keep),
            last_modified: switch("include-last-modified", self.last_modified),
            deltas: switch("deltas", self.deltas),
            dictionary: switch("dictionary", self.dictionary),
        })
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

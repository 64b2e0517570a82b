//! How one release follows another.

use std::path::PathBuf;

use super::dates::Moment;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub cache_policy: CachePolicy,
    pub previous: Option<PathBuf>,
    pub keep: u32,
    pub last_modified: bool,
    pub deltas: bool,
    pub dictionary: bool,
    /// Absent for the present.
    pub moment: Option<Moment>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CachePolicy {
    /// One `Cache-Control` for all.
    Fixed,
    /// Fingerprinted files are immutable, and all else is validated.
    Auto,
    /// That of `--platform`: all is validated. No flag has asked for it.
    Platform,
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
        moment: None,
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
        self.cache_policy != CachePolicy::Fixed
            || self.previous.is_some()
            || self.last_modified
            || self.deltas
            || self.dictionary
    }
}

//! The names that one key may deploy.

use globset::{GlobBuilder, GlobMatcher};
use shared::cli::{Error, Result};
use shared::sites::parse_host;

/// It must fit in the name of a file, with a suffix.
const MAX_NAME: usize = 250;

/// Without a pattern, every name.
#[derive(Default)]
pub struct Allowed(Vec<GlobMatcher>);

impl Allowed {
    /// Adds a host's name, in which `*` stands for anything.
    pub fn add(&mut self, pattern: &str) -> Result<(), &'static str> {
        const EXPECTED: &str = "expected a name such as example.com or *.preview.example.com";
        parse_host(pattern.replace('*', "x").as_bytes()).ok_or(EXPECTED)?;
        let glob = GlobBuilder::new(pattern.trim_end_matches('.')).case_insensitive(true).build();
        self.0.push(glob.map_err(|_| EXPECTED)?.compile_matcher());
        Ok(())
    }

    pub(crate) fn covers(&self, name: &str) -> bool {
        self.0.is_empty() || self.0.iter().any(|pattern| pattern.is_match(name))
    }

    /// Gives the name as a file spells it.
    pub(crate) fn check(&self, name: &str) -> Result<String> {
        let name = parse_host(name.as_bytes()).filter(|it| it.len() <= MAX_NAME).ok_or_else(|| {
            Error::usage(format_args!(
                "'{name}' is no host's name; write it as example.com, in ASCII and without a port"
            ))
        })?;
        if let Some(host) = name.strip_suffix(".cdb") {
            return Err(Error::usage(format_args!("'{name}' is a file's name; write {host}")));
        }
        if self.covers(&name) {
            return Ok(name);
        }
        let patterns: Vec<_> = self.0.iter().map(|pattern| pattern.glob().glob()).collect();
        Err(Error::failure(format_args!("this key is for {}, not for {name}", patterns.join(" and "))))
    }
}

//! Reads a platform's rules files, and accounts for every line that does not become a rule.

use std::fmt::{self, Display};
use std::path::Path;
use std::rc::Rc;

use shared::cli::{Error, Result};
use shared::log::{error, warn};

use super::Platform;
use crate::report::summary::Count;
use crate::rules::text::{self, MAX_LINE, check_printable, protection};
use crate::site::{Site, is_rules_file};

/// Where a rule was written.
#[derive(Clone)]
pub(super) struct Place {
    pub file: Rc<Path>,
    pub line: usize,
}

/// A line that is neither blank nor a comment, without its indentation.
pub(super) struct Line {
    pub place: Place,
    pub text: String,
}

/// Why a line is left out.
#[derive(Debug, PartialEq)]
pub(super) enum Omission {
    /// It does nothing on the platform either.
    Ignored(String),
    /// The platform follows it, but we cannot.
    Skipped(String),
}

pub(super) type Parsed<T> = Result<T, Omission>;

pub(super) fn ignored<T>(cause: impl Into<String>) -> Parsed<T> {
    Err(Omission::Ignored(cause.into()))
}

pub(super) fn skipped<T>(cause: impl Into<String>) -> Parsed<T> {
    Err(Omission::Skipped(cause.into()))
}

/// Refuses text that is too long for a request or a header, or that would not be read as it looks.
pub(super) fn check_text(text: &str) -> Parsed<()> {
    if text.len() > MAX_LINE {
        return skipped("it is longer than 8 KiB");
    }
    check_printable(text).or_else(skipped)
}

pub(super) struct Report<'a> {
    platform: &'a Platform,
    protections: u64,
}

impl<'a> Report<'a> {
    pub fn new(platform: &'a Platform) -> Self {
        Self { platform, protections: 0 }
    }

    /// The lines of `_redirects` and of `_headers`. The rules files that only we would read get a warning.
    pub fn read_rules_files(&mut self, site: &Site) -> Result<[Vec<Line>; 2]> {
        let (mut redirects, mut headers) = (Vec::new(), Vec::new());
        for source in site.inventory.sources().filter(|it| is_rules_file(&it.file.name)) {
            let (file, content) = (Rc::<Path>::from(source.location()), text::load(source)?);
            let mut lines = Vec::new();
            for (line, text) in (1..).zip(text::lines(&content).map(str::trim)) {
                let place = Place { file: file.clone(), line };
                match protection(text) {
                    _ if text.is_empty() || text.starts_with('#') => {}
                    Some(means) => self.refuse(&place, means),
                    None => lines.push(Line { place, text: text.into() }),
                }
            }
            match &source.path()[..] {
                b"/_redirects" => redirects = lines,
                b"/_headers" => headers = lines,
                _ => self.ignore(file.display(), "only _redirects and _headers in the top folder are read"),
            }
        }
        Ok([redirects, headers])
    }

    /// Gives what was parsed, or warns.
    pub fn accept<T>(&self, place: &Place, parsed: Parsed<T>) -> Option<T> {
        match &parsed {
            Ok(_) => {}
            Err(Omission::Ignored(cause)) => self.ignore(place, cause),
            Err(Omission::Skipped(cause)) => warn!("{place}: skipped: {cause}"),
        }
        parsed.ok()
    }

    pub fn ignore(&self, place: impl Display, cause: impl Display) {
        warn!("{place}: ignored, as on {}: {cause}", self.platform);
    }

    /// Skipping a line that asks for a login would publish what it guards.
    pub fn refuse(&mut self, place: &Place, means: &str) {
        error!(
            "{place}: {means} protects content, and there is no login here; remove it, and --exclude the content"
        );
        self.protections += 1;
    }

    pub fn into_result(self) -> Result<()> {
        let message = format!(
            "nothing was packed, because of {} for protected content",
            Count(self.protections, "line")
        );
        if self.protections == 0 { Ok(()) } else { Err(Error::failure(message)) }
    }
}

impl Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}:{}", self.file.display(), self.line)
    }
}

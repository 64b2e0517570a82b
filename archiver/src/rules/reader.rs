//! Takes the lines of rules files to a dialect's parsers, and accounts for every line that gives no rule.

use std::cell::Cell;
use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use shared::cli::{Error, Result};

use super::pattern::Pattern;
use super::rule::{Block, Fault, Field, Location, Parsed, ignored, unusable};
use super::text::{self, MAX_LINE, protection};
use crate::diagnostics::Diagnostics;
use crate::report::count::Count;
use crate::sources::walk::Source;

/// Reads all the files of a site before it fails, so that one run reports every wrong line.
pub(crate) struct Reader<'a> {
    /// The host that the site was written for, if that is not us.
    platform: Option<&'static str>,
    diagnostics: &'a Diagnostics,
    /// How many lines fail the pack.
    refused: Cell<u64>,
    /// Whether `--platform` would follow or skip one of them. It does so for all that protect nothing.
    suits_a_platform: Cell<bool>,
}

/// A line that is neither blank nor a comment, without its indentation.
pub(crate) struct Line<'t> {
    pub location: Location,
    pub text: &'t str,
}

/// How a dialect writes `_headers`. In each, a pattern starts a block and indentation means nothing.
pub(crate) struct HeaderSyntax {
    pub is_pattern: fn(&str) -> bool,
    pub pattern: fn(&str) -> Parsed<Vec<Pattern>>,
    /// It also gets the spellings of the block's pattern.
    pub field: fn(&str, &[Pattern]) -> Parsed<Field>,
}

impl<'a> Reader<'a> {
    pub fn new(platform: Option<&'static str>, diagnostics: &'a Diagnostics) -> Self {
        Self { platform, diagnostics, refused: Cell::new(0), suits_a_platform: Cell::new(false) }
    }

    /// Reads a file that has a rule on each line.
    pub fn rules<T>(&self, file: Source, parse: impl Fn(&Line) -> Parsed<T>) -> Result<Vec<T>> {
        let text = text::load(file)?;
        Ok(self.lines(file, &text).filter_map(|line| self.accept_line(&line, parse(&line))).collect())
    }

    pub fn blocks(&self, file: Source, syntax: &HeaderSyntax) -> Result<Vec<Block>> {
        let text = text::load(file)?;
        let lines: Vec<_> = self.lines(file, &text).collect();
        let (strays, rest) =
            lines.split_at(lines.iter().position(|it| (syntax.is_pattern)(it.text)).unwrap_or(lines.len()));
        for line in strays {
            let fault: Parsed<()> = match self.platform {
                Some(_) => ignored("no pattern, such as /*, comes before it"),
                None => {
                    (syntax.field)(line.text, &[]).and(unusable("a header must follow a pattern, such as /*"))
                }
            };
            self.accept_line(line, fault);
        }
        let blocks = rest.chunk_by(|_, next| !(syntax.is_pattern)(next.text));
        Ok(blocks.filter_map(|lines| self.block(lines, syntax)).collect())
    }

    /// Gives what was parsed, or reports why there is nothing.
    pub fn accept<T>(&self, location: &Location, parsed: Parsed<T>) -> Option<T> {
        match &parsed {
            Ok(_) => {}
            Err(Fault::Ignored(cause)) => self.ignore(location, cause),
            Err(Fault::Unusable(cause)) if self.platform.is_some() => {
                self.warn(location, format_args!("skipped: {cause}"))
            }
            Err(Fault::Unusable(cause)) => self.refuse(location, cause),
        }
        parsed.ok()
    }

    /// Reports something that would do nothing on any host.
    pub fn ignore(&self, location: impl Display, cause: impl Display) {
        match self.platform {
            Some(platform) => self.warn(location, format_args!("ignored, as on {platform}: {cause}")),
            None => self.warn(location, cause),
        }
    }

    pub fn warn(&self, location: impl Display, message: impl Display) {
        self.diagnostics.warn(format_args!("{location}: {message}"));
    }

    /// Skipping a line that asks for a login would publish what it guards.
    pub fn refuse_protection(&self, location: &Location, means: &str) {
        let cause = "protects content, and there is no login here; remove it, and --exclude the content";
        self.refuse(location, format_args!("{means} {cause}"));
    }

    /// Fails if any line was refused.
    pub fn check(&self) -> Result<()> {
        let hint = ", or give --platform netlify or --platform cloudflare if the site was written for one";
        let hint = if self.suits_a_platform.get() { hint } else { "" };
        let cause = match (self.refused.get(), self.platform) {
            (0, _) => return Ok(()),
            (count, Some(_)) => format!("{} for protected content", Count(count, "line")),
            (count, None) => format!("{}; see kawipiko-site(5){hint}", Count(count, "wrong line")),
        };
        Err(Error::failure(format_args!("nothing was packed, because of {cause}")))
    }

    fn lines<'t>(&self, file: Source, content: &'t str) -> impl Iterator<Item = Line<'t>> {
        let file = Arc::<Path>::from(file.location());
        (1..).zip(text::lines(content)).filter_map(move |(line, whole)| {
            let line = Line { location: Location { file: file.clone(), line }, text: whole.trim_start() };
            if self.platform.is_none() && whole.len() > MAX_LINE {
                return self.accept_line(&line, unusable("the line is longer than 8 KiB"));
            }
            if line.text.is_empty() || line.text.starts_with('#') {
                return None;
            }
            let Some(means) = self.platform.and_then(|_| protection(line.text)) else { return Some(line) };
            self.refuse_protection(&line.location, means);
            None
        })
    }

    /// The first of `lines` holds the pattern.
    fn block(&self, lines: &[Line], syntax: &HeaderSyntax) -> Option<Block> {
        let (first, below) = lines.split_first()?;
        let mut patterns = (syntax.pattern)(first.text);
        let is_empty = below.is_empty() && (patterns.is_ok() || self.platform.is_some());
        match &mut patterns {
            _ if is_empty => {
                patterns = ignored("no header follows this pattern; patterns cannot share a block")
            }
            Err(Fault::Unusable(cause) | Fault::Ignored(cause)) if self.platform.is_some() => {
                cause.push_str(" (this holds for the whole block)")
            }
            _ => {}
        }
        let patterns = self.accept_line(first, patterns);
        if patterns.is_none() && self.platform.is_some() {
            return None;
        }
        let field = |line: &Line| (syntax.field)(line.text, patterns.as_deref().unwrap_or_default());
        let fields = below
            .iter()
            .filter_map(|line| Some((line.location.line, self.accept_line(line, field(line))?)))
            .collect();
        Some(Block { location: first.location.clone(), patterns: patterns?, fields })
    }

    fn accept_line<T>(&self, line: &Line, parsed: Parsed<T>) -> Option<T> {
        if matches!(parsed, Err(Fault::Unusable(_))) && protection(line.text).is_none() {
            self.suits_a_platform.set(true);
        }
        self.accept(&line.location, parsed)
    }

    fn refuse(&self, location: &Location, cause: impl Display) {
        self.diagnostics.error(format_args!("{location}: {cause}"));
        self.refused.set(self.refused.get() + 1);
    }
}

//! A redirect or rewrite as both platforms understand it: of all that match a request, only the first counts.

use foldhash::HashMap;
use shared::log::warn;
use shared::pattern::{MAX_WILDCARDS, Piece};
use shared::url;

use super::report::{Omission, Parsed, Place, Report, skipped};
use crate::rules::order::Coverage;
use crate::rules::pattern::{Pattern, decode};
use crate::rules::redirects::{Target, split_authority};
use crate::rules::{Answer, Route};
use crate::sources::walk::Source;

pub(super) struct Rule {
    pub place: Place,
    /// The spellings of the source. The first has every wildcard.
    pub patterns: Vec<Pattern>,
    /// The paths to which the rule does not apply although they match.
    pub exception: Option<Pattern>,
    /// Whether the patterns are for `host/path`.
    pub has_host: bool,
    pub is_forced: bool,
    pub status: u16,
    pub target: Target,
}

/// A status, and what goes with it.
pub(super) type Outcome<'a> = (u16, Answer<'a>);

impl Rule {
    /// Whether this serves each file at its own path, as a rule does that only shields it from later ones.
    pub fn is_identity(&self) -> bool {
        self.status == 200 && self.target == Target::Rewrite(self.patterns[0].as_target())
    }

    pub fn warn_of_missing_file(&self, path: &[u8]) {
        let path = String::from_utf8_lossy(path);
        warn!("{}: the site has no file at {path}, so this rule answers as for a missing page", self.place);
    }
}

/// The routes that try each of `outcomes` for each of `patterns`.
pub(super) fn routes<'a>(patterns: &[Pattern], outcomes: &[Outcome<'a>]) -> Vec<Route<'a>> {
    let each = patterns.iter().flat_map(|pattern| outcomes.iter().map(move |outcome| (pattern, outcome)));
    each.map(|(pattern, (status, answer))| Route::new(pattern.clone(), *status, answer.clone())).collect()
}

/// A site's 404 page. Without one there is a text of our own, since the server's would lack the site's headers.
pub(super) fn not_found(page: Option<Source>) -> Outcome {
    (404, page.map_or(Answer::Text("404 Not Found\n"), Answer::File))
}

/// A redirect to a decoded path.
pub(super) fn redirect<'a>(status: u16, path: &[u8]) -> Outcome<'a> {
    let mut location = Vec::new();
    url::encode_path(path, &mut location);
    (status, Answer::Redirect(location))
}

/// Leaves out the rules that an earlier one always comes before.
pub(super) fn drop_hidden(rules: Vec<Rule>, report: &Report) -> Vec<Rule> {
    let (mut owners, mut patterns) = (HashMap::default(), Vec::new());
    for (position, rule) in rules.iter().enumerate().filter(|(_, rule)| rule.exception.is_none()) {
        for pattern in &rule.patterns {
            owners.entry(&pattern.tokens).or_insert_with(|| patterns.push((pattern, position)));
        }
    }
    let coverage = Coverage::new(patterns.iter().map(|&(pattern, _)| pattern));
    let first_for = |pattern: &Pattern| coverage.of(pattern).first().map(|&id| patterns[id].1);
    let is_hidden = |(position, rule): (usize, &Rule)| {
        let winner = rule.patterns.iter().map(|it| first_for(it).unwrap_or(position)).max();
        let winner = winner.filter(|&winner| winner < position).map(|winner| &rules[winner].place);
        winner
            .inspect(|it| report.ignore(&rule.place, format_args!("the rule at {it} comes first")))
            .is_some()
    };
    let hidden: Vec<_> = rules.iter().enumerate().map(is_hidden).collect();
    rules.into_iter().zip(hidden).filter_map(|(rule, is_hidden)| (!is_hidden).then_some(rule)).collect()
}

/// Appends a literal part of a pattern, decoded.
pub(super) fn push_text(pattern: &mut Pattern, text: &str) -> Parsed<()> {
    decode(text).map(|text| pattern.push_literal(&text)).map_err(Omission::Skipped)
}

/// One wildcard is kept free, to stand for the host.
pub(super) fn check_wildcards(pattern: Pattern) -> Parsed<Pattern> {
    match pattern.names.len() {
        ..MAX_WILDCARDS => Ok(pattern),
        _ => skipped(format!("a pattern may have {} wildcards at most", MAX_WILDCARDS - 1)),
    }
}

/// Parses a target that starts with a slash or is a URL.
pub(super) fn parse_target(text: &str, source: &Pattern, status: u16) -> Parsed<Target> {
    let is_constant = |text| pieces(text, source).len() == 1;
    match (split_authority(text), status) {
        // A request that could add to the host could send its visitor anywhere.
        (Some((host, _)), 300..400) if host.is_empty() || !is_constant(host) => {
            skipped("the host of a target must be written out, without placeholders")
        }
        (_, 300..400) => template(text, source, encode).map(Target::Redirect),
        (Some(_), _) => skipped("there is no proxy here; redirect with 302, or put a reverse proxy in front"),
        (None, _) => match text.split(['?', '#']).next().unwrap_or(text) {
            path if is_constant(path) => decode(path).map(Target::File).or_else(skipped),
            path => template(path, source, decode).map(Target::Rewrite),
        },
    }
}

/// Encodes `text` with its placeholders as captures, and its literals put through `convert`.
pub(super) fn template(
    text: &str,
    source: &Pattern,
    convert: fn(&str) -> Result<Vec<u8>, String>,
) -> Parsed<Vec<u8>> {
    let mut encoded = Vec::new();
    for (literal, capture) in pieces(text, source) {
        let literal = convert(literal).or_else(skipped)?;
        encoded
            .extend(Piece::encode([Piece::Literal(&literal)].into_iter().chain(capture.map(Piece::Capture))));
    }
    Ok(encoded)
}

/// Each literal, and the capture that follows it. Both platforms replace `:id` even in `:identity`.
fn pieces<'t>(text: &'t str, source: &Pattern) -> Vec<(&'t str, Option<u8>)> {
    let (mut pieces, mut done) = (Vec::new(), 0);
    for (at, _) in text.match_indices(':') {
        let is_here = |(_, name): &(u8, &String)| !name.is_empty() && text[at + 1..].starts_with(*name);
        if let Some((number, name)) = (0..).zip(&source.names).find(is_here).filter(|_| at >= done) {
            pieces.push((&text[done..at], Some(number)));
            done = at + 1 + name.len();
        }
    }
    pieces.push((&text[done..], None));
    pieces
}

fn encode(url: &str) -> Result<Vec<u8>, String> {
    let mut encoded = Vec::new();
    url::encode_url(url.as_bytes(), &mut encoded);
    Ok(encoded)
}

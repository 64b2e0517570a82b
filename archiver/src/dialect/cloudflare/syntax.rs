//! The lines of `_redirects` and `_headers`, as Cloudflare Pages reads them.

use shared::pattern::Token;

use crate::dialect::platform::{self, check_text, check_wildcards, parse_target};
use crate::rules::pattern::{Pattern, SPLAT, decode};
use crate::rules::reader::{HeaderSyntax, Line};
use crate::rules::rule::{Field, Parsed, Rule, ignored, unusable};
use crate::rules::target::without_query;
use crate::rules::text;

pub(super) const HEADERS: HeaderSyntax =
    HeaderSyntax { is_pattern: platform::is_pattern, pattern: parse_header_pattern, field: parse_field };

/// `SOURCE TARGET [STATUS]`.
pub(super) fn parse_rule(line: &Line) -> Parsed<Rule> {
    let words = text::words(line.text);
    words.iter().try_for_each(|word| check_text(word))?;
    let (source, target, status) = match words[..] {
        [source, target] => (source, target, "302"),
        [source, target, status] => (source, target, status),
        _ => return ignored("expected SOURCE TARGET [STATUS]"),
    };
    let Ok(status @ (200 | 301..=303 | 307 | 308)) = status.parse() else {
        return ignored(format!("'{status}' is none of the statuses 200, 301, 302, 303, 307 and 308"));
    };
    if source.starts_with("https://") || source.starts_with("http://") {
        return ignored("a source cannot name a host");
    }
    match (target.starts_with('/'), target.starts_with("https://")) {
        (false, false) => return ignored("a target starts with / or https://"),
        (false, true) if status == 200 => return ignored("status 200 cannot point to another site"),
        (true, _) if might_loop(source, target) => {
            return ignored("it could loop, since /index.html is redirected to /");
        }
        _ => {}
    }
    let pattern = parse_path(source)?;
    let target = parse_target(target, &pattern, status)?;
    let (location, patterns) = (line.location.clone(), vec![pattern]);
    Ok(Rule { location, patterns, exception: None, is_forced: true, status, target })
}

fn parse_header_pattern(line: &str) -> Parsed<Vec<Pattern>> {
    check_text(line)?;
    match line {
        _ if line.starts_with("https://") => {
            unusable("headers cannot depend on the host; give each host an archive, with --host-archive")
        }
        _ if !line.starts_with('/') => ignored("a pattern starts with / or https://"),
        _ => parse_path(line).map(|pattern| vec![pattern]),
    }
}

/// `Name: value` or `! Name`.
fn parse_field(line: &str, _: &[Pattern]) -> Parsed<Field> {
    match line.strip_prefix("! ").filter(|name| !name.contains(':')) {
        Some(name) => Field::new(name.trim(), None),
        None => platform::split_field(line).and_then(|(name, value)| platform::field(name, value)),
    }
}

/// The platform's own test, which also catches the `/* /index.html 200` of a single-page app.
fn might_loop(source: &str, target: &str) -> bool {
    let source = without_query(source);
    (source.ends_with('/') || source.ends_with("/*"))
        && (target.ends_with("/index") || target.ends_with("/index.html"))
}

/// A star may stand anywhere, and a placeholder may start anywhere.
fn parse_path(text: &str) -> Parsed<Pattern> {
    let text = without_query(text);
    let (mut pattern, mut rest) = (Pattern::literal(b"/"), text.strip_prefix('/').unwrap_or(text));
    if text.contains(char::is_whitespace) {
        return ignored("a pattern stands alone on its line; write %20 for a space");
    }
    while let Some((at, (token, name, after))) =
        rest.match_indices(['*', ':']).find_map(|(at, _)| Some((at, wildcard(&rest[at..])?)))
    {
        pattern.push_literal(&decode(&rest[..at])?);
        if pattern.names.iter().any(|known| known == name) {
            return ignored("a pattern may have one * at most, and each placeholder once");
        }
        if token == Token::Segment && !(after.is_empty() || after.starts_with('/')) {
            return unusable(format!(":{name} must reach to the end of its segment; use * instead"));
        }
        pattern.push_wildcard(token, name);
        rest = after;
    }
    pattern.push_literal(&decode(rest)?);
    check_wildcards(pattern)
}

/// The wildcard with which `text` starts, its name, and what follows it.
fn wildcard(text: &str) -> Option<(Token, &str, &str)> {
    if let Some(after) = text.strip_prefix('*') {
        return Some((Token::Star, SPLAT, after));
    }
    let text = text.strip_prefix(':').filter(|it| it.starts_with(|it: char| it.is_ascii_alphabetic()))?;
    let end = text.find(|it: char| !it.is_ascii_alphanumeric() && it != '_').unwrap_or(text.len());
    Some((Token::Segment, &text[..end], &text[end..]))
}

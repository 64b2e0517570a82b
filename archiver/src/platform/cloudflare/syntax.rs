//! The lines of `_redirects` and `_headers`, as Cloudflare Pages reads them.

use shared::headers::Edit;
use shared::pattern::Token;

use crate::platform::headers::{self, Field};
use crate::platform::report::{Line, Parsed, check_text, ignored, skipped};
use crate::platform::rule::{Rule, check_wildcards, parse_target, push_text};
use crate::rules::headers::check_edit;
use crate::rules::pattern::{Pattern, SPLAT};

/// `SOURCE TARGET [STATUS]`.
pub(super) fn parse_rule(line: &Line) -> Parsed<Rule> {
    let words: Vec<_> = line.text.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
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
    let place = line.place.clone();
    Ok(Rule {
        place,
        patterns: vec![pattern],
        exception: None,
        has_host: false,
        is_forced: true,
        status,
        target,
    })
}

pub(super) fn parse_header_pattern(line: &str) -> Parsed<Vec<Pattern>> {
    match line {
        _ if line.starts_with("https://") => {
            skipped("headers cannot depend on the host; give each host an archive, with --host-archive")
        }
        _ if !line.starts_with('/') => ignored("a pattern starts with / or https://"),
        _ => parse_path(line).map(|pattern| vec![pattern]),
    }
}

/// `Name: value` or `! Name`.
pub(super) fn parse_field(line: &str) -> Parsed<Field> {
    match line.strip_prefix("! ").filter(|name| !name.contains(':')).map(str::trim) {
        Some(name) => check_edit(Edit::Remove(name)).map(|()| (name.into(), None)).or_else(skipped),
        None => headers::split(line).and_then(|(name, value)| headers::field(name, value)),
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
        push_text(&mut pattern, &rest[..at])?;
        if pattern.names.iter().any(|known| known == name) {
            return ignored("a pattern may have one * at most, and each placeholder once");
        }
        if token == Token::Segment && !(after.is_empty() || after.starts_with('/')) {
            return skipped(format!(":{name} must reach to the end of its segment; use * instead"));
        }
        pattern.push_wildcard(token, name);
        rest = after;
    }
    push_text(&mut pattern, rest)?;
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

fn without_query(text: &str) -> &str {
    text.split(['?', '#']).next().unwrap_or(text)
}

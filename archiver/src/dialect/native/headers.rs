//! Parses `_headers`: blocks of a pattern line, then `Name: value` or `! Name` lines.

use shared::headers::Edit;

use crate::rules::pattern::Pattern;
use crate::rules::reader::HeaderSyntax;
use crate::rules::rule::{Block, Field, Parsed, unusable};
use crate::rules::text::{self, check_printable};

pub(super) const SYNTAX: HeaderSyntax =
    HeaderSyntax { is_pattern, pattern: parse_pattern, field: parse_field };

/// A later block's `Cache-Control` replaces an earlier one's, but the lines of one block are one value.
pub(super) fn edits(block: &Block) -> Vec<u8> {
    let is_policy = |name: &str| name.eq_ignore_ascii_case("Cache-Control");
    let mut merged: Vec<(&str, Option<String>)> = Vec::new();
    for (_, Field { name, value }) in &block.fields {
        match (value, merged.iter_mut().rfind(|(name, _)| is_policy(name))) {
            (Some(value), Some((_, Some(earlier)))) if is_policy(name) => earlier.extend([", ", value]),
            _ => merged.push((name, value.clone())),
        }
    }
    Edit::encode(
        merged
            .iter()
            .map(|(name, value)| value.as_ref().map_or(Edit::Remove(name), |it| Edit::Set(name, it))),
    )
}

fn is_pattern(line: &str) -> bool {
    ["/", "./", "*", "://", "http://", "https://"].iter().any(|start| line.starts_with(start))
}

fn parse_pattern(line: &str) -> Parsed<Vec<Pattern>> {
    let [text] = text::words(line)[..] else {
        return unusable("a pattern stands alone on its line; write %20 for a space");
    };
    check_printable(text)?;
    match text.strip_prefix('.').unwrap_or(text) {
        path if path.starts_with(['/', '*']) => Ok(vec![Pattern::parse(b"/", path)?]),
        _ => unusable("headers cannot depend on the host; give each host an archive, with --host-archive"),
    }
}

fn parse_field(line: &str, patterns: &[Pattern]) -> Parsed<Field> {
    let line = line.replace('\t', " ");
    let text = without_comment(line.trim_start());
    check_printable(text)?;
    let field = match (text.strip_prefix('!'), text.split_once(':')) {
        (Some(name), _) => Field::new(name.trim(), None)?,
        (None, Some((name, value))) => Field::new(name.trim(), Some(value.trim()))?,
        (None, None) => return unusable("expected 'Name: value', '! Name' or a pattern that starts with /"),
    };
    if field.value.iter().any(|value| patterns.iter().any(|pattern| pattern.is_used_in(value))) {
        return unusable("placeholders are not filled in within a header; write a block for each value");
    }
    Ok(field)
}

/// Cuts at a `#` after a space. One in quotes, or that starts a value as in `X-Colour: #fff`, is text.
fn without_comment(text: &str) -> &str {
    let mut is_quoted = false;
    for (at, character) in text.char_indices() {
        is_quoted ^= character == '"';
        if character == '#' && !is_quoted && text[..at].ends_with(char::is_whitespace) {
            let before = text[..at].trim_end();
            if before.split_once(':').is_none_or(|(_, value)| !value.is_empty()) {
                return before;
            }
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::rule::Fault;

    fn cause_of<T: std::fmt::Debug>(parsed: Parsed<T>) -> String {
        let Err(Fault::Unusable(cause)) = parsed else { panic!("{parsed:?}") };
        cause
    }

    #[test]
    fn a_hash_is_a_comment_only_where_it_cannot_be_part_of_the_value() {
        for (line, value) in [
            ("  A: b # why", "b"),
            (" A:b #why", "b"),
            (" A: #fff # white", "#fff"),
            (" A: </b#c>", "</b#c>"),
            (" A: \"b # c\"", "\"b # c\""),
        ] {
            assert_eq!(
                parse_field(line, &[]),
                Ok(Field { name: "A".into(), value: Some(value.into()) }),
                "{line}"
            );
        }
        assert_eq!(parse_field("  ! ETag # none", &[]), Ok(Field { name: "ETag".into(), value: None }));
        assert_eq!(parse_pattern("  /* # all"), Ok(vec![Pattern::below(b"/")]));
    }

    #[test]
    fn each_mistake_is_named() {
        for (line, cause) in [
            ("  just words", "expected 'Name: value'"),
            ("  A B: c", "not the name"),
            ("  content-length: 1", "frames the response"),
            ("  ! Date", "computes it"),
            ("  ETag: \"a\"", "--include-etag"),
            ("  Basic-Auth: a:b", "password"),
            ("  Content-Encoding: identity", "never sent"),
            ("  A: b\x0bc", "U+000B"),
        ] {
            let error = cause_of(parse_field(line, &[]));
            assert!(error.contains(cause), "{line}: {error}");
        }
        assert!(cause_of(parse_pattern("/a A: b")).contains("stands alone"));
        assert!(cause_of(parse_pattern("https://a.test/*")).contains("--host-archive"));
    }

    #[test]
    fn no_accepted_header_can_break_out_of_its_line() {
        let parts =
            ["A", "b", ":", ": ", " ", "!", "#", "\"", "/", "*", "é", "\u{85}", "\0", "\x7f", "\u{a0}"];
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(3), 0);
        for _ in 0..30_000 {
            let text: String = (0..random.usize(..8)).map(|_| parts[random.usize(..parts.len())]).collect();
            if let Ok(Field { name, value: Some(value) }) = parse_field(&format!(" {text}"), &[]) {
                accepted += 1;
                assert!(
                    !name.is_empty() && name.bytes().all(|it| it.is_ascii_graphic() && it != b':'),
                    "{text}"
                );
                assert!(value == value.trim() && !value.contains(char::is_control), "{text}");
            }
        }
        assert!(accepted > 300, "{accepted}");
    }
}

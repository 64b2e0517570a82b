//! The left side of a rule: a path in which `:name` stands for a segment and `*` for anything.

use shared::pattern::{MAX_WILDCARDS, Piece, Token};
use shared::url;

use crate::site::compose;

/// The name by which a target refers to the star.
pub(crate) const SPLAT: &str = "splat";

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Pattern {
    /// Literals are decoded, and no two are adjacent.
    pub tokens: Vec<Token>,
    /// The name of each wildcard, in order.
    pub names: Vec<String>,
}

impl Pattern {
    /// Parses `text`, which continues the decoded `base`. That ends in a slash.
    pub fn parse(base: &[u8], text: &str) -> Result<Self, String> {
        if text.contains('?') {
            return Err("a rule cannot depend on the query; write %3F for a question mark in a name".into());
        }
        if text.contains('#') {
            return Err(
                "browsers do not send the part after #; write %23 for that character in a name".into()
            );
        }
        let mut pattern = Self::literal(base);
        for piece in text.split_inclusive('/').filter(|&piece| piece != "/") {
            let segment = piece.trim_end_matches('/');
            pattern.push_segment(segment)?;
            pattern.push_literal(&piece.as_bytes()[segment.len()..]);
        }
        if pattern.names.len() > MAX_WILDCARDS {
            return Err(format!("a pattern may have {MAX_WILDCARDS} wildcards at most"));
        }
        Ok(pattern)
    }

    /// Matches one decoded path.
    pub fn literal(path: &[u8]) -> Self {
        Self { tokens: vec![Token::Literal(path.into())], names: Vec::new() }
    }

    /// Matches all that is below `folder`.
    pub fn below(folder: &[u8]) -> Self {
        Self { tokens: vec![Token::Literal(folder.into()), Token::Star], names: vec![SPLAT.into()] }
    }

    /// Whether this is for `host/path`, and not for `/path`.
    pub fn has_host(&self) -> bool {
        match self.tokens.first() {
            Some(Token::Literal(start)) => !start.starts_with(b"/"),
            first => first == Some(&Token::Segment),
        }
    }

    /// The one path that this matches, if it has no wildcard.
    pub fn exact(&self) -> Option<&[u8]> {
        match &self.tokens[..] {
            [Token::Literal(path)] => Some(path),
            _ => None,
        }
    }

    /// The path of a pattern that is exact, or `/dir/` for `/dir/*`.
    pub fn anchor(&self) -> Option<&[u8]> {
        match &self.tokens[..] {
            [Token::Literal(folder), Token::Star] if folder.ends_with(b"/") => Some(folder),
            _ => self.exact(),
        }
    }

    /// Whether `text` holds a placeholder that this pattern defines.
    pub fn is_used_in(&self, text: &str) -> bool {
        let mut used = text.match_indices(':').filter_map(|(at, _)| placeholder(&text[at..]));
        used.any(|name| self.names.iter().any(|known| known == name))
    }

    /// Two paths that match, one with each star empty and one with it two segments long.
    /// A pattern that matches both matches all that this one does.
    pub fn samples(&self) -> [Vec<u8>; 2] {
        // Control bytes stand for text that no other pattern spells out.
        [&b""[..], b"\x01/\x02"].map(|star| {
            let parts = self.tokens.iter().map(|token| match token {
                Token::Literal(text) => &text[..],
                Token::Segment => b"\x03",
                Token::Star => star,
            });
            parts.collect::<Vec<_>>().concat()
        })
    }

    /// The same pattern with its start in NFC, if that is another one.
    pub fn composed(&self) -> Option<Self> {
        let Token::Literal(start) = self.tokens.first()? else { return None };
        let start = Token::Literal(compose(start)?);
        Some(Self { tokens: [&[start], &self.tokens[1..]].concat(), names: self.names.clone() })
    }

    /// The pattern in the form of a decoded target, each wildcard being its own capture.
    pub fn as_target(&self) -> Vec<u8> {
        let mut numbers = 0..;
        Piece::encode(self.tokens.iter().map(|token| match token {
            Token::Literal(text) => Piece::Literal(text),
            _ => Piece::Capture(numbers.next().unwrap_or_default()),
        }))
    }

    /// The pattern as it was written, but decoded.
    pub fn label(&self) -> Vec<u8> {
        let (mut label, mut names) = (Vec::new(), self.names.iter());
        for token in &self.tokens {
            match token {
                Token::Literal(text) => label.extend(text),
                Token::Segment => {
                    label.extend([":", names.next().map_or("", String::as_str)].concat().bytes())
                }
                Token::Star => label.extend(names.next().map(|_| b'*')),
            }
        }
        label
    }

    fn push_segment(&mut self, segment: &str) -> Result<(), String> {
        if let Some(name) = placeholder(segment) {
            if name.len() + 1 < segment.len() {
                return Err(format!(":{name} must be a whole segment; write %3A for a colon in a name"));
            }
            if self.is_used_in(segment) {
                return Err(format!(":{name} is used twice; give each placeholder a name of its own"));
            }
            self.push_wildcard(Token::Segment, name);
            return Ok(());
        }
        if matches!(&decode(segment)?[..], b"." | b"..") {
            return Err("a pattern cannot hold . or .. as a segment".into());
        }
        for (position, part) in segment.split('*').enumerate() {
            if position > 0 && self.tokens.last() != Some(&Token::Star) {
                self.push_wildcard(Token::Star, SPLAT);
            }
            self.push_literal(&decode(part)?);
        }
        Ok(())
    }

    pub fn push_wildcard(&mut self, token: Token, name: &str) {
        self.tokens.push(token);
        self.names.push(name.into());
    }

    pub fn push_literal(&mut self, text: &[u8]) {
        match self.tokens.last_mut() {
            Some(Token::Literal(before)) => before.extend(text),
            _ if text.is_empty() => {}
            _ => self.tokens.push(Token::Literal(text.into())),
        }
    }
}

/// Gives `host/`.
pub(crate) fn parse_host(authority: &str) -> Result<Vec<u8>, String> {
    let mut host = Vec::new();
    url::normalise_host(authority.as_bytes(), &mut host);
    let is_name = host.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(byte));
    let is_ipv6 = host.starts_with(b"[") && url::is_authority(&host);
    if host.is_empty() || !(is_name || is_ipv6) {
        return Err(format!("'{authority}' is not one host; write it out in ASCII, without wildcards"));
    }
    host.push(b'/');
    Ok(host)
}

/// The name in `:name`, if `text` starts with one.
pub(crate) fn placeholder(text: &str) -> Option<&str> {
    let name = text.strip_prefix(':')?.split(|it: char| !it.is_ascii_alphanumeric() && it != '_').next()?;
    name.starts_with(|first: char| !first.is_ascii_digit()).then_some(name)
}

/// Decodes the escapes in a part of a path.
pub(crate) fn decode(text: &str) -> Result<Vec<u8>, String> {
    let mut decoded = Vec::with_capacity(text.len());
    for (position, segment) in text.split('/').enumerate() {
        decoded.extend((position > 0).then_some(b'/'));
        url::decode_segment(segment.as_bytes(), &mut decoded)
            .map_err(|_| format!("'{segment}' has a bad escape; write %25 for a percent sign"))?;
    }
    Ok(decoded)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label(text: &str) -> Result<String, String> {
        Pattern::parse(b"/", text).map(|pattern| String::from_utf8(pattern.label()).unwrap())
    }

    #[test]
    fn patterns_are_decoded_and_their_slashes_merged() {
        assert_eq!(label("a%20b//:id/**.css"), Ok("/a b/:id/*.css".into()));
        assert_eq!(Pattern::parse(b"/", "wiki/File:a%2A").unwrap().exact(), Some(&b"/wiki/File:a*"[..]));
        assert_eq!(Pattern::parse(b"/blog/", "").unwrap().exact(), Some(&b"/blog/"[..]));
    }

    #[test]
    fn what_could_never_match_as_meant_is_refused() {
        for text in ["a?b=c", "a#b", "100%", "a/../b", "%2e", ":a.html", ":a/:a", &"*/".repeat(17)] {
            assert!(label(text).is_err(), "{text}");
        }
        assert!(label(&"*/".repeat(16)).is_ok());
    }
}

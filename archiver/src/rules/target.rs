//! The right side of a rule: a URL or a path, in which placeholders stand for what the pattern captured.

use shared::pattern::Piece;
use shared::url;

#[derive(Debug, PartialEq)]
pub(crate) enum Target {
    /// A percent-encoded URL, as [`Piece`]s.
    Redirect(Vec<u8>),
    /// A decoded path with captures, as [`Piece`]s.
    Rewrite(Vec<u8>),
    /// A decoded path.
    File(Vec<u8>),
}

/// Encodes `text` as [`Piece`]s, with its literals put through `convert`.
///
/// `placeholder` gets the offset of each colon. If a placeholder starts there, it gives its capture and its name.
pub(crate) fn template<'t>(
    text: &str,
    placeholder: impl Fn(usize) -> Result<Option<(usize, &'t str)>, String>,
    convert: fn(&str) -> Result<Vec<u8>, String>,
) -> Result<Vec<u8>, String> {
    let (mut encoded, mut done) = (Vec::new(), 0);
    for (at, _) in text.match_indices(':') {
        if at >= done
            && let Some((capture, name)) = placeholder(at)?
        {
            let literal = convert(&text[done..at])?;
            encoded.extend(Piece::encode([Piece::Literal(&literal), Piece::Capture(capture as u8)]));
            done = at + 1 + name.len();
        }
    }
    encoded.extend(Piece::encode([Piece::Literal(&convert(&text[done..])?)]));
    Ok(encoded)
}

/// Escapes what no URL may hold.
pub(crate) fn encode(url: &str) -> Result<Vec<u8>, String> {
    let mut encoded = Vec::new();
    url::encode_url(url.as_bytes(), &mut encoded);
    Ok(encoded)
}

pub(crate) fn without_query(url: &str) -> &str {
    url.split(['?', '#']).next().unwrap_or(url)
}

/// The host of `scheme://host/rest` or `//host/rest`, and what follows it.
pub(crate) fn split_authority(url: &str) -> Option<(&str, &str)> {
    let (scheme, after) = url.split_once("//")?;
    let is_scheme = |name: &str| {
        name.starts_with(|it: char| it.is_ascii_alphabetic())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
    };
    (scheme.is_empty() || scheme.strip_suffix(':').is_some_and(is_scheme))
        .then(|| after.split_at(after.find(['/', '?', '#']).unwrap_or(after.len())))
}

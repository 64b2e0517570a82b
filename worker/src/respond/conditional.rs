//! Preconditions (RFC 9110, section 13.1).
//!
//! Where an archive holds no date for a file, the conditions on dates are ignored, as the RFC prescribes.

use std::cmp::Ordering;

use httpdate::HttpDate;
use shared::headers::Block;

use super::response::ETag;
use crate::http::request::{Field, Request, members};

pub(super) const FIELDS: [Field; 4] =
    [Field::IfMatch, Field::IfUnmodifiedSince, Field::IfNoneMatch, Field::IfModifiedSince];

/// Whether the answer must be 412. A condition on the tag overrides one on the date (section 13.2.2).
#[inline]
pub(super) fn fails(request: &Request, etag: ETag, headers: Block) -> bool {
    match (request.get(Field::IfMatch), request.get(Field::IfUnmodifiedSince)) {
        (None, Some(since)) => compare(headers, since) == Some(Ordering::Greater),
        (tags, _) => !allows(tags, etag, headers),
    }
}

/// Whether the answer may be 304. A later date will not do: after a rollback, the current content is the older.
#[inline]
pub(super) fn is_not_modified(request: &Request, etag: ETag, headers: Block) -> bool {
    match (request.get(Field::IfNoneMatch), request.get(Field::IfModifiedSince)) {
        (None, Some(since)) => compare(headers, since) == Some(Ordering::Equal),
        (tags, _) => is_cached(tags, etag, headers),
    }
}

/// How the file's date compares with `date`, if both are valid.
#[inline(never)]
pub(super) fn compare(headers: Block, date: &[u8]) -> Option<Ordering> {
    let parse = |text| str::from_utf8(text).ok()?.parse::<HttpDate>().ok();
    Some(parse(headers.date()?)?.cmp(&parse(date)?))
}

/// `If-Match`: whether the request may go ahead.
#[inline]
fn allows(condition: Option<&[u8]>, etag: ETag, headers: Block) -> bool {
    condition.is_none_or(|list| list == b"*" || members(list).any(|tag| is_same(tag, etag, headers)))
}

/// `If-None-Match`: whether the client has this representation. A weak tag will do.
#[inline]
fn is_cached(condition: Option<&[u8]>, etag: ETag, headers: Block) -> bool {
    let is_equivalent = |tag: &[u8]| is_same(tag.strip_prefix(b"W/").unwrap_or(tag), etag, headers);
    condition.is_some_and(|list| list == b"*" || members(list).any(is_equivalent))
}

/// `If-Range`: whether a part would fit what the client has.
pub(super) fn is_unchanged(condition: Option<&[u8]>, etag: ETag, headers: Block) -> bool {
    condition.is_none_or(|tag| is_same(tag, etag, headers))
}

fn is_same(tag: &[u8], etag: ETag, headers: Block) -> bool {
    let ([b'"', digits @ .., b'"'], Some(etag)) = (tag, etag) else { return false };
    match (digits.strip_prefix(etag), headers.etag_suffix()) {
        (Some([b'-', rest @ ..]), Some(suffix)) => rest == suffix,
        (rest, suffix) => matches!((rest, suffix), (Some([]), None)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_if_none_match_takes_a_weak_tag() {
        let etag = Some(&[b'a'; 64]);
        let strong = format!("\"{}\"", "a".repeat(64));
        for (condition, expected) in [
            (strong.clone(), [true, true, true]),
            (format!("W/{strong}"), [false, true, false]),
            (format!("\"x\" , {strong}"), [true, true, false]),
            ("*".into(), [true, true, false]),
            ("a".repeat(64), [false; 3]),
            ("Sun, 06 Nov 1994 08:49:37 GMT".into(), [false; 3]),
        ] {
            let condition = Some(condition.as_bytes());
            assert_eq!(
                [allows, is_cached, is_unchanged].map(|holds| holds(condition, etag, Block::default())),
                expected
            );
        }
        assert!(!allows(Some(strong.as_bytes()), None, Block::default()));
    }
}

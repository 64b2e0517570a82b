//! Chooses a stored delta for a client that has its dictionary (RFC 9842).

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use shared::archive::{Body, Digest, Variant, Variants, dcz};
use shared::headers::Block;
use shared::url;

use super::negotiate;
use crate::http::request::{Field, Request};
use crate::paging::View;

/// The delta to send in place of the `ordinary` body, if there is one that the client can use.
#[inline(never)]
pub(super) fn choose(
    archive: View,
    request: &Request,
    headers: Block,
    variants: &Variants,
    ordinary: Variant,
) -> Option<Body> {
    let available = parse(request.get(Field::AvailableDictionary)?)?;
    if !negotiate::allows_delta(request.get(Field::AcceptEncoding)?, ordinary.encoding)
        || !is_readable(request, headers)
    {
        return None;
    }
    let header =
        |delta| archive.body(delta).ok()?.get(..dcz::HEADER).filter(|header| archive.can_read(header));
    variants.deltas().find(|&delta| header(delta).and_then(dcz::dictionary) == Some(&available))
}

/// Puts the percent-encoded `prefix` before the paths in the fields that offer dictionaries.
#[inline(never)]
pub(super) fn relocate(block: &mut Cow<[u8]>, prefix: &[u8]) {
    const OFFER: &str = "Use-As-Dictionary";
    let text = |name| Block(block).get(name).and_then(|value| str::from_utf8(value).ok());
    // The archiver puts its link last.
    let link = text("Link")
        .filter(|it| it.ends_with("rel=\"compression-dictionary\""))
        .and_then(|it| it.rsplit_once('<'));
    let (name, value) = match (text(OFFER).and_then(|it| it.strip_prefix("match=\"/")), link) {
        _ if prefix.is_empty() => return,
        (Some(rest), _) => (OFFER, format!("match=\"{}/{rest}", url::quote_pattern(prefix))),
        (None, Some((others, rest))) if rest.starts_with('/') && !rest.starts_with("//") => {
            ("Link", format!("{others}<{}{rest}", String::from_utf8_lossy(prefix)))
        }
        _ => return,
    };
    let mut headers = Block(block).decode();
    headers.set(name, &value);
    *block = headers.encode().into();
}

/// A byte sequence (RFC 9651, section 3.3.5) that holds a SHA-256.
fn parse(value: &[u8]) -> Option<Digest> {
    let [b':', digits @ .., b':'] = value else { return None };
    let mut digest = Digest::default();
    let length =
        STANDARD_NO_PAD.decode_slice(digits.strip_suffix(b"=").unwrap_or(digits), &mut digest).ok()?;
    (length == digest.len()).then_some(digest)
}

/// Whether the page that asks may read the response. If not, a delta's size could betray its content (section 9.3.3).
fn is_readable(request: &Request, headers: Block) -> bool {
    match (request.get(Field::SecFetchSite), request.get(Field::SecFetchMode)) {
        (None | Some(b"same-origin"), _) | (_, None | Some(b"navigate" | b"same-origin")) => true,
        (_, Some(b"cors")) => {
            let allowed = headers.get("Access-Control-Allow-Origin");
            request.get(Field::Origin).is_some_and(|origin| allowed == Some(b"*") || allowed == Some(origin))
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::STANDARD;

    use super::*;

    #[test]
    fn only_a_whole_digest_between_colons_is_taken() {
        let mut random = fastrand::Rng::with_seed(9);
        for length in (0..70).cycle().take(1_000) {
            let bytes: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
            let digits = STANDARD.encode(&bytes);
            assert_eq!(parse(format!(":{digits}:").as_bytes()), bytes[..].try_into().ok());
            for wrong in [digits.clone(), format!(":{digits}"), format!(":{digits}:, :{digits}:")] {
                assert_eq!(parse(wrong.as_bytes()), None);
            }
            assert_eq!(parse(&[b":\0", &bytes[..], b":"].concat()), None);
        }
    }
}

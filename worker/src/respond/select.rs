//! Decides how much of which encoding of a file to send, in the order of RFC 9110, section 13.2.2.

use std::borrow::Cow;

use bytes::Bytes;
use shared::archive::{Archive, Damaged, Encoding, Variant, Variants};
use shared::headers::Block;

use super::range::{self, Part};
use super::response::{Detail, ETag, Representation};
use super::{Builtin, Response, conditional, negotiate};
use crate::{Field, Request};

#[inline(always)]
pub(super) fn content(
    archive: &'static Archive,
    builtin: &'static Builtin,
    request: &Request,
    status: u16,
    headers: Cow<'static, [u8]>,
    variants: &Variants,
) -> Result<Response, Damaged> {
    let has_etag = Block(&headers).has_etag();
    let etag = |variant: Variant| archive.body_digest(variant.body).filter(|_| has_etag);

    let is_encoded = |variant: Variant| variant.encoding != Encoding::Identity;
    let (mut variant, vary) = match variants.sole() {
        Some(variant) => (variant, is_encoded(variant)),
        None => {
            let chosen = negotiate::choose(variants.iter(), request.get(Field::AcceptEncoding));
            (chosen.ok_or(Damaged)?, variants.iter().any(is_encoded))
        }
    };
    let mut part = Part::Whole;
    if status == 200 && request.get(Field::Range).is_some() {
        let identity = variants.iter().find(|&variant| !is_encoded(variant)).unwrap_or(variant);
        part = requested_part(request, identity.body.span.length, etag(identity));
        if part != Part::Whole {
            variant = identity;
        }
    }

    let whole = archive.body(variant.body)?;
    let mut representation =
        Representation { encoding: variant.encoding, vary, etag: etag(variant), part: None };
    let (status, body) = match part {
        _ if status != 200 => (status, whole),
        _ if !conditional::allows(request.get(Field::IfMatch), representation.etag) => {
            return Ok(builtin.error(412));
        }
        _ if conditional::is_cached(request.get(Field::IfNoneMatch), representation.etag) => (304, &[][..]),
        Part::Whole => (200, whole),
        Part::Range { first, last } => {
            representation.part = Some((first, whole.len() as u64));
            (206, whole.get(first as usize..=last as usize).ok_or(Damaged)?)
        }
        Part::Unsatisfiable => {
            return Ok(Response { detail: Detail::Unsatisfiable(whole.len() as u64), ..builtin.error(416) });
        }
    };
    Ok(Response { status, headers, detail: Detail::Stored(representation), body: Bytes::from_static(body) })
}

fn requested_part(request: &Request, length: u64, etag: ETag) -> Part {
    let applies = request.method == b"GET" && conditional::is_unchanged(request.get(Field::IfRange), etag);
    request.get(Field::Range).filter(|_| applies).map_or(Part::Whole, |value| range::parse(value, length))
}

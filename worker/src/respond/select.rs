//! Decides how much of which encoding of a file to send, in the order of RFC 9110, section 13.2.2.

use std::borrow::Cow;
use std::cmp::Ordering;

use shared::archive::{Body, Damaged, Encoding, Variant, Variants};
use shared::headers::Block;

use super::builtin::Builtin;
use super::range::{self, Part};
use super::response::{Detail, ETag, Representation};
use super::{Response, conditional, dictionary, multipart, negotiate};
use crate::http::fields::encoder::{Coding, Vary};
use crate::http::request::{Field, Request};
use crate::paging::View;

#[inline(always)]
pub(super) fn content<'a>(
    archive: View<'a>,
    builtin: &'static Builtin,
    request: &Request,
    status: u16,
    headers: Cow<'a, [u8]>,
    variants: &Variants,
) -> Result<Response<'a>, Damaged> {
    let block = Block(&headers);
    let etag = |body: Body| if block.has_etag() { archive.body_digest(body) } else { None };

    let is_encoded = |variant: Variant| variant.encoding != Encoding::Identity;
    let (mut variant, vary) = match variants.sole() {
        Some(variant) => (variant, if is_encoded(variant) { Vary::Encoding } else { Vary::Nothing }),
        None => {
            let chosen = negotiate::choose(variants.iter(), request.get(Field::AcceptEncoding));
            let has_deltas = variants.deltas().next().is_some();
            (chosen.ok_or(Damaged)?, if has_deltas { Vary::EncodingAndDictionary } else { Vary::Encoding })
        }
    };
    let (mut part, mut delta) = (Part::Whole, None);
    if status == 200 && request.get(Field::Range).is_some() {
        let identity = variants.iter().find(|&variant| !is_encoded(variant)).unwrap_or(variant);
        part = requested_part(request, identity.body.span.length, etag(identity.body), block, vary);
        if part != Part::Whole {
            variant = identity;
        }
    } else if vary == Vary::EncodingAndDictionary {
        // A client that got the ordinary body before it had the dictionary needs no delta.
        delta = dictionary::choose(archive, request, block, variants, variant)
            .filter(|_| !conditional::is_not_modified(request, etag(variant.body), block));
    }
    let (body, coding) =
        delta.map_or((variant.body, Coding::Ordinary(variant.encoding)), |it| (it, Coding::Delta));

    let whole = archive.body(body)?;
    let mut representation = Representation { coding, vary, etag: etag(body), part: None };
    let (status, body) = match part {
        _ if status != 200 => (status, whole),
        Part::Whole if !request.has_any(conditional::FIELDS) => (200, whole),
        _ if conditional::fails(request, representation.etag, block) => return Ok(builtin.error(412)),
        _ if conditional::is_not_modified(request, representation.etag, block) => (304, &[][..]),
        Part::Whole => (200, whole),
        Part::Range { first, last } => {
            representation.part = Some((first, whole.len() as u64));
            (206, whole.get(first as usize..=last as usize).ok_or(Damaged)?)
        }
        Part::Ranges(ranges) => {
            let parts = multipart::compose(block, &archive.hold(whole), archive.body_digest(body), &ranges);
            if let Some((headers, body)) = parts.filter(|_| !is_encoded(variant)) {
                let detail = Detail::Stored(representation);
                return Ok(Response { status: 206, headers: headers.into(), detail, body });
            }
            (200, whole)
        }
        Part::Unsatisfiable => {
            return Ok(Response { detail: Detail::Unsatisfiable(whole.len() as u64), ..builtin.error(416) });
        }
    };
    Ok(Response { status, headers, detail: Detail::Stored(representation), body: archive.hold(body).into() })
}

#[inline(never)]
fn requested_part(request: &Request, length: u64, etag: ETag, headers: Block, vary: Vary) -> Part {
    let condition = request.get(Field::IfRange);
    // A date does not say which encoding the client has a part of.
    let dated = Some(headers).filter(|_| vary == Vary::Nothing);
    let same_date = || conditional::compare(dated?, condition?).filter(|&order| order == Ordering::Equal);
    let applies = request.method == b"GET"
        && (conditional::is_unchanged(condition, etag, headers) || same_date().is_some());
    request.get(Field::Range).filter(|_| applies).map_or(Part::Whole, |value| range::parse(value, length))
}

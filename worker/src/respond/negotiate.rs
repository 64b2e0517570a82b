//! Chooses which stored encoding of a body to send (RFC 9110, section 12.5.3).

use std::cmp::Reverse;

use shared::archive::{Encoding, Variant, dcz};

use crate::http::request::members;

/// The one that the client likes best, and the smallest of equals.
///
/// Where it accepts none, or does not say, the most widely understood: identity if there is one.
pub(super) fn choose(
    variants: impl Iterator<Item = Variant> + Clone,
    accepted: Option<&[u8]>,
) -> Option<Variant> {
    let weights = weights(accepted.unwrap_or_default());
    let weight = |variant: &Variant| weights[variant.encoding as usize];
    let acceptable = variants.clone().filter(|variant| weight(variant) > 0);
    let best = acceptable.min_by_key(|variant| (Reverse(weight(variant)), variant.body.span.length));
    best.or_else(|| variants.min_by_key(|variant| variant.encoding))
}

/// Whether the client names `dcz`, and likes it no less than the `ordinary` choice.
pub(super) fn allows_delta(accepted: &[u8], ordinary: Encoding) -> bool {
    let least = weights(accepted)[ordinary as usize].max(1);
    codings(accepted)
        .any(|(coding, weight)| coding.eq_ignore_ascii_case(dcz::TOKEN.as_bytes()) && weight >= least)
}

/// In thousandths. An identity that goes unmentioned has none, and so is the last resort.
fn weights(accepted: &[u8]) -> [u16; Encoding::ALL.len()] {
    let (mut named, mut others) = ([None; Encoding::ALL.len()], 0);
    for (coding, weight) in codings(accepted) {
        let coding = if coding.eq_ignore_ascii_case(b"x-gzip") { b"gzip" } else { coding };
        match Encoding::ALL.iter().find(|known| coding.eq_ignore_ascii_case(known.token().as_bytes())) {
            Some(&encoding) => named[encoding as usize] = Some(weight),
            None if coding == b"*" => others = weight,
            None => {}
        }
    }
    named.map(|weight| weight.unwrap_or(others))
}

/// Each coding that has a valid weight.
fn codings(accepted: &[u8]) -> impl Iterator<Item = (&[u8], u16)> {
    members(accepted).filter_map(|member| {
        let mut parts = member.splitn(2, |&byte| byte == b';');
        Some((parts.next()?.trim_ascii_end(), parts.next().map_or(Some(1000), quality)?))
    })
}

/// Section 12.4.2, but taking `.5` and further decimals too, as clients send them.
fn quality(parameter: &[u8]) -> Option<u16> {
    let [b'q' | b'Q', b'=', number @ ..] = parameter.trim_ascii() else { return None };
    let number: f32 = str::from_utf8(number).ok()?.parse().ok()?;
    (0.0..=1.0).contains(&number).then(|| (number * 1000.0).round() as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_follow_the_field() {
        for (accepted, [identity, gzip, brotli]) in [
            ("", [0, 0, 0]),
            ("gzip, deflate, br", [0, 1000, 1000]),
            ("GZIP ; Q=0.5,br;q=0", [0, 500, 0]),
            ("*;q=0.2, identity;q=1.000", [1000, 200, 200]),
            ("x-gzip;q=.001,,", [0, 1, 0]),
            ("br;q=2, gzip;q=nan, identity;level=1", [0, 0, 0]),
            ("gzipped, brotli", [0, 0, 0]),
        ] {
            assert_eq!(weights(accepted.as_bytes())[..3], [identity, gzip, brotli], "{accepted}");
        }
    }

    #[test]
    fn any_written_weights_are_read_back() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..2_000 {
            let expected = Encoding::ALL.map(|_| random.u16(..=1000));
            let mut members = Encoding::ALL.map(|encoding| {
                let (weight, gap) = (expected[encoding as usize], random.choice(["", " ", "\t"]).unwrap());
                format!("{gap}{}{gap};{gap}q={}.{:03}", encoding.token(), weight / 1000, weight % 1000)
            });
            random.shuffle(&mut members);
            assert_eq!(weights(members.join(",").as_bytes()), expected);
        }
    }
}

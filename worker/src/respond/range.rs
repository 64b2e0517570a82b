//! Reads `Range` (RFC 9110, section 14).

use crate::http::request::{decimal, members};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Whole,
    /// Both are within the body.
    Range {
        first: u64,
        last: u64,
    },
    Unsatisfiable,
}

/// A server may ignore the field, and we do so for several ranges, another unit or a malformed value.
pub(super) fn parse(value: &[u8], length: u64) -> Part {
    single(value, length).unwrap_or(Part::Whole)
}

fn single(value: &[u8], length: u64) -> Option<Part> {
    let (unit, ranges) = value.split_at_checked(6)?;
    let mut ranges = members(ranges);
    let range = ranges.next().filter(|_| unit.eq_ignore_ascii_case(b"bytes=") && ranges.next().is_none())?;
    let dash = memchr::memchr(b'-', range)?;
    let (first, last) = match (&range[..dash], &range[dash + 1..]) {
        // All of an empty body satisfies a suffix, but no `Content-Range` can say so.
        (b"", suffix) if length == 0 && decimal(suffix)? > 0 => return None,
        (b"", suffix) => (length.saturating_sub(decimal(suffix)?), u64::MAX),
        (first, b"") => (decimal(first)?, u64::MAX),
        (first, last) => (decimal(first)?, decimal(last)?),
    };
    (first <= last).then(|| {
        if first < length { Part::Range { first, last: last.min(length - 1) } } else { Part::Unsatisfiable }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_clamped_refused_or_ignored() {
        let range = |first, last| Part::Range { first, last };
        for (value, length, part) in [
            ("bytes=0-1", 1000, range(0, 1)),
            ("Bytes=0-99999999999999999999999", 1000, range(0, 999)),
            ("bytes=999-", 1000, range(999, 999)),
            ("bytes=-1,", 1000, range(999, 999)),
            ("bytes=-5000", 1000, range(0, 999)),
            ("bytes=1000-", 1000, Part::Unsatisfiable),
            ("bytes=-0", 1000, Part::Unsatisfiable),
            ("bytes=0-", 0, Part::Unsatisfiable),
            ("bytes=-1", 0, Part::Whole),
            ("bytes=0-1,5-6", 1000, Part::Whole),
            ("bytes=5-2", 1000, Part::Whole),
            ("bytes=+1-2", 1000, Part::Whole),
            ("bytes=-", 1000, Part::Whole),
            ("lines=0-1", 1000, Part::Whole),
        ] {
            assert_eq!(parse(value.as_bytes(), length), part, "{value}");
        }
    }

    #[test]
    fn a_range_never_leaves_the_body() {
        let mut random = fastrand::Rng::with_seed(6);
        for _ in 0..20_000 {
            let tail: String = (0..random.usize(..6))
                .filter_map(|_| random.choice(["-", "-", "0", "7", "12", ",", " "]))
                .collect();
            let length = random.u64(..15);
            if let Part::Range { first, last } = parse(format!("bytes={tail}").as_bytes(), length) {
                assert!(first <= last && last < length, "{tail} of {length}");
            }
        }
    }
}

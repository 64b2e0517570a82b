//! Reads `Range` (RFC 9110, section 14).

use crate::http::request::{decimal, members};

/// zsync asks for twenty at a time. Each costs a few lines of the response.
const MAX_RANGES: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Whole,
    /// Both are within the body.
    Range {
        first: u64,
        last: u64,
    },
    /// The first and last byte of two or more ranges, in the order asked for. No byte is in two of them.
    Ranges(Box<[(u64, u64)]>),
    Unsatisfiable,
}

/// A server may ignore the field, and we do so for another unit, a malformed value, and ranges that overlap or are
/// too many (section 14.2).
pub(super) fn parse(value: &[u8], length: u64) -> Part {
    let ranges = value.split_at_checked(6).filter(|(unit, _)| unit.eq_ignore_ascii_case(b"bytes="));
    let mut ranges = members(ranges.unwrap_or_default().1);
    let part = match (ranges.next(), ranges.next()) {
        (Some(a), Some(b)) => several([a, b].into_iter().chain(ranges), length),
        (only, _) => only.and_then(|range| single(range, length)),
    };
    part.unwrap_or(Part::Whole)
}

fn single(range: &[u8], length: u64) -> Option<Part> {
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

/// Leaves out those that lie beyond the body.
#[cold]
fn several<'a>(ranges: impl Iterator<Item = &'a [u8]>, length: u64) -> Option<Part> {
    let mut kept: Vec<(u64, u64)> = Vec::new();
    for (count, range) in ranges.enumerate() {
        match single(range, length).filter(|_| count < MAX_RANGES)? {
            Part::Range { first, last } if kept.iter().any(|it| first <= it.1 && it.0 <= last) => {
                return None;
            }
            Part::Range { first, last } => kept.push((first, last)),
            _ => {}
        }
    }
    Some(match kept[..] {
        [] => Part::Unsatisfiable,
        [(first, last)] => Part::Range { first, last },
        _ => Part::Ranges(kept.into()),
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
            ("bytes=5-6, 0-4,1000-,-1", 1000, Part::Ranges([(5, 6), (0, 4), (999, 999)].into())),
            ("bytes=0-1,1000-", 1000, range(0, 1)),
            ("bytes=1000-,2000-", 1000, Part::Unsatisfiable),
            ("bytes=0-5,5-6", 1000, Part::Whole),
            ("bytes=990-,-1", 1000, Part::Whole),
            ("bytes=0-1,x", 1000, Part::Whole),
            ("bytes=5-2", 1000, Part::Whole),
            ("bytes=+1-2", 1000, Part::Whole),
            ("bytes=-", 1000, Part::Whole),
            ("lines=0-1", 1000, Part::Whole),
        ] {
            assert_eq!(parse(value.as_bytes(), length), part, "{value}");
        }
    }

    #[test]
    fn there_may_be_a_hundred_ranges() {
        let ask = |count| {
            let ranges: Vec<_> = (0..count).map(|at| format!("{at}-{at}")).collect();
            parse(format!("bytes={}", ranges.join(",")).as_bytes(), 1000)
        };
        assert!(matches!(ask(100), Part::Ranges(ranges) if ranges.len() == 100));
        assert_eq!(ask(101), Part::Whole);
    }

    #[test]
    fn ranges_never_leave_the_body_or_repeat_a_byte() {
        let (mut random, mut several) = (fastrand::Rng::with_seed(6), 0);
        for _ in 0..20_000 {
            let parts = ["-", "-", "0", "7", "12", ",", " ", "1-2,", "3-7,"];
            let tail: String = (0..random.usize(..6)).filter_map(|_| random.choice(parts)).collect();
            let length = random.u64(..15);
            let mut ranges = match parse(format!("bytes={tail}").as_bytes(), length) {
                Part::Range { first, last } => vec![(first, last)],
                Part::Ranges(ranges) => ranges.into(),
                Part::Whole | Part::Unsatisfiable => continue,
            };
            several += usize::from(ranges.len() > 1);
            ranges.sort_unstable();
            assert!(ranges.iter().all(|&(first, last)| first <= last && last < length), "{tail} of {length}");
            assert!(ranges.is_sorted_by(|a, b| a.1 < b.0), "{tail} of {length}");
        }
        assert!(several > 100, "{several}");
    }
}

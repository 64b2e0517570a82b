//! Reads durations as Go writes them: `250ms`, `1.5s`, `1m30s`.

use std::time::Duration;

/// Go's own limit, about 292 years. Adding that much to an `Instant` cannot overflow.
const MAX_NANOSECONDS: u128 = i64::MAX as u128;

pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let nanoseconds =
        nanoseconds(text).ok_or("expected a duration with a unit, such as 250ms, 1s or 1m30s")?;
    if nanoseconds > MAX_NANOSECONDS {
        return Err("expected a duration of at most 292 years");
    }
    Ok(Duration::from_nanos(nanoseconds as u64))
}

fn nanoseconds(text: &str) -> Option<u128> {
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    if rest == "0" {
        return Some(0);
    }
    let is_numeric = |character: char| character.is_ascii_digit() || character == '.';
    let mut total: u128 = 0;
    loop {
        let (number, tail) = rest.split_at(rest.find(|character| !is_numeric(character))?);
        let (unit, tail) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
        total = total.saturating_add(scale(number, unit_nanoseconds(unit)?)?);
        if tail.is_empty() {
            return Some(total);
        }
        rest = tail;
    }
}

fn scale(number: &str, unit: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = [whole, fraction].concat().parse().ok()?;
    Some(digits.checked_mul(unit)? / 10u128.checked_pow(fraction.len().try_into().ok()?)?)
}

fn unit_nanoseconds(unit: &str) -> Option<u128> {
    Some(match unit {
        "ns" => 1,
        "us" | "\u{b5}s" | "\u{3bc}s" => 1_000,
        "ms" => 1_000_000,
        "s" => 1_000_000_000,
        "m" => 60_000_000_000,
        "h" => 3_600_000_000_000,
        _ => return None,
    })
}

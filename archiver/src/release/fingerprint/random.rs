//! Tells the digits of a hash from something of the same shape that a person or a clock wrote.

use super::Evidence;

/// For each letter from a to z, those that commonly follow it in English. Half of all pairs are here, and they
/// make up 98% of the pairs in the words of a technical manual.
const FOLLOWERS: [&str; 26] = [
    "bcdfgiklmnprstuvwxy",
    "aceijloprstuy",
    "acehiklmorstuy",
    "abcdeilorstuvy",
    "abcdefghiklmnopqrstuvwxy",
    "aefilorstuy",
    "aeghilmnorsu",
    "aeilmortuy",
    "abcdefglmnoprstvxz",
    "eou",
    "aeilns",
    "acdeilnopstuvy",
    "abdeilmopstuy",
    "acdefghiklmnopstuvy",
    "abcdefgiklmnoprstuvwx",
    "adehiloprstuy",
    "u",
    "abcdefgiklmnoprstuvwy",
    "acdefhiklmnopstuwy",
    "acdefhilmnoprstuwy",
    "abcdefgilmnoprst",
    "aeio",
    "aehinors",
    "aceimpt",
    "aceilmnpst",
    "aeio",
];

const HEX_WORDS: [&str; 8] = ["added", "beef", "cafe", "dead", "decade", "facade", "face", "feed"];

/// `text` holds lower-case hex digits.
pub(super) fn is_random_hex(text: &str) -> bool {
    let letters: Vec<_> = text.split(|it: char| it.is_ascii_digit()).filter(|run| !run.is_empty()).collect();
    match letters[..] {
        // A number, or a colour.
        [] => false,
        _ if distinct_digits(text) < 4 => false,
        // A date with a month's name or with a letter after it, or a word with a number.
        ["feb" | "dec"] => false,
        [word] => !starts_with_date(text) && !HEX_WORDS.iter().any(|known| word.contains(known)),
        _ => true,
    }
}

pub(super) fn distinct_digits(hex: &str) -> usize {
    "0123456789abcdef".chars().filter(|&digit| hex.contains(digit)).count()
}

/// `text` holds eight digits of base64url.
pub(super) fn rate_base64(text: &str) -> Evidence {
    let pieces: Vec<_> = text.split(['-', '_']).map(runs).collect();
    let runs = pieces.concat();
    // As in `ui-zh-CN` and `IMG_12`: each piece is a word or an abbreviation, with a number after it at most.
    let is_tidy = pieces.iter().all(|piece| match piece[..] {
        [name, ref rest @ ..] => (name.len() <= 3 || is_word(name)) && rest.iter().all(|run| is_number(run)),
        [] => false,
    });
    let (readable, has_capital) = (readable(&runs), text.contains(|it: char| it.is_ascii_uppercase()));
    // People write few runs, and seldom one of a single letter.
    let lone_letters = runs.iter().filter(|run| run.len() == 1 && !is_number(run)).count();
    let has_long_number = runs.iter().any(|run| is_number(run) && run.len() >= 2);
    let is_terse = runs.len() <= 3 && (readable >= 5 || has_long_number && !is_base32(text));
    // As in `Keyboard` and `onSubmit`, which have a rare pair of letters.
    let is_spoken =
        |run: &&str| run.contains(['a', 'e', 'i', 'o', 'u', 'I']) || run.len() >= 3 && is_base32(run);
    let is_camel_case = runs.len() <= 2 && !is_base32(text) && runs.iter().all(is_spoken);
    // As in `ES2015v2`, `Win32x64` and `Q3FY2024`.
    let is_numbered = matches!(runs[..], [.., "v" | "x", last] if is_number(last))
        || runs.iter().any(|run| run.parse().is_ok_and(|year: u32| (1990..2100).contains(&year)));
    if is_tidy || readable >= 7 || !(has_capital || runs.len() >= 4 && readable < 4) {
        Evidence::None
    } else if is_terse
        || is_numbered
        || is_camel_case
        || !has_capital
        || readable >= 6
        || text.starts_with("__")
    {
        Evidence::Weak
    } else if has_capital && readable <= 4 && runs.len() + lone_letters / 2 >= 5 {
        Evidence::Strong
    } else {
        Evidence::Fair
    }
}

/// Whether `text` is so unlike anything written that it speaks for the tokens of its shape beside it.
pub(super) fn is_unmistakable(text: &str) -> bool {
    match text.get(..8) {
        _ if super::is_hex(text) => distinct_digits(text) > 4,
        Some(start) if is_base32(start) => runs(start).len() >= 3,
        Some(start) if text.contains(|it: char| it.is_ascii_uppercase()) => {
            rate_base64(start) == Evidence::Strong
        }
        _ => text.matches(['-', '_']).count() <= 1 && text.split(['-', '_', '~']).flat_map(runs).count() >= 4,
    }
}

/// Nothing, unless `text` starts with a low digit and goes on in digits, small letters and `-_~`, as Turbopack's do.
pub(super) fn rate_base38(text: &str) -> Option<Evidence> {
    let is_digit = |byte: u8| byte.is_ascii_digit() || byte.is_ascii_lowercase() || b"-_~".contains(&byte);
    if !text.starts_with(['0', '1', '2', '3', '4']) || !text.bytes().all(is_digit) {
        return None;
    }
    let runs: Vec<_> = text.split(['-', '_', '~']).flat_map(runs).collect();
    let letters: usize = runs.iter().filter(|run| !is_number(run)).map(|run| run.len()).sum();
    Some(if letters >= 5 && readable(&runs) <= 5 { Evidence::Fair } else { Evidence::None })
}

/// Whether sixteen digits of base64url are more likely drawn at random than written.
pub(super) fn is_identifier(text: &str) -> bool {
    let runs: Vec<_> = text.split(['-', '_']).flat_map(runs).collect();
    runs.len() >= 5 && readable(&runs) <= 9 && text.contains(|it: char| it.is_ascii_uppercase())
}

/// How many characters are those of words and of long numbers.
fn readable(runs: &[&str]) -> usize {
    runs.iter().filter(|run| is_word(run) || is_number(run) && run.len() >= 4).map(|run| run.len()).sum()
}

/// As esbuild writes.
pub(super) fn is_base32(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'2'..=b'7'))
}

fn is_number(run: &str) -> bool {
    run.starts_with(|it: char| it.is_ascii_digit())
}

/// Splits letters and digits as a reader would: `myXMLFile2` into `my`, `XML`, `File` and `2`.
fn runs(text: &str) -> Vec<&str> {
    let bytes = text.as_bytes();
    let starts_run = |&at: &usize| {
        let (before, here) = (bytes[at - 1], bytes[at]);
        let leads_a_word = bytes.get(at + 1).is_some_and(u8::is_ascii_lowercase);
        before.is_ascii_digit() != here.is_ascii_digit()
            || here.is_ascii_uppercase() && (before.is_ascii_lowercase() || leads_a_word)
    };
    let ends = (1..bytes.len()).filter(starts_run).chain([bytes.len()]);
    let runs = ends.scan(0, |start, end| Some(&text[std::mem::replace(start, end)..end]));
    runs.filter(|run| !run.is_empty()).collect()
}

/// Whether a run could be said aloud.
fn is_word(run: &str) -> bool {
    let small = run.to_ascii_lowercase();
    let is_common = |pair: &[u8]| {
        let followers = FOLLOWERS.get(usize::from(pair[0].wrapping_sub(b'a')));
        followers.is_some_and(|followers| followers.as_bytes().contains(&pair[1]))
    };
    let shortest = if run.ends_with(|it: char| it.is_ascii_uppercase()) { 5 } else { 3 };
    run.len() >= shortest
        && small.contains(['a', 'e', 'i', 'o', 'u', 'y'])
        && small.as_bytes().windows(2).all(is_common)
}

/// A year and a month, with the century or without it and with a day.
pub(super) fn starts_with_date(text: &str) -> bool {
    let pair = |at: usize| text.get(at..at + 2).and_then(|digits| digits.parse::<u8>().ok());
    matches!(
        (pair(0), pair(2), pair(4)),
        (Some(19 | 20), Some(_), Some(1..=12)) | (Some(10..=39), Some(1..=12), Some(1..=31))
    )
}

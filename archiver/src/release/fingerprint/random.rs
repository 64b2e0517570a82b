//! Tells the digits of a hash from something of the same shape that a person or a clock wrote.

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

/// How likely a hash is, going by where a file lies and how the rest of its name is made.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Odds {
    Low,
    Even,
    High,
}

/// `text` holds lower-case hex digits.
pub(super) fn is_random_hex(text: &str) -> bool {
    let distinct = "0123456789abcdef".chars().filter(|&digit| text.contains(digit)).count();
    let letters: Vec<_> = text.split(|it: char| it.is_ascii_digit()).filter(|run| !run.is_empty()).collect();
    match letters[..] {
        // A number, or a colour.
        [] => false,
        _ if distinct < 4 => false,
        // A date with a month's name or with a letter after it, or a word with a number.
        ["feb" | "dec"] => false,
        [word] => !starts_with_date(text) && !HEX_WORDS.iter().any(|known| word.contains(known)),
        _ => true,
    }
}

/// `text` holds digits of base64url. The likelier a hash is, the more it takes to be read as words.
pub(super) fn is_random_base64(text: &str, odds: Odds) -> bool {
    let pieces: Vec<_> = text.split(['-', '_']).map(runs).collect();
    let runs = pieces.concat();
    let is_number = |run: &str| run.starts_with(|it: char| it.is_ascii_digit());
    // As in `ui-zh-CN` and `IMG_12`: each piece is a word or an abbreviation, with a number after it at most.
    let is_tidy = pieces.iter().all(|piece| match piece[..] {
        [name, ref rest @ ..] => (name.len() <= 3 || is_word(name)) && rest.iter().all(|run| is_number(run)),
        [] => false,
    });
    let readable = runs.iter().filter(|run| is_word(run) || is_number(run) && run.len() >= 4);
    let readable: usize = readable.map(|run| run.len()).sum();
    let has_capital = text.contains(|it: char| it.is_ascii_uppercase());
    if odds == Odds::High {
        return !is_tidy && readable < 7 && (has_capital || runs.len() >= 4 && readable < 4);
    }
    // As in `scrollTo`, `Bold700i` and `OsStrExt`.
    let is_camel_case = odds == Odds::Low
        && runs.iter().all(|run| run.len() >= 2 && run.ends_with(|it: char| it.is_ascii_lowercase()));
    let is_name =
        readable >= 6 || runs.len() <= 3 && (readable >= 4 || is_camel_case) || text.starts_with("__");
    has_capital && !is_tidy && !is_name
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
fn starts_with_date(text: &str) -> bool {
    let pair = |at: usize| text.get(at..at + 2).and_then(|digits| digits.parse::<u8>().ok());
    matches!(
        (pair(0), pair(2), pair(4)),
        (Some(19 | 20), Some(_), Some(1..=12)) | (Some(10..=39), Some(1..=12), Some(1..=31))
    )
}

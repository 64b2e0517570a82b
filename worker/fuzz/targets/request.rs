//! Paths, hosts, ranges, conditions and negotiation, against a site with rules.
#![no_main]

use std::ops::Range;

use kawipiko_fuzz::{Answer, Question, site};
use worker::Handler;

libfuzzer_sys::fuzz_target!(|question: Question| check(question));

fn check(mut question: Question) {
    // A list that comes in several fields is for the targets of the protocols.
    let mut names = std::collections::BTreeSet::new();
    question.0.retain(|(name, _)| names.insert(name.clone()));
    let handler = &mut site::handler(false);
    let answer = Answer::to(&question, handler);

    if let Some(location) = answer.get("location") {
        let is_local = location.starts_with('/') && !location.starts_with("//");
        assert!(is_local || location.starts_with("https://b.test/"), "{location}");
    }
    if let Some(coding) = answer.get("content-encoding") {
        let accepted = String::from_utf8_lossy(question.get("accept-encoding").unwrap());
        assert!(is_acceptable(coding, &accepted.to_ascii_lowercase()), "{coding} for {accepted}");
        assert_eq!(answer.get("vary"), Some("Accept-Encoding"));
    }
    match (answer.status(), question.get(":method").unwrap()) {
        (200, b"GET") => assert!(answer.get("etag").is_none_or(|tag| tag == site::tag(&answer.body))),
        (206 | 416, _) => check_range(&question, &answer, handler),
        (304, _) => {
            let condition = String::from_utf8_lossy(question.get("if-none-match").unwrap());
            assert!(condition == "*" || condition.contains(answer.get("etag").unwrap()));
        }
        (204, method) => assert!(method == b"OPTIONS" && answer.body.is_empty()),
        (412, _) => assert!(question.get("if-match").is_some()),
        (_, b"HEAD") => {
            question.0.retain(|(name, _)| name != b"range");
            question.0[0].1 = b"GET".into();
            assert_eq!(answer, Answer { body: Vec::new(), ..Answer::to(&question, handler) });
        }
        _ => {}
    }
}

/// Whether the coding, or failing that `*`, is listed with a weight above zero.
fn is_acceptable(coding: &str, accepted: &str) -> bool {
    let weights = |wanted: &str| -> Vec<f32> {
        let members = accepted.split(',').map(|member| member.split_once(';').unwrap_or((member, "q=1")));
        let named = members.filter(|(name, _)| name.trim().replace("x-gzip", "gzip") == wanted);
        let weights = named.filter_map(|(_, weight)| weight.trim().strip_prefix("q=")?.parse().ok());
        weights.filter(|weight| (0.0..=1.0).contains(weight)).collect()
    };
    let named = weights(coding);
    if named.is_empty() { weights("*") } else { named }.iter().any(|&weight| weight > 0.0)
}

fn check_range(question: &Question, answer: &Answer, handler: &mut Handler) {
    let mut plain = question.clone();
    plain.0.retain(|(name, _)| name.starts_with(b":") || name == b"host");
    let whole = Answer::to(&plain, handler);
    assert_eq!((whole.status(), question.get(":method")), (200, Some(&b"GET"[..])));
    if let Some(condition) = question.get("if-range") {
        assert_eq!(condition, whole.get("etag").unwrap().as_bytes());
    }

    let (ranges, length) = (requested(question, whole.body.len()), whole.body.len());
    let content_range = |range: &Range<usize>| format!("bytes {}-{}/{length}", range.start, range.end - 1);
    match &ranges[..] {
        [] => assert_eq!(answer.get("content-range").unwrap(), format!("bytes */{length}")),
        [range] => {
            assert!(answer.body == whole.body[range.clone()]);
            assert_eq!(answer.get("content-range").unwrap(), content_range(range));
        }
        _ => {
            let media_type = answer.get("content-type").unwrap();
            let delimiter = media_type.replace("multipart/byteranges; boundary=", "\r\n--");
            let mut expected = Vec::new();
            for range in &ranges {
                let (media_type, content_range) = (whole.get("content-type").unwrap(), content_range(range));
                let fields = format!("Content-Type: {media_type}\r\nContent-Range: {content_range}\r\n");
                expected.extend(format!("{delimiter}\r\n{fields}\r\n").bytes());
                expected.extend(&whole.body[range.clone()]);
            }
            assert!(answer.body == [&expected, delimiter.as_bytes(), b"--\r\n"].concat());
            assert!(answer.body.len() <= length + 1024, "ranges have multiplied the response");
            assert_eq!(["content-range", "content-encoding"].map(|name| answer.get(name)), [None; 2]);
        }
    }
    assert_eq!(answer.status() == 416, ranges.is_empty());
    assert!(ranges.is_empty() || answer.get("etag") == whole.get("etag"));
}

/// The ranges of `question` that a body of this length satisfies.
fn requested(question: &Question, length: usize) -> Vec<Range<usize>> {
    let list = str::from_utf8(&question.get("range").unwrap()["bytes=".len()..]).unwrap();
    let number = |digits: &str| digits.parse().unwrap_or(usize::MAX);
    let ranges = list.split(',').map(str::trim).filter(|range| !range.is_empty()).map(|range| {
        match range.split_once('-').unwrap() {
            ("", suffix) => length.saturating_sub(number(suffix))..length,
            (first, last) => number(first)..number(last).saturating_add(1).min(length),
        }
    });
    ranges.filter(|range| range.start < length).collect()
}

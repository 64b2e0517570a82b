//! Lines and batches, without a server.

use std::sync::Arc;
use std::time::Instant;

use super::line::{Formatter, MAX_LINE};
use super::*;
use crate::http::testing::PEER;
use crate::{Field, Peer, Request, Version};

/// The last second of a leap day.
const SECOND: u64 = 1_709_251_199;

/// A request with `text` wherever a client can put some.
fn request<'a>(method: &'a [u8], text: &'a [u8]) -> Request<'a> {
    let mut request = Request::new(Version::Http11);
    (request.method, request.target) = (method, text);
    [Field::Host, Field::Referer, Field::UserAgent].into_iter().for_each(|field| request.add(field, text));
    request
}

fn exchange<'a>(request: &'a Request<'a>) -> Exchange<'a> {
    Exchange { request, peer: &PEER, status: 404, body_length: 13 }
}

fn line(format: AccessFormat, exchange: &Exchange) -> String {
    let mut line = Vec::new();
    Formatter::new(format, false).write(exchange, SECOND, &mut line);
    String::from_utf8(line).unwrap()
}

#[test]
fn the_combined_format_is_the_one_that_analysers_know() {
    let (start, text) = ("127.0.0.1 - - [29/Feb/2024:23:59:59 +0000]", r"/\x22\x0A\xFF");
    let combined = |request| line(AccessFormat::Combined, &exchange(&request));
    let expected = format!("{start} \"GET {text} HTTP/1.1\" 404 13 \"{text}\" \"{text}\"\n");
    assert_eq!(combined(request(b"GET", b"/\"\n\xff")), expected);
    assert_eq!(combined(Request::new(Version::Http11)), format!("{start} \"-\" 404 13 \"-\" \"-\"\n"));
}

#[test]
fn no_bytes_can_break_out_of_a_field_or_overflow_a_batch() {
    const { assert!(MAX_LINE <= 8 << 10) };
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let length = random.usize(..10_000) >> random.u32(..12);
        let text: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
        let peer = &Peer { address: "[1111:2222:3333:4444:5555:6666:7777:8888]:1".parse().unwrap(), ..PEER };
        let request = request(&text, &text);
        let exchange = Exchange { peer, body_length: usize::MAX, ..exchange(&request) };
        let lines = [AccessFormat::Combined, AccessFormat::Json].map(|format| line(format, &exchange));
        for line in &lines {
            assert!(line.len() <= MAX_LINE);
            assert!(line.strip_suffix('\n').unwrap().bytes().all(|byte| matches!(byte, b' '..=b'~')));
        }
        assert_eq!(lines[0].matches('"').count(), 6);

        let json: serde_json::Value = serde_json::from_str(&lines[1]).unwrap();
        let target: Vec<u8> =
            json["target"].as_str().unwrap().chars().map(|character| character as u8).collect();
        assert!(target == text || (length > 600 && text.starts_with(&target)));
        assert_eq!(json["time"], "2024-02-29T23:59:59Z");
    }
}

#[test]
fn every_line_is_either_delivered_whole_or_counted() {
    static DROPPED: AtomicU64 = AtomicU64::new(0);
    let (queue, receiver) = Queue::new(&DROPPED).unwrap();
    let mut buffer =
        AccessBuffer::new(AccessLog { queue: Arc::new(queue), format: AccessFormat::Combined }, false);
    let request = request(b"GET", &[b'a'; 4000]);
    let exchange = exchange(&request);
    (0..4000).for_each(|_| buffer.record(&exchange, SECOND, Instant::now()));

    let expected = line(AccessFormat::Combined, &exchange);
    let (mut delivered, mut batch) = (0, [0; Queue::MAX_BATCH]);
    while let Ok(length) = receiver.recv(&mut batch) {
        assert!(batch[..length].chunks(expected.len()).all(|line| line == expected.as_bytes()));
        delivered += (length / expected.len()) as u64;
        buffer.flush();
    }
    assert!(delivered > 0 && DROPPED.load(Relaxed) > 0);
    assert_eq!(delivered + DROPPED.load(Relaxed), 4000);
}

#[test]
fn logging_a_request_allocates_nothing() {
    static DROPPED: AtomicU64 = AtomicU64::new(0);
    for format in [AccessFormat::Combined, AccessFormat::Json] {
        let (queue, _receiver) = Queue::new(&DROPPED).unwrap();
        let mut buffer = AccessBuffer::new(AccessLog { queue: Arc::new(queue), format }, false);
        let request = request(b"GET", b"/a\"b");
        let log = || (0..1000).for_each(|second| buffer.record(&exchange(&request), second, Instant::now()));
        assert_eq!(allocation_counter::measure(log).count_total, 0);
    }
}

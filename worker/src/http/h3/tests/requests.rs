//! Requests that get an answer, and the limits on them.

use std::time::Duration;

use super::harness::*;
use crate::Settings;
use crate::http::h3::{CONTROL_STREAM, Code, End, frame};

fn status(request: &[Vec<u8>]) -> Option<u16> {
    let mut harness = Harness::new();
    let stream = harness.open(&request.concat(), End::Finished);
    assert_eq!(harness.closed, None);
    harness.status(stream)
}

#[test]
fn a_get_is_answered_with_one_headers_and_one_data_frame() {
    let mut harness = Harness::new();
    let stream = harness.get();
    assert_eq!(harness.status(stream), Some(200));
    assert_eq!(
        frames(&harness.wire.streams[&stream].bytes)[1..],
        [(frame::DATA, b"hello world!\n".to_vec())]
    );
    assert_eq!(harness.wire.streams[&stream].stopped, None);
    assert_eq!(harness.wire.streams[&CONTROL_STREAM].bytes, [0x00, 0x04, 2, 0x21, 0]);
}

#[test]
fn a_body_trailers_and_unknown_frames_are_passed_over() {
    let unknown = || frame(0x21, b"grease");
    let request = [unknown(), head(&[("content-length", "5")]), data(2), unknown(), data(0), data(3)];
    assert_eq!(status(&request), Some(200));
    assert_eq!(status(&[request.concat(), headers(&[("x-sum", "1")]), unknown()]), Some(200));
}

#[test]
fn a_body_may_have_16_kib() {
    assert_eq!(status(&[head(&[]), data(16_000), data(384)]), Some(200));
    assert_eq!(status(&[head(&[]), data(16_000), data(385)]), Some(413));
    assert_eq!(status(&[head(&[("content-length", "16384")]), data(16_384)]), Some(200));
}

#[test]
fn a_head_may_have_128_fields_and_32_kib() {
    assert_eq!(status(&[head(&[("a", "b"); 128])]), Some(200));
    assert_eq!(status(&[head(&[("a", "b"); 129])]), Some(431));
    let weight: usize =
        GET.iter().chain(&[("a", "")]).map(|(name, value)| name.len() + value.len() + 32).sum();
    assert_eq!(status(&[head(&[("a", &"b".repeat(32 * 1024 - weight))])]), Some(200));
    assert_eq!(status(&[head(&[("a", &"b".repeat(32 * 1024 - weight + 1))])]), Some(431));
}

#[test]
fn an_answer_that_the_rest_cannot_change_does_not_wait_for_it() {
    for (start, status) in [
        (head(&[("content-length", "16385")]), 413),
        (frame(frame::HEADERS, &[0; 300_000])[..10].to_vec(), 431),
        (head(&[("expect", "100-continue"), ("content-length", "1")]), 200),
    ] {
        let mut harness = Harness::new();
        let stream = harness.open(&start, End::Open);
        assert_eq!(harness.status(stream), Some(status));
        assert_eq!(harness.wire.streams[&stream].stopped, Some(Code::NoError));
    }
}

#[test]
fn a_delay_holds_each_response_back_for_its_own_time() {
    let mut harness = Harness::with(Settings { delay: Some(Duration::from_secs(60)), ..Settings::default() });
    let (first, cancelled) = (harness.get(), harness.get());
    harness.cancel(cancelled);
    harness.acknowledge();
    harness.wait(10);
    let second = harness.get();
    harness.wait(59_989);
    assert_eq!([harness.status(first), harness.status(second)], [None, None]);
    harness.wait(1);
    assert_eq!([harness.status(first), harness.status(second)], [Some(200), None]);
    harness.wait(10);
    assert_eq!((harness.status(second), harness.status(cancelled), harness.closed), (Some(200), None, None));
}

#[test]
fn interleaved_requests_in_any_pieces_under_any_flow_control_get_the_same_answers() {
    let requests = [
        (head(&[]), 200),
        ([head(&[("content-length", "70")]), data(70), headers(&[("a", "b")])].concat(), 200),
        ([frame(0x40, b""), head(&[("a", "b"); 129])].concat(), 431),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..50 {
        let mut harness = Harness::new();
        harness.grant(0);
        let mut unsent: Vec<_> =
            requests.iter().map(|(bytes, _)| (harness.open(&[], End::Open), &bytes[..])).collect();
        while !unsent.is_empty() {
            let turn = random.usize(..unsent.len());
            let (stream, rest) = &mut unsent[turn];
            let piece = rest.split_off(..random.usize(..20).min(rest.len())).unwrap();
            harness.send(*stream, piece, if rest.is_empty() { End::Finished } else { End::Open });
            harness.grant(random.usize(..3));
            unsent.retain(|(_, rest)| !rest.is_empty());
        }
        harness.grant(usize::MAX);
        assert_eq!(
            [0, 4, 8].map(|stream| harness.status(stream)),
            requests.each_ref().map(|&(_, status)| Some(status))
        );
        assert!(harness.wire.streams[&4].bytes.ends_with(b"hello world!\n"));
    }
}

#[test]
fn a_damaged_request_is_always_answered_reset_or_fatal() {
    let sound =
        [head(&[("content-length", "3"), ("range", "bytes=0-1")]), data(3), headers(&[("a", "b")])].concat();
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..3000 {
        let mut bytes = sound.clone();
        for _ in 0..random.usize(1..4) {
            bytes[random.usize(..sound.len())] = random.u8(..);
        }
        let mut harness = Harness::new();
        let (start, rest) = bytes.split_at(random.usize(..bytes.len()));
        let stream = harness.open(start, End::Open);
        harness.send(stream, &rest[..random.usize(..=2 * rest.len()).min(rest.len())], End::Finished);
        let outcomes =
            [harness.status(stream).is_some(), harness.reset(stream).is_some(), harness.closed.is_some()];
        assert_eq!(outcomes.iter().filter(|&&happened| happened).count(), 1, "{bytes:x?}");
    }
}

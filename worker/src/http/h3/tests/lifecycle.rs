//! Timeouts, and the graceful end of a connection.

use super::harness::*;
use crate::Settings;
use crate::http::h3::{Code, End};

const EVERYTHING: u64 = (1 << 62) - 4;

/// With the harness's round trip of 50 ms.
const GRACE: u64 = 900;

#[test]
fn a_drain_answers_what_crossed_the_first_goaway_and_rejects_what_follows_the_second() {
    let mut harness = Harness::new();
    harness.drain();
    assert_eq!(harness.goaways(), [EVERYTHING]);
    harness.wait(GRACE - 1);
    let (crossed, slow) = (harness.get(), harness.open(&[], End::Open));
    harness.wait(1);
    assert_eq!(harness.goaways(), [EVERYTHING, 8]);

    let late = harness.get();
    harness.wait(20_000);
    harness.send(slow, &head(&[]), End::Finished);
    assert_eq!([harness.status(crossed), harness.status(slow)], [Some(200); 2]);
    assert_eq!(harness.reset(late), Some(Code::RequestRejected));
}

#[test]
fn a_drain_closes_only_after_the_last_response_is_acknowledged() {
    let mut harness = Harness::new();
    harness.get();
    harness.drain();
    harness.wait(20_000);
    assert_eq!(harness.closed, None);
    harness.acknowledge();
    harness.wait(GRACE - 1);
    assert_eq!(harness.closed, None);
    harness.wait(1);
    assert_eq!(harness.closed, Some(Code::NoError));
}

#[test]
fn an_idle_connection_is_drained_after_360_seconds_whatever_else_it_sends() {
    let mut harness = Harness::new();
    harness.wait(100_000);
    harness.get();
    harness.acknowledge();
    harness.wait(359_999);
    harness.send(CLIENT_CONTROL, &[0x00, 0x04, 0], End::Open);
    harness.transmit(1 << 20);
    assert!(harness.goaways().is_empty());
    harness.wait(1 + 2 * GRACE);
    assert_eq!((harness.goaways(), harness.closed), (vec![EVERYTHING, 4], Some(Code::NoError)));
}

#[test]
fn a_head_must_be_whole_within_30_seconds() {
    let (mut harness, head) = (Harness::new(), head(&[]));
    let (timely, late) = (harness.open(&head[..1], End::Open), harness.open(&head[..1], End::Open));
    harness.wait(29_999);
    harness.send(timely, &head[1..], End::Finished);
    harness.send(late, &head[1..2], End::Open);
    harness.wait(1);
    assert_eq!((harness.status(timely), harness.reset(late)), (Some(200), Some(Code::RequestIncomplete)));
    harness.acknowledge();
    harness.wait(2 * GRACE);
    assert_eq!(harness.closed, Some(Code::NoError));
}

#[test]
fn a_reset_after_a_long_silence_is_not_taken_for_a_stalled_response() {
    let mut harness = Harness::new();
    harness.wait(100_000);
    let malformed = harness.open(&headers(&[]), End::Finished);
    harness.wait(29_999);
    assert_eq!((harness.reset(malformed), harness.closed), (Some(Code::MessageError), None));
}

#[test]
fn a_response_must_make_real_progress_every_30_seconds() {
    let mut harness = Harness::new();
    harness.get();
    for _ in 0..3 {
        harness.wait(29_999);
        harness.transmit(4 << 10);
    }
    harness.wait(29_999);
    harness.transmit(100);
    assert_eq!(harness.closed, None);
    harness.wait(1);
    assert_eq!(harness.closed, Some(Code::RequestCancelled));
}

#[test]
fn a_paused_response_is_kept_alive_for_as_long_as_an_idle_connection() {
    for resumes in [true, false] {
        let mut harness = Harness::new();
        harness.grant(10);
        let stream = harness.get();
        harness.wait(359_999);
        assert_eq!((harness.closed, harness.wire.pings), (None, 35));
        harness.grant(if resumes { 1000 } else { 1 });
        harness.wait(1);
        let expected = if resumes { (Some(200), None) } else { (None, Some(Code::RequestCancelled)) };
        assert_eq!((harness.status(stream), harness.closed), expected);
    }
}

#[test]
fn without_timeouts_only_a_drain_ends_a_connection() {
    let mut harness = Harness::with(Settings { timeouts: None, ..Settings::default() });
    let (_, slow) = (harness.get(), harness.open(&[], End::Open));
    harness.wait(1_000_000);
    harness.send(slow, &head(&[]), End::Finished);
    harness.acknowledge();
    harness.wait(1_000_000);
    assert_eq!((harness.status(slow), harness.goaways()), (Some(200), vec![]));
    harness.drain();
    harness.wait(2 * GRACE);
    assert_eq!(harness.closed, Some(Code::NoError));
}

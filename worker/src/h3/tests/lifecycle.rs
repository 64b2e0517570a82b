//! Timeouts, and the graceful end of a connection.

use super::rig::*;
use crate::Settings;
use crate::h3::{Code, End};

const EVERYTHING: u64 = (1 << 62) - 4;

/// With the rig's round trip of 50 ms.
const GRACE: u64 = 900;

#[test]
fn a_drain_answers_what_crossed_the_first_goaway_and_rejects_what_follows_the_second() {
    let mut rig = Rig::new();
    rig.drain();
    assert_eq!(rig.goaways(), [EVERYTHING]);
    rig.wait(GRACE - 1);
    let (crossed, slow) = (rig.get(), rig.open(&[], End::Open));
    rig.wait(1);
    assert_eq!(rig.goaways(), [EVERYTHING, 8]);

    let late = rig.get();
    rig.wait(20_000);
    rig.send(slow, &head(&[]), End::Finished);
    assert_eq!([rig.status(crossed), rig.status(slow)], [Some(200); 2]);
    assert_eq!(rig.reset(late), Some(Code::RequestRejected));
}

#[test]
fn a_drain_closes_only_after_the_last_response_is_acknowledged() {
    let mut rig = Rig::new();
    rig.get();
    rig.drain();
    rig.wait(20_000);
    assert_eq!(rig.closed, None);
    rig.acknowledge();
    rig.wait(GRACE - 1);
    assert_eq!(rig.closed, None);
    rig.wait(1);
    assert_eq!(rig.closed, Some(Code::NoError));
}

#[test]
fn an_idle_connection_is_drained_after_360_seconds_whatever_else_it_sends() {
    let mut rig = Rig::new();
    rig.wait(100_000);
    rig.get();
    rig.acknowledge();
    rig.wait(359_999);
    rig.send(CLIENT_CONTROL, &[0x00, 0x04, 0], End::Open);
    rig.transmit(1 << 20);
    assert!(rig.goaways().is_empty());
    rig.wait(1 + 2 * GRACE);
    assert_eq!((rig.goaways(), rig.closed), (vec![EVERYTHING, 4], Some(Code::NoError)));
}

#[test]
fn a_head_must_be_whole_within_30_seconds() {
    let (mut rig, head) = (Rig::new(), head(&[]));
    let (timely, late) = (rig.open(&head[..1], End::Open), rig.open(&head[..1], End::Open));
    rig.wait(29_999);
    rig.send(timely, &head[1..], End::Finished);
    rig.send(late, &head[1..2], End::Open);
    rig.wait(1);
    assert_eq!((rig.status(timely), rig.reset(late)), (Some(200), Some(Code::RequestIncomplete)));
    rig.acknowledge();
    rig.wait(2 * GRACE);
    assert_eq!(rig.closed, Some(Code::NoError));
}

#[test]
fn a_reset_after_a_long_silence_is_not_taken_for_a_stalled_response() {
    let mut rig = Rig::new();
    rig.wait(100_000);
    let malformed = rig.open(&headers(&[]), End::Finished);
    rig.wait(29_999);
    assert_eq!((rig.reset(malformed), rig.closed), (Some(Code::MessageError), None));
}

#[test]
fn a_response_must_make_real_progress_every_30_seconds() {
    let mut rig = Rig::new();
    rig.grant(10);
    rig.get();
    for _ in 0..3 {
        rig.wait(29_999);
        rig.transmit(4 << 10);
    }
    rig.wait(29_999);
    rig.grant(1);
    rig.transmit(100);
    assert_eq!(rig.closed, None);
    rig.wait(1);
    assert_eq!(rig.closed, Some(Code::RequestCancelled));
}

#[test]
fn without_timeouts_only_a_drain_ends_a_connection() {
    let mut rig = Rig::with(Settings { timeouts: None, ..Settings::default() });
    let (_, slow) = (rig.get(), rig.open(&[], End::Open));
    rig.wait(1_000_000);
    rig.send(slow, &head(&[]), End::Finished);
    rig.acknowledge();
    rig.wait(1_000_000);
    assert_eq!((rig.status(slow), rig.goaways()), (Some(200), vec![]));
    rig.drain();
    rig.wait(2 * GRACE);
    assert_eq!(rig.closed, Some(Code::NoError));
}

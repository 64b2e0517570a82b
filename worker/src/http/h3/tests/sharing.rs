//! How long responses share a connection.

use std::time::Duration;

use bytes::Bytes;

use super::harness::*;
use crate::Priority;
use crate::http::h3::outgoing::{Outgoing, Response};
use crate::http::h3::{Code, End, Refusal, Transport, frame};
use crate::limits::MIN_STEP;
use crate::paging::Pager;

static BODY: [u8; 1 << 20] = [7; 1 << 20];

fn send(outgoing: &mut Outgoing, stream: u64, priority: &str, body: Bytes, transport: &mut impl Transport) {
    let priority = Priority::parse(priority.as_bytes()).unwrap();
    outgoing.send(stream, priority, Response::new(b"head", body.into()), &Pager::default(), transport);
}

fn step(outgoing: &mut Outgoing, transport: &mut impl Transport) -> bool {
    outgoing.room = MIN_STEP;
    outgoing.flush(&Pager::default(), transport)
}

fn priority_update(stream: u64, value: &str) -> Vec<u8> {
    let mut payload = Vec::new();
    frame::put_integer(&mut payload, stream);
    frame(frame::PRIORITY_UPDATE, &[&payload, value.as_bytes()].concat())
}

#[test]
fn incremental_responses_advance_together_and_arrive_whole() {
    let (mut outgoing, mut wire, mut random) =
        (Outgoing::default(), Wire::new(0), fastrand::Rng::with_seed(1));
    let body = Bytes::from((0..2_000_000).map(|_| random.u8(..)).collect::<Vec<_>>());
    for stream in [0, 4, 8] {
        send(&mut outgoing, stream, "i", body.clone(), &mut &mut wire);
    }
    while !outgoing.queue.is_empty() {
        wire.credit = random.usize(..100_000);
        outgoing.unblock();
        while step(&mut outgoing, &mut &mut wire) {}
        let lengths = || wire.streams.values().map(|stream| stream.bytes.len());
        assert!(lengths().max().unwrap() - lengths().min().unwrap() < body.len() / 5);
    }
    for stream in wire.streams.values() {
        assert!(frames(&stream.bytes) == [(frame::HEADERS, b"head".to_vec()), (frame::DATA, body.to_vec())]);
    }
}

#[test]
fn an_urgent_response_waits_for_no_more_than_a_step() {
    let (mut outgoing, mut wire) = (Outgoing::default(), Wire::new(usize::MAX));
    send(&mut outgoing, 0, "u=3", Bytes::from_static(&BODY), &mut &mut wire);
    outgoing.flush(&Pager::default(), &mut &mut wire);
    send(&mut outgoing, 4, "u=0", Bytes::from_static(&BODY[..50_000]), &mut &mut wire);
    for _ in 0..50_000 / MIN_STEP + 1 {
        step(&mut outgoing, &mut &mut wire);
    }
    assert!(wire.streams[&4].is_finished && wire.streams[&0].bytes.len() < 2 * MIN_STEP);
}

#[test]
fn a_priority_update_overrides_the_header_whether_it_comes_before_or_after() {
    for is_before in [true, false] {
        let mut harness = Harness::new();
        harness.send(CLIENT_CONTROL, &[0x00, 0x04, 0], End::Open);
        harness.grant(0);
        let update = |harness: &mut Harness| {
            priority_update(4, "u=0")
                .iter()
                .for_each(|&byte| harness.send(CLIENT_CONTROL, &[byte], End::Open))
        };
        is_before.then(|| update(&mut harness));
        let [first, second] =
            ["u=1", "u=7"].map(|value| harness.open(&head(&[("priority", value)]), End::Finished));
        (!is_before).then(|| update(&mut harness));
        harness.grant(30);
        assert_eq!((harness.status(first), harness.status(second)), (None, Some(200)));
    }
}

#[test]
fn a_wrong_priority_update_gets_the_error_of_rfc_9218() {
    for (update, expected) in [
        (priority_update(508, "u=0"), None),
        (priority_update(0, "no dictionary!"), None),
        (priority_update(0, &"x".repeat(5000)), None),
        (priority_update(512, "u=0"), Some(Code::IdError)),
        (priority_update(2, "u=0"), Some(Code::IdError)),
        (frame(frame::PUSH_PRIORITY_UPDATE, b"\0u=0"), Some(Code::IdError)),
        (frame(frame::PRIORITY_UPDATE, b""), Some(Code::FrameError)),
        (priority_update(0, "u=0").repeat(20_000), Some(Code::ExcessiveLoad)),
    ] {
        let mut harness = Harness::new();
        harness.send(CLIENT_CONTROL, &[&[0x00, 0x04, 0], &update[..]].concat(), End::Open);
        assert_eq!(harness.closed, expected, "{:?}", &update[..update.len().min(12)]);
    }
    let mut harness = Harness::new();
    harness.open(&priority_update(0, "u=0"), End::Open);
    assert_eq!(harness.closed, Some(Code::FrameUnexpected));
}

#[test]
fn a_body_reaches_the_transport_without_a_copy() {
    /// Counts the bytes that it is given in place.
    struct Witness(usize);

    impl Transport for Witness {
        fn write(&mut self, _: u64, chunks: &mut [Bytes]) -> Result<(), Refusal> {
            let in_place = |chunk: &Bytes| BODY.as_ptr_range().contains(&chunk.as_ptr());
            self.0 += chunks
                .iter_mut()
                .map(std::mem::take)
                .filter(in_place)
                .map(|chunk| chunk.len())
                .sum::<usize>();
            Ok(())
        }
        fn finish(&mut self, _: u64) {}
        fn reset(&mut self, _: u64, _: Code) {}
        fn stop(&mut self, _: u64, _: Code) {}
        fn open_requests(&mut self) -> usize {
            1
        }
        fn round_trip(&self) -> Duration {
            Duration::ZERO
        }
        fn ping(&mut self) {}
    }

    let (mut outgoing, mut witness) = (Outgoing::default(), Witness(0));
    send(&mut outgoing, 0, "", Bytes::from_static(&BODY), &mut witness);
    while step(&mut outgoing, &mut witness) {}
    assert_eq!(witness.0, BODY.len());
}

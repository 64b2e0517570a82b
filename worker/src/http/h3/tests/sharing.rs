//! How long responses share a connection.

use std::time::Duration;

use bytes::Bytes;

use super::harness::*;
use crate::http::h3::outgoing::{Outgoing, Response};
use crate::http::h3::{Code, Portion, Refusal, Transport, frame};

static BODY: [u8; 1 << 20] = [7; 1 << 20];

#[test]
fn long_responses_advance_together_and_arrive_whole() {
    let (mut outgoing, mut wire, mut random) =
        (Outgoing::default(), Wire::new(0), fastrand::Rng::with_seed(1));
    let body = Bytes::from((0..2_000_000).map(|_| random.u8(..)).collect::<Vec<_>>());
    for stream in [0, 4, 8] {
        outgoing.send(Response::new(stream, b"head", body.clone()), &mut &mut wire);
    }
    while !wire.streams.values().all(|stream| stream.is_finished) {
        wire.credit = random.usize(..100_000);
        outgoing.unblock();
        outgoing.flush(&mut &mut wire);
        let lengths = || wire.streams.values().map(|stream| stream.bytes.len());
        assert!(lengths().max().unwrap() - lengths().min().unwrap() < body.len() / 5);
    }
    for stream in wire.streams.values() {
        assert!(frames(&stream.bytes) == [(frame::HEADERS, b"head".to_vec()), (frame::DATA, body.to_vec())]);
    }
}

#[test]
fn a_short_response_does_not_wait_for_a_long_one() {
    let (mut outgoing, mut wire) = (Outgoing::default(), Wire::new(100_000));
    outgoing.send(Response::new(0, b"head", Bytes::from_static(&BODY)), &mut &mut wire);
    outgoing.flush(&mut &mut wire);
    outgoing.send(Response::new(4, b"head", Bytes::from_static(b"short")), &mut &mut wire);
    wire.credit = 40_000;
    outgoing.flush(&mut &mut wire);
    assert!(wire.streams[&4].is_finished && !wire.streams[&0].is_finished);
}

#[test]
fn a_body_reaches_the_transport_without_a_copy() {
    /// Counts the bytes that it is given in place.
    struct Witness(usize);

    impl Transport for Witness {
        fn write(&mut self, _: u64, chunks: &mut [Bytes], _: Portion) -> Result<(), Refusal> {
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
    }

    let (mut outgoing, mut witness) = (Outgoing::default(), Witness(0));
    outgoing.send(Response::new(0, b"head", Bytes::from_static(&BODY)), &mut witness);
    outgoing.flush(&mut witness);
    assert_eq!(witness.0, BODY.len());
}

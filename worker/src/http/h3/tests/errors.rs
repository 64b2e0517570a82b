//! Each fault gets the code that the RFCs prescribe, and each flood an end.

use super::harness::*;
use crate::http::h3::Code::*;
use crate::http::h3::{CONTROL_STREAM, End, frame};

/// Its kind, and empty settings.
const CONTROL: &[u8] = &[0x00, 0x04, 0];

#[test]
fn a_faulty_request_ends_its_stream_alone() {
    let length = |length| head(&[("content-length", length)]);
    for (bytes, end, code) in [
        (head(&[("Upper", "a")]), End::Open, MessageError),
        (head(&[("connection", "close")]), End::Finished, MessageError),
        (headers(&GET[1..]), End::Finished, MessageError),
        (length("1"), End::Finished, MessageError),
        ([length("1"), data(2)].concat(), End::Finished, MessageError),
        ([head(&[]), headers(&GET[3..])].concat(), End::Finished, MessageError),
        (Vec::new(), End::Finished, RequestIncomplete),
        (frame(0x21, b""), End::Finished, RequestIncomplete),
        (head(&[])[..5].to_vec(), End::Reset, RequestIncomplete),
    ] {
        let mut harness = Harness::new();
        let (faulty, next) = (harness.open(&bytes, end), harness.get());
        assert_eq!(
            (harness.reset(faulty), harness.status(next), harness.closed),
            (Some(code), Some(200), None),
            "{bytes:x?}"
        );
    }
}

#[test]
fn faulty_framing_of_a_request_ends_the_connection() {
    let mut cases = vec![
        (data(1), FrameUnexpected),
        ([head(&[]), headers(&[]), data(1)].concat(), FrameUnexpected),
        ([head(&[]), headers(&[]), headers(&[])].concat(), FrameUnexpected),
        (head(&[])[..5].to_vec(), FrameError),
        ([&head(&[])[..], &data(9)[..4]].concat(), FrameError),
        ([head(&[]), vec![0x40]].concat(), FrameError),
        (frame(frame::HEADERS, b""), DecompressionFailed),
        (frame(frame::HEADERS, b"\x02\x00\x80"), DecompressionFailed),
    ];
    cases.extend([2, 3, 4, 5, 6, 7, 8, 9, 13].map(|kind| (frame(kind, &[0]), FrameUnexpected)));
    for (bytes, code) in cases {
        let mut harness = Harness::new();
        harness.open(&bytes, End::Finished);
        assert_eq!(harness.closed, Some(code), "{bytes:x?}");
    }
}

#[test]
fn one_way_streams_are_checked_however_they_are_cut() {
    let after_settings = |frames: &[u8]| [CONTROL, frames].concat();
    let settings = |payload: &[u8]| [vec![0], frame(frame::SETTINGS, payload)].concat();
    let many: Vec<u8> = (0..65).flat_map(|number| [0x41, number, 0]).collect();
    for (bytes, code) in [
        (settings(&[0x01, 0x50, 0, 0x07, 16, 0x06, 0, 0x21, 2]), None),
        (after_settings(&[0x0d, 1, 4, 0x0d, 1, 4, 0x07, 1, 4, 0x07, 1, 0, 0x21, 1, 0xff]), None),
        (vec![0x02, 0x20], None),
        (vec![0x03, 0x44, 0x7f, 0x81, 0x00, 0x40], None),
        (vec![0x00, 0x21, 0], Some(MissingSettings)),
        (settings(&[0x02, 0]), Some(SettingsError)),
        (settings(&[0x06, 1, 0x06, 1]), Some(SettingsError)),
        (settings(&[0x06]), Some(FrameError)),
        (settings(&[0x06, 0x40]), Some(FrameError)),
        (settings(&many), Some(ExcessiveLoad)),
        (after_settings(&[0x04, 0]), Some(FrameUnexpected)),
        (after_settings(&data(0)), Some(FrameUnexpected)),
        (after_settings(&head(&[])), Some(FrameUnexpected)),
        (after_settings(&[0x05, 0]), Some(FrameUnexpected)),
        (after_settings(&[0x06, 0]), Some(FrameUnexpected)),
        (after_settings(&[0x07, 0]), Some(FrameError)),
        (after_settings(&[0x07, 2, 0, 0]), Some(FrameError)),
        (after_settings(&[0x07, 1, 0, 0x07, 1, 1]), Some(IdError)),
        (after_settings(&[0x0d, 1, 5, 0x0d, 1, 4]), Some(IdError)),
        (after_settings(&[0x03, 1, 0]), Some(IdError)),
        (vec![0x01], Some(StreamCreationError)),
        (vec![0x02, 0x21], Some(EncoderStreamError)),
        (vec![0x02, 0xc0, 0], Some(EncoderStreamError)),
        (vec![0x03, 0x80], Some(DecoderStreamError)),
        (vec![0x03, 0x01], Some(DecoderStreamError)),
    ] {
        for size in [1, 2, 3, bytes.len()] {
            let mut harness = Harness::new();
            bytes.chunks(size).for_each(|piece| harness.send(CLIENT_CONTROL, piece, End::Open));
            assert_eq!(harness.closed, code, "{bytes:x?} in pieces of {size}");
        }
    }
}

#[test]
fn a_critical_stream_can_be_neither_doubled_nor_closed() {
    for start in [CONTROL, &[0x02], &[0x03]] {
        for (stream, bytes, end, code) in [
            (6, start, End::Open, StreamCreationError),
            (2, &[][..], End::Finished, ClosedCriticalStream),
            (2, &[][..], End::Reset, ClosedCriticalStream),
        ] {
            let mut harness = Harness::new();
            harness.send(2, start, End::Open);
            harness.send(stream, bytes, end);
            assert_eq!(harness.closed, Some(code));
        }
    }
    let mut harness = Harness::new();
    harness.cancel(CONTROL_STREAM);
    assert_eq!(harness.closed, Some(ClosedCriticalStream));
}

#[test]
fn a_stream_of_an_unknown_kind_or_of_none_does_no_harm() {
    let mut harness = Harness::new();
    harness.send(2, &[0x21, 1, 2, 3], End::Open);
    harness.send(6, &[0x40], End::Reset);
    harness.send(10, &[], End::Finished);
    assert_eq!((harness.wire.streams[&2].stopped, harness.closed), (Some(StreamCreationError), None));
}

#[test]
fn every_flood_ends_the_connection() {
    let floods: [fn(&mut Harness, u64); 7] = [
        |harness, _| {
            let stream = harness.get();
            harness.cancel(stream);
        },
        |harness, _| _ = harness.open(&[], End::Reset),
        |harness, _| _ = harness.open(&headers(&[]), End::Finished),
        |harness, round| harness.send(6 + 4 * round, &[0x21], End::Finished),
        |harness, _| harness.send(CLIENT_CONTROL, &[0x21, 0].repeat(10), End::Open),
        |harness, _| harness.send(CLIENT_CONTROL, &frame(0x21, &[0; 4096]), End::Open),
        |harness, _| _ = harness.open(&[head(&[]), data(0).repeat(100)].concat(), End::Finished),
    ];
    for (number, flood) in floods.into_iter().enumerate() {
        let mut harness = Harness::new();
        harness.send(CLIENT_CONTROL, CONTROL, End::Open);
        for round in 0..2600 {
            flood(&mut harness, round);
            harness.wire.streams.clear();
        }
        assert_eq!(harness.closed, Some(ExcessiveLoad), "flood {number}");
    }
}

#[test]
fn a_client_that_often_changes_its_mind_is_no_flood() {
    let mut harness = Harness::new();
    for _ in 0..2600 {
        let (_, cancelled) = (harness.get(), harness.get());
        harness.cancel(cancelled);
        harness.wire.streams.clear();
    }
    assert_eq!(harness.closed, None);
}

#[test]
fn a_client_that_takes_a_part_of_every_response_is_no_flood() {
    let mut harness = Harness::new();
    for _ in 0..2600 {
        let stream = harness.get();
        harness.transmit(4 << 10);
        harness.cancel(stream);
        harness.wire.streams.clear();
    }
    assert_eq!(harness.closed, None);
}

#[test]
fn unfinished_heads_share_one_mebibyte() {
    let (mut harness, start) = (Harness::new(), frame(frame::HEADERS, &[0; 60_000]));
    let streams: Vec<_> = (0..128).map(|_| harness.open(&start[..50_000], End::Open)).collect();
    let held = streams.iter().filter(|&&stream| harness.reset(stream) != Some(RequestRejected)).count();
    assert_eq!(held, (1 << 20) / 50_000);
    let whole = harness.get();
    assert_eq!(harness.status(whole), Some(200));
}

#[test]
fn noise_on_one_way_streams_is_judged_the_same_however_it_is_cut() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..2000 {
        let mut bytes = [CONTROL, &[0x00, 0x04], &[0x03]][random.usize(..3)].to_vec();
        bytes.extend(
            (0..random.usize(..12)).map(|_| if random.bool() { random.u8(..8) } else { random.u8(..) }),
        );
        let outcome = |size| {
            let mut harness = Harness::new();
            bytes.chunks(size).for_each(|piece| harness.send(CLIENT_CONTROL, piece, End::Open));
            harness.closed.is_some()
        };
        assert_eq!(outcome(1), outcome(bytes.len()), "{bytes:x?}");
    }
}

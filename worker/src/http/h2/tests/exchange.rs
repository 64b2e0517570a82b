//! Requests, responses, flow control and protocol errors.

use super::client::*;

#[test]
fn all_responses_to_one_read_leave_at_once_and_no_stream_is_stored() {
    let mut client = Client::new();
    let requests: Vec<u8> = (0..16).flat_map(|n| get(2 * n + 1, "/small")).collect();
    assert_eq!(client.offer(&requests), requests.len());
    assert!(client.connection.is_idle());
    let events = client.flush();
    let expected = (0..16).flat_map(|n| [Status(2 * n + 1, 200), Data(2 * n + 1, SMALL), End(2 * n + 1)]);
    assert_eq!(events, expected.collect::<Vec<_>>());
}

#[test]
fn a_response_without_a_body_ends_with_its_head() {
    let head = headers(1, END_STREAM, &request("HEAD", "/large"));
    assert_eq!(Client::new().send(&head), [Status(1, 200), End(1)]);
}

#[test]
fn a_long_response_head_is_continued() {
    let mut out = [vec![0; 9], vec![7; 40_000]].concat();
    crate::http::h2::frame::finish_headers(&mut out, 0, 1, true);
    let frames =
        [(HEADERS, END_STREAM, 16_384), (CONTINUATION, 0, 16_384), (CONTINUATION, END_HEADERS, 7232)];
    assert_eq!(out, frames.map(|(kind, flags, length)| frame(kind, flags, 1, &vec![7; length])).concat());
}

#[test]
fn streams_take_turns_and_a_small_response_does_not_wait_for_large_ones() {
    let mut client = Client::with_open_windows();
    client.offer(&[get(1, "/large"), get(3, "/large")].concat());
    let mut events = client.flush();
    client.offer(&get(5, "/small"));
    assert!(client.flush().contains(&End(5)));
    events.extend(client.send(&[]));
    let turns: Vec<u32> = events.iter().filter_map(|event| event.data().map(|(stream, _)| stream)).collect();
    assert!(turns.len() > 20 && turns.chunks(2).take(10).all(|pair| pair[0] != pair[1]), "{turns:?}");
    assert_eq!((client.body(1), client.body(3)), (large(), large()));
}

#[test]
fn both_windows_bind_and_a_setting_moves_them_even_below_zero() {
    let mut client = Client::new();
    client.send(&setting(INITIAL_WINDOW_SIZE, 10));
    assert_eq!(client.send(&get(1, "/large")), [Status(1, 200), Data(1, 10)]);
    assert_eq!(client.send(&setting(INITIAL_WINDOW_SIZE, 4)), [SettingsAck]);
    assert_eq!(client.send(&window_update(1, 6)), []);
    assert_eq!(client.send(&window_update(1, 3)), [Data(1, 3)]);
    client.send(&window_update(1, 1 << 30));
    assert_eq!(client.body(1).len(), 65_535);
    assert_eq!(client.send(&get(3, "/small")), [Status(3, 200)]);
    assert_eq!(client.send(&window_update(0, 1)), [Data(1, 1)]);
    assert_eq!(client.send(&window_update(0, 1)), [Data(3, 1)]);
}

#[test]
fn stream_129_is_refused_until_another_ends() {
    let mut client = Client::new();
    client.send(&setting(INITIAL_WINDOW_SIZE, 0));
    for stream in (1..=255).step_by(2) {
        assert_eq!(client.send(&get(stream, "/small")), [Status(stream, 200)]);
    }
    assert_eq!(client.send(&get(257, "/small")), [Reset(257, Code::RefusedStream)]);
    assert_eq!(client.send(&[cancel(1), get(259, "/small")].concat()), [Status(259, 200)]);
}

#[test]
fn fields_that_recur_are_spelt_out_once() {
    let mut client = Client::new();
    let mut head_length = |stream| {
        client.offer(&headers(stream, END_STREAM, &request("HEAD", "/small")));
        client.skip() - 9
    };
    assert!(head_length(1) > 100);
    // A byte each for the status, the date, the type, the ranges and four security headers; five for the length.
    assert_eq!(head_length(3), 8 + 5);
}

#[test]
fn a_lowered_table_size_is_confirmed_once() {
    let mut client = Client::new();
    client.send(&setting(HEADER_TABLE_SIZE, 0));
    assert_eq!(client.send(&get(1, "/small"))[..2], [TableEmptied, Status(1, 200)]);
    assert_eq!(client.send(&get(3, "/small"))[0], Status(3, 200));
}

#[test]
fn a_body_up_to_the_limit_is_discarded_and_its_window_given_back() {
    let mut client = Client::new();
    let mut refunded = 0;
    for stream in (1..40).step_by(2) {
        assert_eq!(client.send(&headers(stream, 0, &request("GET", "/small"))), []);
        let mut events = client.send(&frame(DATA, 0, stream, &[0; 16_384]));
        events.extend(client.send(&headers(stream, END_STREAM, &[("x-trailer", "1")])));
        assert!(events.ends_with(&[Status(stream, 200), Data(stream, SMALL), End(stream)]));
        refunded +=
            events.iter().map(|event| if let WindowUpdate(0, n) = event { *n } else { 0 }).sum::<u32>();
    }
    assert_eq!(refunded, 20 * 16_384);
}

#[test]
fn a_longer_body_gets_413_and_the_rest_of_it_is_ignored() {
    let mut client = Client::new();
    let upload =
        [headers(1, 0, &request("POST", "/")), frame(DATA, 0, 1, &[0; 16_384]), frame(DATA, 0, 1, b"x")];
    let declared = headers(3, 0, &[&request("POST", "/")[..], &[("content-length", "16385")]].concat());
    for (stream, input) in [(1, upload.concat()), (3, declared)] {
        let events = client.send(&input);
        assert_eq!(events[0], Status(stream, 413));
        assert_eq!(events.last(), Some(&End(stream)));
        assert_eq!(client.send(&frame(DATA, 0, stream, b"more")), []);
        assert_eq!(client.wait(1), [Reset(stream, Code::NoError)]);
        let late = [frame(DATA, 0, stream, b"late"), headers(stream, END_STREAM, &[("x-trailer", "1")])];
        assert_eq!(client.send(&late.concat()), []);
    }
    assert_eq!(client.send(&get(5, "/small"))[0], Status(5, 200));
}

#[test]
fn a_client_that_waits_for_an_answer_gets_it_before_its_body() {
    let mut client = Client::new();
    let expect = [&request("PUT", "/")[..], &[("expect", "100-continue")]].concat();
    assert_eq!(client.send(&headers(1, 0, &expect))[0], Status(1, 405));
    let connect = [(":method", "CONNECT"), (":authority", "a.test:443")];
    assert_eq!(client.send(&headers(3, 0, &connect))[0], Status(3, 405));
    // A stream that the client has ended meanwhile needs no reset.
    assert_eq!(client.send(&frame(DATA, END_STREAM, 1, b"")), []);
    assert_eq!(client.wait(1), [Reset(3, Code::NoError)]);
    assert!(client.connection.is_idle());
}

#[test]
fn long_targets_and_heads_are_refused_and_the_connection_lives() {
    let mut client = Client::new();
    let filled = |stream, length| {
        let filler = "a".repeat(length);
        headers(stream, END_STREAM, &[&request("GET", "/small")[..], &[("x", &filler)]].concat())
    };
    let taken: usize =
        request("GET", "/small").iter().map(|(name, value)| name.len() + value.len() + 32).sum();
    let room = 32 * 1024 - taken - 33;
    assert_eq!(client.send(&filled(1, room + 1))[0], Status(1, 431));
    assert_eq!(client.send(&filled(3, room))[0], Status(3, 200));
    assert_eq!(client.send(&get(5, &format!("/small?{}", "a".repeat(8186))))[0], Status(5, 414));
    assert_eq!(client.send(&get(7, &format!("/small?{}", "a".repeat(8185))))[0], Status(7, 200));
}

#[test]
fn a_head_too_large_to_read_gets_its_431_before_the_connection_ends() {
    let filler = "a".repeat(300 << 10);
    let fields = [&request("GET", "/small")[..], &[("x", &filler)]].concat();
    let events = Client::new().send(&headers(1, END_STREAM, &fields));
    assert!(matches!(events[..], [Status(1, 431), Data(1, _), End(1), GoAway(1, Code::EnhanceYourCalm)]));
}

#[test]
fn a_stream_error_leaves_the_connection_serving() {
    let with = |flags, field| headers(1, flags, &[&request("POST", "/")[..], &[field]].concat());
    let open = with(0, ("content-length", "2"));
    let after_open = |frame: Vec<u8>| [open.clone(), frame].concat();
    for (input, code) in [
        (with(END_STREAM, ("Upper", "case")), Code::Protocol),
        (with(END_STREAM, ("content-length", "1")), Code::Protocol),
        (after_open(frame(DATA, END_STREAM, 1, b"1")), Code::Protocol),
        (after_open(frame(DATA, 0, 1, b"123")), Code::Protocol),
        (after_open(headers(1, 0, &[("x-trailer", "1")])), Code::Protocol),
        (after_open(window_update(1, 0)), Code::Protocol),
        (after_open(window_update(1, (1 << 31) - 65_535)), Code::FlowControl),
        (after_open(frame(PRIORITY, 0, 1, &[0, 0, 0, 1, 0])), Code::Protocol),
        (after_open(frame(PRIORITY, 0, 1, &[0; 4])), Code::FrameSize),
        ([get(1, "/small"), frame(DATA, 0, 1, b"x")].concat(), Code::StreamClosed),
    ] {
        let mut client = Client::new();
        assert_eq!(client.send(&input).last(), Some(&Reset(1, code)), "{input:x?}");
        assert_eq!(client.send(&get(3, "/small"))[0], Status(3, 200));
    }
}

#[test]
fn a_connection_error_names_its_code_and_the_last_stream() {
    let unfinished = frame(HEADERS, 0, 7, &[0x82]);
    for (input, code) in [
        (get(6, "/"), Code::Protocol),
        (get(3, "/"), Code::Protocol),
        (get(5, "/"), Code::StreamClosed),
        (cancel(7), Code::Protocol),
        (window_update(7, 1), Code::Protocol),
        (window_update(0, 0), Code::Protocol),
        (window_update(0, (1 << 31) - 1), Code::FlowControl),
        (frame(DATA, 0, 0, b""), Code::Protocol),
        (frame(DATA, PADDED, 5, &[1]), Code::Protocol),
        (frame(DATA, 0, 5, &[0; 16_385]), Code::FrameSize),
        (frame(HEADERS, END_HEADERS, 7, &[0x80]), Code::Compression),
        (frame(CONTINUATION, END_HEADERS, 5, b""), Code::Protocol),
        ([unfinished.clone(), frame(0xee, 0, 0, b"")].concat(), Code::Protocol),
        ([unfinished, frame(CONTINUATION, END_HEADERS, 9, b"")].concat(), Code::Protocol),
        (frame(PUSH_PROMISE, END_HEADERS, 5, &[0, 0, 0, 2]), Code::Protocol),
        (frame(PING, 0, 0, &[0; 7]), Code::FrameSize),
        (frame(SETTINGS, 0, 0, &[0; 5]), Code::FrameSize),
        (setting(ENABLE_PUSH, 2), Code::Protocol),
        (setting(MAX_FRAME_SIZE, 16_383), Code::Protocol),
        (setting(INITIAL_WINDOW_SIZE, 1 << 31), Code::FlowControl),
    ] {
        let mut client = Client::new();
        client.send(&get(5, "/small"));
        assert_eq!(client.send(&input), [GoAway(5, code)], "{:x?}", &input[..9]);
        assert!(client.connection.is_finished());
        assert_eq!(client.send(&get(11, "/small")), []);
    }
}

#[test]
fn anything_but_the_preface_and_settings_is_refused_at_once() {
    for input in [b"GET ".to_vec(), [PREFACE, &get(1, "/")].concat()] {
        assert_eq!(Client::silent().send(&input), [GoAway(0, Code::Protocol)]);
    }
}

#[test]
fn a_request_whose_body_fits_one_frame_allocates_nothing() {
    let mut client = Client::with_open_windows();
    let part = [&request("GET", "/large")[..], &[("range", "bytes=0-15999")]].concat();
    // Like a browser's: the host is Huffman-coded and enters the table, and is later named by its index.
    let indexing = b"\x82\x87\x04\x06/small\x41\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff";
    let round = |first: u32| {
        let coded = |stream, block: &[u8]| frame(HEADERS, END_HEADERS | END_STREAM, stream, block);
        let indexed = coded(first + 2, b"\x82\x87\x04\x06/small\xbe");
        [coded(first, indexing), indexed, headers(first + 4, END_STREAM, &part), window_update(0, 16_000)]
            .concat()
    };
    let rounds: Vec<_> = (1..).step_by(6).take(2100).map(round).collect();
    let mut ask = |rounds: &[Vec<u8>]| {
        for round in rounds {
            assert_eq!(client.offer(round), round.len());
            assert!(client.skip() > 16_000 + 2 * SMALL && client.connection.is_idle());
        }
    };
    // The buffers and the table grow to size.
    ask(&rounds[..1000]);
    assert_eq!(allocation_counter::measure(|| ask(&rounds[1000..])).count_total, 0);
}

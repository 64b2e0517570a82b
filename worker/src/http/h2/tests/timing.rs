//! Timeouts, the delay and draining.

use std::time::Duration;

use super::client::*;

const LAST: u32 = (1 << 31) - 1;

#[test]
fn an_idle_connection_ends_after_six_minutes_and_pings_do_not_keep_it() {
    let mut client = Client::new();
    client.wait(300);
    client.send(&get(1, "/small"));
    assert_eq!(client.wait(359), []);
    assert_eq!(client.send(&frame(PING, 0, 0, b"12345678")), [PingAck]);
    assert_eq!(client.wait(1), [GoAway(1, Code::NoError)]);
    assert!(client.connection.is_finished());
}

#[test]
fn a_preface_frame_or_block_must_be_whole_within_30_seconds() {
    let block = [frame(HEADERS, 0, 1, b""), frame(CONTINUATION, 0, 1, b"")].concat();
    for (mut client, input) in
        [(Client::silent(), PREFACE), (Client::new(), &get(1, "/small")[..18]), (Client::new(), &block)]
    {
        client.send(&input[..9]);
        assert_eq!(client.wait(29), []);
        client.send(&input[9..]);
        assert_eq!(client.wait(1), [GoAway(0, Code::Cancel)]);
    }
}

#[test]
fn a_busy_client_whose_reads_always_end_within_a_frame_is_not_timed_out() {
    let mut client = Client::new();
    let requests: Vec<u8> = (0..20).flat_map(|n| get(2 * n + 1, "/small")).collect();
    for piece in requests.chunks(get(1, "/small").len() + 1) {
        client.send(piece);
        assert_eq!(client.wait(20), []);
    }
}

#[test]
fn a_request_body_that_never_ends_loses_its_stream() {
    let mut client = Client::new();
    client.send(&headers(1, 0, &request("POST", "/")));
    assert_eq!(client.wait(29), []);
    client.send(&frame(DATA, 0, 1, b"x"));
    assert_eq!(client.wait(1), [Reset(1, Code::Cancel)]);
    assert!(client.connection.is_idle());
}

#[test]
fn a_window_may_stay_shut_or_only_trickle_for_as_long_as_a_connection_may_be_idle() {
    let mut client = Client::new();
    client.send(&[setting(INITIAL_WINDOW_SIZE, 0), get(1, "/large")].concat());
    for _ in 0..5 {
        assert_eq!(client.wait(359), []);
        assert_eq!(client.send(&window_update(1, 4096)), [Data(1, 4096)]);
    }
    client.wait(359);
    assert_eq!(client.send(&window_update(1, 1)), [Data(1, 1)]);
    assert_eq!(client.wait(1), [GoAway(1, Code::Cancel)]);
    assert!(client.connection.is_finished());
}

#[test]
fn without_timeouts_nothing_expires() {
    let mut client = Client::with_settings(|settings| settings.timeouts = None);
    client.send(&[get(1, "/large"), headers(3, 0, &request("POST", "/")), vec![0]].concat());
    assert_eq!(client.wait(100_000), []);
}

#[test]
fn each_response_is_delayed_on_its_own() {
    let mut client = Client::with_settings(|settings| settings.delay = Some(Duration::from_secs(40)));
    assert_eq!(client.send(&[get(1, "/small"), get(3, "/small")].concat()), []);
    client.wait(10);
    let later = [cancel(3), headers(5, END_STREAM, &request("HEAD", "/missing"))];
    assert_eq!(client.send(&later.concat()), []);
    assert_eq!(client.wait(29), []);
    assert_eq!(client.wait(1), [Status(1, 200), Data(1, SMALL), End(1)]);
    assert_eq!(client.wait(10), [Status(5, 404), End(5)]);
}

#[test]
fn draining_serves_what_was_in_flight_and_finishes_downloads() {
    let mut client = Client::new();
    client.send(&[setting(INITIAL_WINDOW_SIZE, 100), get(1, "/large")].concat());
    let events = client.drain();
    let [GoAway(LAST, Code::NoError), Ping(payload)] = events[..] else { panic!("{events:?}") };
    assert!(client.send(&get(3, "/small")).contains(&End(3)));
    assert_eq!(client.send(&frame(PING, ACK, 0, b"whatever")), []);
    assert_eq!(client.send(&frame(PING, ACK, 0, &payload)), [GoAway(3, Code::NoError)]);

    let late = [headers(5, 0, &request("POST", "/")), frame(DATA, END_STREAM, 5, b"x"), cancel(5)];
    assert_eq!(client.send(&late.concat()), []);
    assert!(!client.connection.is_finished());
    client.send(&[window_update(0, 1 << 30), window_update(1, 1 << 30)].concat());
    assert_eq!(client.body(1), large());
    assert!(client.connection.is_finished());
}

#[test]
fn draining_does_not_wait_long_for_a_silent_client() {
    let mut client = Client::with_settings(|settings| settings.timeouts = None);
    client.drain();
    assert_eq!(client.wait(2), []);
    assert_eq!(client.wait(1), [GoAway(0, Code::NoError)]);
    assert!(client.connection.is_finished());
}

//! Abuse ends a connection, and honest traffic never does.

use super::client::*;

/// Sends `round(stream)` for ever higher streams, and says after how many the server gave up, if it did.
fn rounds_borne(client: &mut Client, round: impl Fn(u32) -> Vec<u8>) -> Option<usize> {
    (101..).step_by(2).take(11_000).position(|stream| {
        let calmed = matches!(client.send(&round(stream)).last(), Some(GoAway(_, Code::EnhanceYourCalm)));
        assert_eq!(client.connection.is_finished(), calmed);
        calmed
    })
}

/// Puts a field of 4000 bytes in the table, which the byte `0xbe` then repeats.
fn long_entry() -> Vec<u8> {
    [&b"\x40\x01x\x7f\xa1\x1e"[..], &[b'a'; 4000]].concat()
}

#[test]
fn each_flood_ends_its_connection() {
    type Round = fn(u32) -> Vec<u8>;
    let shut = setting(INITIAL_WINDOW_SIZE, 0);
    let floods: [(&str, Vec<u8>, Round); 14] = [
        ("rapid reset", vec![], |stream| [get(stream, "/small"), cancel(stream)].concat()),
        ("later reset", [shut.clone(), get(99, "/small")].concat(), |id| {
            [cancel(id - 2), get(id, "/small")].concat()
        }),
        ("provoked reset", vec![], |stream| [get(stream, "/small"), window_update(stream, 0)].concat()),
        ("malformed requests", vec![], |stream| headers(stream, END_STREAM, &[])),
        ("refused streams", shut.clone(), |stream| get(stream, "/small")),
        ("continuations", frame(HEADERS, 0, 1, b""), |_| frame(CONTINUATION, 0, 1, b"")),
        ("oversized heads", frame(HEADERS, END_HEADERS, 1, &long_entry()), |stream| {
            frame(HEADERS, END_HEADERS | END_STREAM, stream, &[0xbe; 9])
        }),
        ("pings", vec![], |_| frame(PING, 0, 0, &[0; 8])),
        ("settings", vec![], |_| frame(SETTINGS, 0, 0, b"")),
        ("empty data", headers(1, 0, &request("POST", "/")), |_| frame(DATA, 0, 1, b"")),
        ("priorities", vec![], |stream| frame(PRIORITY, 0, stream, &[0; 5])),
        ("priority updates", vec![], |_| priority_update(1, "u=0")),
        ("unknown frames", vec![], |_| frame(0xee, 0, 0, b"")),
        ("dribble", [shut, get(1, "/large")].concat(), |_| window_update(1, 1)),
    ];
    for (name, opening, round) in floods {
        let mut client = Client::new();
        client.send(&opening);
        let borne = rounds_borne(&mut client, round);
        assert!(borne.is_some_and(|rounds| rounds > 1000), "{name}: {borne:?}");
    }
}

#[test]
fn an_endless_block_and_a_header_bomb_end_the_connection_early() {
    let mut client = Client::new();
    client.send(&frame(HEADERS, 0, 1, b""));
    assert_eq!(rounds_borne(&mut client, |_| frame(CONTINUATION, 0, 1, &[0x82; 16_384])), Some(16));

    let bomb = [long_entry(), vec![0xbe; 10_000]].concat();
    let events = Client::new().send(&frame(HEADERS, END_HEADERS | END_STREAM, 1, &bomb));
    assert!(matches!(events[..], [Status(1, 431), Data(1, _), End(1), GoAway(1, Code::EnhanceYourCalm)]));
}

#[test]
fn unfinished_requests_hold_bounded_memory() {
    let mut client = Client::new();
    let agent = "a".repeat(30_000);
    let fields = [&request("POST", "/")[..], &[("user-agent", &agent)]].concat();
    let refused =
        (1..256).step_by(2).position(|stream| !client.send(&headers(stream, 0, &fields)).is_empty());
    assert_eq!(refused, Some(18));
}

#[test]
fn input_waits_while_the_output_is_full() {
    let mut client = Client::with_open_windows();
    let requests: Vec<u8> = (0..20_000).flat_map(|n| get(2 * n + 1, "/small")).collect();
    assert!(client.offer(&requests) < requests.len() / 2);
}

#[test]
fn a_busy_client_may_ping_prioritise_and_cancel_for_ever() {
    let chatty = |stream: u32| {
        let priority = frame(0x10, 0, 0, &[&stream.to_be_bytes()[..], b"u=1"].concat());
        let late_reset = if stream > 101 { cancel(stream - 2) } else { vec![] };
        [late_reset, get(stream, "/small"), priority, window_update(0, 13), frame(PING, 0, 0, &[0; 8])]
            .concat()
    };
    assert_eq!(rounds_borne(&mut Client::new(), chatty), None);
}

#[test]
fn a_browser_may_abandon_a_page_every_few_seconds_for_ever() {
    let mut client = Client::with_open_windows();
    for page in 0..100 {
        let streams = (0..100).map(|n| 200 * page + 2 * n + 1);
        client.send(&streams.flat_map(|id| [get(id, "/small"), cancel(id)].concat()).collect::<Vec<u8>>());
        client.wait(4);
        assert!(!client.connection.is_finished());
    }
}

#[test]
fn a_client_may_give_back_its_window_in_small_steps_long_after_a_download() {
    let mut client = Client::with_open_windows();
    client.send(&[get(1, "/large"), get(3, "/large")].concat());
    assert_eq!(rounds_borne(&mut client, |_| [window_update(0, 256), window_update(1, 256)].concat()), None);
}

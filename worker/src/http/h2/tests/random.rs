//! Properties that hold for any input.

use std::collections::HashMap;

use fastrand::Rng;

use super::client::*;

#[test]
fn bodies_arrive_whole_and_within_their_windows_however_these_move() {
    for seed in 0..20 {
        let (mut random, mut client) = (Rng::with_seed(seed), Client::new());
        let (mut initial, mut connection) = (65_535, 65_535);
        let mut granted = HashMap::from([1, 3, 5].map(|stream| (stream, 0)));
        let mut input = [get(1, "/large"), get(3, "/small"), get(5, "/large")].concat();
        loop {
            for (stream, length) in client.send(&input).iter().filter_map(Event::data) {
                connection -= length as i64;
                *granted.get_mut(&stream).unwrap() -= length as i64;
                assert!(connection >= 0 && initial + granted[&stream] >= 0, "seed {seed}");
            }
            if client.connection.is_idle() {
                break;
            }
            let amount = random.u32(1..60_000);
            input = match random.choice([0, 0, 1, 3, 5, 7]).unwrap() {
                0 => {
                    connection += i64::from(amount);
                    window_update(0, amount)
                }
                7 => {
                    initial = amount.into();
                    setting(INITIAL_WINDOW_SIZE, amount)
                }
                stream => {
                    *granted.get_mut(&stream).unwrap() += i64::from(amount);
                    window_update(stream, amount)
                }
            };
        }
        assert!(client.body(1) == large() && client.body(5) == large() && client.body(3).len() == SMALL);
    }
}

#[test]
fn damaged_input_gets_well_formed_output_however_it_is_split() {
    let conversation = [
        get(1, "/small"),
        headers(3, 0, &request("POST", "/small")),
        frame(DATA, PADDED, 3, b"\x02body\0\0"),
        window_update(3, 100),
        frame(HEADERS, END_STREAM, 5, b"\x82\x87\x41\x01a"),
        frame(CONTINUATION, END_HEADERS, 5, b"\x44\x06/small"),
        setting(HEADER_TABLE_SIZE, 100),
        frame(HEADERS, END_STREAM | END_HEADERS, 7, b"\x82\x87\xbf\xbe"),
        frame(PING, 0, 0, &[0; 8]),
        headers(3, END_STREAM, &[("x-trailer", "1")]),
        cancel(7),
    ];
    let mut random = Rng::with_seed(1);
    for _ in 0..3_000 {
        let mut frames = conversation.to_vec();
        frames.insert(random.usize(..=frames.len()), random.choice(&conversation).unwrap().clone());
        let mut input = frames.concat();
        for _ in 0..random.usize(..4) {
            let position = random.usize(..input.len());
            input[position] ^= 1 << random.u8(..8);
        }
        // The client checks the framing, and that nothing follows the end of a stream.
        let whole = Client::new().send(&input);
        let mut client = Client::new();
        let pieces: Vec<Event> =
            input.chunks(random.usize(1..20)).flat_map(|piece| client.send(piece)).collect();
        assert_eq!(pieces, whole, "{input:x?}");
    }
}

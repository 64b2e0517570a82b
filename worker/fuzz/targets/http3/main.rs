//! An HTTP/3 connection, driven by a client whose every move the fuzzer picks.
#![no_main]

mod client;
mod wire;

use std::time::Duration;

use arbitrary::{Result, Unstructured};
use client::Client;
use kawipiko_fuzz::Question;
use kawipiko_fuzz::coding::put_string;
use kawipiko_fuzz::text::{expand, snippet};
use shared::fields::put_integer;
use wire::{DATA, HEADERS, frame};
use worker::h3::End;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| play(&mut Unstructured::new(bytes)).unwrap_or_default());

fn play(input: &mut Unstructured) -> Result<()> {
    let mut client = Client::new(input.arbitrary()?, *input.choose(&[1 << 20, 0, 3, 5_000])?);
    let (mut next_request, mut next_one_way) = (0u64, 2u64);
    while !input.is_empty() && !client.is_closed() {
        let request = next_request.checked_sub(*input.choose(&[4, 4, 8, 12])?);
        let one_way = next_one_way.checked_sub(*input.choose(&[4, 4, 8, 12])?);
        let end = *input.choose(&[End::Finished, End::Open, End::Open, End::Open, End::Reset])?;
        let cut = input.arbitrary::<u8>()?.into();
        match (input.int_in_range(0..=13)?, request, one_way) {
            (0..=2, ..) => {
                let head = frame(HEADERS, &section(&input.arbitrary()?, input)?);
                for _ in 0..*input.choose(&[1, 1, 1, 1, 1, 1, 2, 20])? {
                    client.send(next_request, &head, end, cut);
                    next_request += 4;
                }
            }
            (3, ..) => {
                client.send(next_request, snippet(input)?, end, cut);
                next_request += 4;
            }
            (4, Some(stream), _) => {
                let body = vec![0; *input.choose(&[0, 1, 5, 16_384])?];
                client.send(stream, &frame(DATA, &body), end, cut);
            }
            (5, Some(stream), _) => {
                let trailers = Question(vec![("x-sum".into(), expand(snippet(input)?, "a"))]);
                client.send(stream, &frame(HEADERS, &section(&trailers, input)?), end, cut);
            }
            (6, Some(stream), _) | (7, _, Some(stream)) => client.send(stream, &anything(input)?, end, cut),
            (8, ..) => {
                // A control stream with its settings, those of QPACK, a push stream and an unknown kind.
                let start = *input.choose(&[&[0, 4, 0][..], &[0], &[2], &[3], &[1], &[0x21], &[]])?;
                client.send(next_one_way, start, End::Open, cut);
                next_one_way += 4;
            }
            (9, Some(stream), _) => client.cancel(stream),
            (10, ..) => client.grant(*input.choose(&[1, 30, 5_000, 1 << 20])?),
            (11, ..) => client.acknowledge(),
            (12, ..) => client.wait(Duration::from_millis(*input.choose(&[1, 100, 1_000, 30_000, 360_000])?)),
            (13, ..) => client.drain(),
            _ => {}
        }
    }
    // With time, every connection ends.
    client.grant(usize::MAX / 2);
    client.wait(Duration::from_secs(3600));
    assert!(client.is_closed());
    Ok(())
}

/// Bytes, a frame of any kind, or a flood of them.
fn anything(input: &mut Unstructured) -> Result<Vec<u8>> {
    let (kind, payload) = (input.int_in_range(0..=0x21)?, snippet(input)?);
    let bytes = if input.arbitrary()? { payload.into() } else { frame(kind, payload) };
    Ok(bytes.repeat(*input.choose(&[1, 1, 1, 1, 1, 1, 1, 1100])?))
}

/// Spells each field in one of the ways of RFC 9204, section 4.5, or puts an entry of the table in its place.
fn section(question: &Question, input: &mut Unstructured) -> Result<Vec<u8>> {
    let mut section = vec![0, 0];
    for (name, value) in &question.0 {
        match input.int_in_range(0..=15)? {
            1 => section.extend(snippet(input)?.repeat(*input.choose(&[1, 1, 1, 1100])?)),
            2..=4 => put_integer(&mut section, 0xc0, 6, input.int_in_range(0..=99)?),
            5 | 6 => {
                put_integer(&mut section, 0x50, 4, input.int_in_range(0..=99)?);
                put_string(&mut section, 0, 7, value, input)?;
            }
            _ => {
                put_string(&mut section, 0x20, 3, name, input)?;
                put_string(&mut section, 0, 7, value, input)?;
            }
        }
    }
    Ok(section)
}

//! An HTTP/2 connection, driven by a client whose every move the fuzzer picks.
#![no_main]

mod client;
mod ledger;

use std::time::Duration;

use arbitrary::{Result, Unstructured};
use client::Client;
use kawipiko_fuzz::Question;
use kawipiko_fuzz::coding::put_string;
use kawipiko_fuzz::text::{expand, snippet};
use ledger::{
    CONTINUATION, DATA, END_HEADERS, END_STREAM, Frame, HEADERS, PING, RESET, SETTINGS, WINDOW_UPDATE,
};
use shared::fields::put_integer;

const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;
const MAX_PAYLOAD: usize = 16_384;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| play(&mut Unstructured::new(bytes)).unwrap_or_default());

fn play(input: &mut Unstructured) -> Result<()> {
    let mut client = Client::new(input.arbitrary()?);
    let mut next_stream = 1u32;
    while !input.is_empty() && !client.is_finished() {
        let stream = next_stream.saturating_sub(*input.choose(&[2, 2, 2, 4, 6, 8, 0, 1, u32::MAX])?);
        let frame = |kind, flags, payload: &[u8]| Frame { kind, flags, stream, payload: payload.into() };
        match input.int_in_range(0..=13)? {
            0..=3 => {
                let block = block(&input.arbitrary()?, input)?;
                let count = if block.len() < 200 { *input.choose(&[1, 1, 1, 1, 1, 1, 2, 130])? } else { 1 };
                let style = input.arbitrary()?;
                for _ in 0..count {
                    send_block(&mut client, next_stream, &block, style);
                    next_stream += 2;
                }
            }
            4 => {
                let trailers = Question(vec![("x-sum".into(), expand(snippet(input)?, "a"))]);
                send_block(&mut client, stream, &block(&trailers, input)?, input.arbitrary()?);
            }
            5 => {
                let payload = vec![input.arbitrary()?; *input.choose(&[0, 1, 5, 300, MAX_PAYLOAD])?];
                client.queue(frame(DATA, input.arbitrary()?, &payload));
            }
            6 => client.queue(frame(WINDOW_UPDATE, 0, &amount(input)?)),
            7 => client.queue(Frame { stream: 0, ..frame(WINDOW_UPDATE, 0, &amount(input)?) }),
            8 => {
                let setting = [&[0, input.int_in_range(1..=7)?][..], &amount(input)?].concat();
                client.queue(Frame { stream: 0, ..frame(SETTINGS, 0, &setting) });
            }
            9 => client.queue(frame(RESET, 0, &[0, 0, 0, 8])),
            10 => client.queue(Frame { stream: 0, ..frame(PING, input.arbitrary()?, b"draining") }),
            11 => {
                let frame = frame(input.int_in_range(0..=16)?, input.arbitrary()?, snippet(input)?);
                let count = *input.choose(&[1, 1, 1, 1, 1, 1, 1, 1100])?;
                (0..count).for_each(|_| client.queue(frame.clone()));
            }
            12 => client.wait(Duration::from_millis(*input.choose(&[1, 100, 3_000, 30_000, 360_000])?)),
            _ => client.drain(),
        }
        if input.arbitrary()? {
            client.exchange(input.arbitrary::<u8>()?.into());
        }
    }
    client.exchange(0);
    // With time, every connection ends.
    client.wait(Duration::from_secs(3600));
    assert!(client.is_finished());
    Ok(())
}

fn amount(input: &mut Unstructured) -> Result<[u8; 4]> {
    Ok((input.arbitrary::<u32>()? >> input.int_in_range(0..=31)?).to_be_bytes())
}

/// Spells each field in one of the ways of RFC 7541, section 6, or puts an entry of a table in its place.
fn block(question: &Question, input: &mut Unstructured) -> Result<Vec<u8>> {
    let mut block = Vec::new();
    for (name, value) in &question.0 {
        let (flags, bits) = *input.choose(&[(0x40, 6), (0, 4), (0x10, 4)])?;
        match input.int_in_range(0..=15)? {
            1 => put_integer(&mut block, 0x20, 5, input.int_in_range(0..=4097)?),
            2 => block.extend(expand(snippet(input)?, "a")),
            3..=6 => {
                put_integer(&mut block, 0x80, 7, input.int_in_range(0..=80)?);
                continue;
            }
            7 => {
                put_integer(&mut block, flags, bits, input.int_in_range(1..=80)?);
                put_string(&mut block, 0, 7, value, input)?;
                continue;
            }
            _ => {}
        }
        block.push(flags);
        put_string(&mut block, 0, 7, name, input)?;
        put_string(&mut block, 0, 7, value, input)?;
    }
    Ok(block)
}

/// The bits of `style` are the flags of the first frame, but for END_HEADERS, which asks for small frames.
fn send_block(client: &mut Client, stream: u32, block: &[u8], style: u8) {
    client.ledger.note_block(stream, block);
    let size = if style & END_HEADERS == 0 { MAX_PAYLOAD - 8 } else { 7 + block.len() / 8 };
    let mut fragments = block.chunks(size).peekable();
    let (mut kind, mut flags) = (HEADERS, (style ^ END_STREAM) & (END_STREAM | PADDED | PRIORITY));
    while let Some(fragment) = fragments.next() {
        let part = |flag, bytes: &'static [u8]| if flags & flag == 0 { &[] } else { bytes };
        let payload = [part(PADDED, &[2]), part(PRIORITY, &[0, 0, 0, 3, 9]), fragment, part(PADDED, &[0; 2])];
        let end = if fragments.peek().is_none() { END_HEADERS } else { 0 };
        client.queue_fragment(Frame { kind, flags: flags | end, stream, payload: payload.concat() });
        (kind, flags) = (CONTINUATION, 0);
    }
}

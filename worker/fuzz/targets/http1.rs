//! An HTTP/1.1 connection, given the same bytes whole and in pieces.
#![no_main]

use kawipiko_fuzz::site::{self, PEER};
use kawipiko_fuzz::{Answer, text};
use worker::h1::{Connection, MAX_MESSAGE};
use worker::{Handler, Output};

const WORDS: &str = "GET /page HTTP/1.1\r\nHost: a\r\n|HEAD /large.bin HTTP/1.1\r\nHost: a\r\n|GET / HTTP/1.0\r\n\
    |GET /|HEAD /|POST /|GET http://a|OPTIONS *|large.bin|old/|?| HTTP/1.1\r\n| HTTP/1.0\r\n| HTTP/2.0\r\n\
    |\r\n|\r\n|\r\n\r\n|Host: a\r\n|X: y\r\n|X: |Connection: close\r\n|Connection: keep-alive\r\n|Connection: \
    |Content-Length: |Content-Length: 3\r\n|16384|Expect: 100-continue\r\n|Range: bytes=1-2\r\n\
    |If-None-Match: *\r\n|Accept-Encoding: gzip\r\n|Transfer-Encoding: chunked\r\n|Transfer-Encoding: |chunked\
    |Transfer-Encoding: chunked\r\n\r\n|3\r\nabc\r\n|4000\r\n|1;a=b\r\n|0\r\n|0\r\n\r\n";

libfuzzer_sys::fuzz_target!(|input: (bool, [u8; 4], &[u8])| check(input.0, input.1, input.2));

fn check(delayed: bool, cuts: [u8; 4], bytes: &[u8]) {
    let input = text::expand(bytes, WORDS);
    // Each piece has the request parsed anew, so a long input gets longer pieces.
    let sizes = cuts.into_iter().cycle().map(|cut| 1 + usize::from(cut) + input.len() / 16);
    let whole = converse(&input, std::iter::once(input.len()), &mut site::handler(false));
    let cut = converse(&input, sizes, &mut site::handler(delayed));

    // A client that waits to be told to continue is answered before its body, and is then cut off.
    let may_wait = || input.windows(12).any(|word| word.eq_ignore_ascii_case(b"100-continue"));
    assert!(whole == cut || may_wait(), "{:?}", [whole, cut].map(|it| it.last().map(Answer::status)));
}

fn converse(mut input: &[u8], mut sizes: impl Iterator<Item = usize>, handler: &mut Handler) -> Vec<Answer> {
    let mut connection = Connection::new(handler.now());
    let (mut unread, mut answers, mut output) = (Vec::new(), Vec::new(), Output::default());
    while !input.is_empty() && !connection.is_finished() {
        unread.extend(input.split_off(..sizes.next().unwrap().min(input.len())).unwrap());
        loop {
            let consumed = connection.receive(&unread, &PEER, handler, &mut output);
            let mut sent = Vec::new();
            while connection.wants_transmit() {
                sent.extend(output.chunks().flatten());
                output.clear();
                connection.transmit(handler, &mut output);
            }
            let answered = if connection.is_finished() { &unread } else { &unread[..consumed] };
            let has_head = memchr::memmem::find(answered, b"HEAD").is_some();
            unread.drain(..consumed);
            if !connection.is_idle() {
                connection.expire();
            } else if output.is_empty() {
                break;
            }
            assert!(output.buffer().len() < 128 << 10 && output.len() < 1 << 20);
            sent.extend(output.chunks().flatten());
            read(&sent, has_head, &mut answers);
            output.clear();
            if answers.len() >= 64 {
                answers.truncate(64);
                return answers;
            }
        }
        assert!(unread.len() < MAX_MESSAGE || connection.is_finished());
    }
    let closing = answers.iter().position(|answer| answer.get("connection") == Some("close"));
    assert_eq!(closing, connection.is_finished().then(|| answers.len() - 1));
    answers
}

/// No body of the site starts like a response, which tells an answer to HEAD from the others.
fn read(mut output: &[u8], has_head: bool, answers: &mut Vec<Answer>) {
    while !output.is_empty() {
        let mut answer = Answer::take_head(&mut output);
        if !(has_head && (output.is_empty() || output.starts_with(b"HTTP/1.1 "))) {
            answer.body = output.split_off(..answer.length()).expect("a body is cut short").into();
        }
        answers.push(answer.undated());
    }
}

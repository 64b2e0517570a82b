//! HTTP/2 with many streams at once, and with clients that abuse it.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::harness::http2::{Http2, next_chunk};
use crate::harness::*;
use crate::reload::site_with_a_large_file;

/// Gets each `/N` at once on one connection, checks the bodies, and gives those that a GOAWAY has excluded.
fn get_all(connection: &Http2, wanted: Vec<usize>, bodies: &Arc<Vec<Vec<u8>>>) -> Vec<usize> {
    let get = async |connection: Http2, number: usize, bodies: Arc<Vec<Vec<u8>>>| {
        let asked = connection.ask(request("GET", &format!("/{number}"), [])).await;
        let Some(mut response) = asked.unwrap() else { return Some(number) };
        let mut body = Vec::new();
        while let Some(chunk) = next_chunk(response.body_mut()).await.unwrap() {
            body.extend_from_slice(&chunk);
        }
        assert!(response.status() == 200 && body == bodies[number], "/{number}");
        None
    };
    let all = async {
        let tasks = wanted.into_iter().map(|number| get(connection.clone(), number, bodies.clone()));
        std::io::Result::Ok(JoinSet::from_iter(tasks).join_all().await)
    };
    block_on(all).unwrap().into_iter().flatten().collect()
}

/// Files on both sides of each size at which a body is sent differently.
fn serve_numbered_files<'a>(
    count: usize,
    flags: impl IntoIterator<Item = &'a str>,
) -> (Server, Arc<Vec<Vec<u8>>>) {
    let sizes = [0, 1, 4096, 4097, 16_384, 16_385, 65_536, 300_000].into_iter().cycle().take(count);
    let bodies: Vec<_> = sizes.zip(0..).map(|(size, seed)| noise(seed, size)).collect();
    let site = Site::with(bodies.iter().enumerate().map(|(number, body)| (number.to_string(), body)));
    (site.serve(flags.into_iter().chain(["--bind-tls", "127.0.0.1:0"])), Arc::new(bodies))
}

#[test]
fn more_requests_than_streams_share_one_connection() {
    for flags in [&[][..], &["--delay", "10ms"]] {
        let (server, bodies) = serve_numbered_files(400, flags.iter().copied());
        let connection = http2::connect(server.address(Protocol::Http2)).unwrap();
        assert_eq!(get_all(&connection, (0..400).collect(), &bodies), [0; 0]);
    }
}

#[test]
fn a_hundred_reloads_lose_none_of_many_concurrent_streams() {
    let (server, bodies) = serve_numbered_files(16, ["--processes", "4"]);
    let address = server.address(Protocol::Http2);
    thread::scope(|scope| {
        let reloads = scope.spawn(|| (0..100).for_each(|_| _ = server.reload()));
        let (mut connection, mut connections) = (http2::connect(address).unwrap(), 1);
        while !reloads.is_finished() {
            let mut excluded = get_all(&connection, (0..16).collect(), &bodies);
            while !excluded.is_empty() {
                (connection, connections) = (http2::connect(address).unwrap(), connections + 1);
                excluded = get_all(&connection, excluded, &bodies);
            }
        }
        assert!((2..=102).contains(&connections), "{connections} connections");
    });
}

#[test]
fn each_limit_holds_just_below_and_just_above() {
    let server = Site::with([("a", "a")]).serve(Protocol::FLAGS.into_iter().chain(["--limit-memory", "64"]));
    let mut client = server.client(Protocol::Http2);
    // The four pseudo-fields weigh this much with their names and values, and each field 32 bytes more.
    let room = 32 * 1024 - ":methodGET:schemehttps:authoritylocalhost:path/a".len() - "x".len() - 5 * 32;
    for (excess, [target, head, body]) in [(0, [200; 3]), (1, [414, 431, 413])] {
        assert_eq!(client.get(&format!("/a?{}", "q".repeat(8189 + excess))).status, target);
        assert_eq!(client.send(request("GET", "/a", [("x", "v")].repeat(128 + excess))).status, head);
        assert_eq!(client.send(request("GET", "/a", [("x", &*"v".repeat(room + excess))])).status, head);
        let upload = request("GET", "/a", []).map(|_| vec![0; 16_384 + excess].into());
        assert_eq!(client.send(upload).status, body);
    }
}

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;

const END_HEADERS: u8 = 4;
const WHOLE_REQUEST: u8 = END_HEADERS | 1;

const CANCEL: u32 = 8;
const ENHANCE_YOUR_CALM: u32 = 11;

const GET_INDEX: &[u8] = b"\x82\x87\x01\x01a\x84";
const GET_LARGE: &[u8] = b"\x82\x87\x01\x01a\x04\x0a/large.bin";
const ZERO_WINDOW: &[u8] = &[0, 4, 0, 0, 0, 0];

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// The frames that `round` makes for each of so many streams.
fn rounds(count: u32, round: impl Fn(u32) -> Vec<u8>) -> Vec<u8> {
    (0..count).flat_map(|n| round(2 * n + 1)).collect()
}

fn greet(address: SocketAddr, settings: &[u8]) -> tls::Stream {
    let mut stream = tls::connect(address, "localhost", tls::config(&["h2"])).unwrap();
    let greeting = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(SETTINGS, 0, 0, settings)[..]].concat();
    block_on(stream.write_all(&greeting)).unwrap();
    stream
}

/// Sends `input` while reading to the end of the connection, and gives the code of the GOAWAY there.
fn last_word(stream: tls::Stream, input: &[u8]) -> Option<u32> {
    let ((mut reader, mut writer), mut answer) = (tokio::io::split(stream), Vec::new());
    let write = async { writer.write_all(input).await.and(writer.flush().await) };
    block_on(async { tokio::join!(write, reader.read_to_end(&mut answer)).1 }).unwrap();
    let (rest, code) = answer.split_last_chunk()?;
    rest[..rest.len() - 4].ends_with(&frame(GOAWAY, 0, 0, &[0; 8])[..9]).then(|| u32::from_be_bytes(*code))
}

/// A server under a memory cap, with an ordinary client that must not notice anything.
struct Victim {
    server: Server,
    bystander: Load,
    kibibytes_at_start: u64,
}

impl Victim {
    fn new() -> Self {
        let server = site_with_a_large_file().serve(["--bind-tls", "127.0.0.1:0", "--limit-memory", "64"]);
        let bystander =
            Load::start(&server, Protocol::Http2, Reuse::KeepAlive, |answer| answer.text() == "old");
        Self { kibibytes_at_start: resident_kibibytes(&server), server, bystander }
    }

    fn address(&self) -> SocketAddr {
        self.server.address(Protocol::Http2)
    }

    #[track_caller]
    fn assert_small(&self, after: &str) {
        let growth = resident_kibibytes(&self.server).saturating_sub(self.kibibytes_at_start);
        assert!(growth < 8 << 10, "{after}: the worker grew by {growth} KiB");
    }
}

fn resident_kibibytes(server: &Server) -> u64 {
    let worker = server.workers()[0].to_string();
    finish(Command::new("ps").args(["-o", "rss=", "-p", &worker])).stdout.trim().parse().unwrap()
}

#[test]
fn each_flood_closes_its_connection_in_bounded_memory_while_others_are_served() {
    const MANY: u32 = 40_000;
    let get = |stream| frame(HEADERS, WHOLE_REQUEST, stream, GET_INDEX);
    let get_then =
        |kind, payload: [u8; 4]| rounds(MANY, |id| [get(id), frame(kind, 0, id, &payload)].concat());
    let repeat = |frame: Vec<u8>| frame.repeat(MANY as usize);
    let (open_block, open_body) = (frame(HEADERS, 0, 1, b""), frame(HEADERS, END_HEADERS, 1, GET_INDEX));
    let large = frame(HEADERS, WHOLE_REQUEST, 1, GET_LARGE);
    let bomb = [GET_INDEX, b"\x40\x01x\x7f\xa1\x1e", &[b'a'; 4000], &[0xbe; 12_000]].concat();
    let floods: [(&str, &[u8], Vec<u8>); 10] = [
        ("rapid reset", b"", get_then(RST_STREAM, CANCEL.to_be_bytes())),
        ("provoked resets", b"", get_then(WINDOW_UPDATE, [0; 4])),
        ("refused streams", ZERO_WINDOW, rounds(MANY, get)),
        ("empty continuations", b"", [open_block.clone(), repeat(frame(CONTINUATION, 0, 1, b""))].concat()),
        (
            "full continuations",
            b"",
            [open_block, frame(CONTINUATION, 0, 1, &[0; 16_384]).repeat(1000)].concat(),
        ),
        ("pings", b"", repeat(frame(PING, 0, 0, &[0; 8]))),
        ("settings", b"", repeat(frame(SETTINGS, 0, 0, b""))),
        ("empty data", b"", [open_body, repeat(frame(DATA, 0, 1, b""))].concat()),
        ("header bombs", b"", rounds(100, |stream| frame(HEADERS, WHOLE_REQUEST, stream, &bomb))),
        ("dribble", ZERO_WINDOW, [large, repeat(frame(WINDOW_UPDATE, 0, 1, &[0, 0, 0, 1]))].concat()),
    ];
    let victim = Victim::new();
    for (name, settings, input) in floods {
        assert_eq!(last_word(greet(victim.address(), settings), &input), Some(ENHANCE_YOUR_CALM), "{name}");
        victim.assert_small(name);
    }
    victim.bystander.finish();
}

/// Both share one test because both must wait out the real timeout.
#[test]
fn shut_windows_and_abandoned_handshakes_hold_little_and_only_the_first_outlive_30_seconds() {
    let (victim, start) = (Victim::new(), Instant::now());
    let requests = rounds(128, |stream| frame(HEADERS, WHOLE_REQUEST, stream, GET_LARGE));
    let shut = [(); 50].map(|()| {
        let mut stream = greet(victim.address(), ZERO_WINDOW);
        block_on(stream.write_all(&requests)).unwrap();
        stream
    });

    let mut hello = Vec::new();
    let client = rustls::ClientConnection::new(tls::config(&["h2"]).into(), "localhost".try_into().unwrap());
    client.unwrap().write_tls(&mut hello).unwrap();
    let abandoned = [1, 20, hello.len()].repeat(20).into_iter().map(|length| {
        let mut socket = block_on(tokio::net::TcpStream::connect(victim.address())).unwrap();
        block_on(socket.write_all(&hello[..length])).unwrap();
        socket
    });
    let abandoned: Vec<_> = abandoned.collect();
    assert_eq!(victim.server.client(Protocol::Http2).get("/").text(), "old");
    victim.assert_small("with all of them open");

    for mut socket in abandoned {
        block_on(socket.read_to_end(&mut Vec::new())).unwrap();
        assert!(start.elapsed() > Duration::from_secs(29));
    }
    for mut stream in shut {
        block_on(stream.write_all(&frame(WINDOW_UPDATE, 0, 1, &[0, 0, 0, 77]))).unwrap();
        let (resumed, mut received) = (&frame(DATA, 0, 1, &[0; 77])[..9], Vec::new());
        while !received.windows(9).any(|header| header == resumed) {
            assert_ne!(block_on(stream.read_buf(&mut received)).unwrap(), 0, "a paused stream was closed");
        }
    }
    victim.bystander.finish();
}

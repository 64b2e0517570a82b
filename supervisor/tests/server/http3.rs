//! HTTP/3 as a client sees it: how it is announced, its limits, and what a faulty or flooding client gets.

use std::time::{Duration, Instant};

use quinn::{ReadError, ReadToEndError, RecvStream, SendStream};

use crate::harness::*;

const QUIC: &str = "--bind-quic=127.0.0.1:0";

/// A HEADERS frame: GET, https, `/` and the authority `a`, by QPACK's static table.
const GET: &[u8] = b"\x01\x08\x00\x00\xd1\xd7\xc1\x50\x01a";

fn connect(server: &Server) -> Quic {
    Quic::connect(server.address(Protocol::Http3)).unwrap()
}

fn open(quic: &Quic, bytes: &[u8]) -> (SendStream, RecvStream) {
    let (mut send, receive) = block_on(quic.connection.open_bi()).unwrap();
    block_on(send.write_all(bytes)).unwrap();
    (send, receive)
}

/// Ends the request, and reads the whole of its stream.
fn conclude((mut send, mut receive): (SendStream, RecvStream)) -> Result<Vec<u8>, ReadToEndError> {
    let _ = send.finish();
    block_on(async { Ok::<_, ReadError>(receive.read_to_end(usize::MAX).await) }).unwrap()
}

fn says_hello(stream: (SendStream, RecvStream)) -> bool {
    conclude(stream).unwrap().ends_with(b"hello world!\n")
}

#[test]
fn alt_svc_is_derived_from_the_bound_port_unless_it_is_given() {
    let alt_svc = |flags: &[&str]| {
        let server =
            Site::with([("index.html", "home")]).serve([&["--bind-tls=127.0.0.1:0"], flags].concat());
        let port =
            server.addresses(Protocol::Http3.scheme(), "/").first().map_or(0, |address| address.port());
        let response = server.client(Protocol::Http2).get("/");
        response.header("alt-svc").map(|value| value.replace(&format!(":{port}\""), ":BOUND\""))
    };
    assert_eq!(alt_svc(&[]), None);
    assert_eq!(alt_svc(&[QUIC]).unwrap(), r#"h3=":BOUND""#);
    assert_eq!(alt_svc(&[QUIC, "--http3-alt-svc=:443"]).unwrap(), r#"h3=":443""#);
    assert_eq!(alt_svc(&["--http3-alt-svc=[::1]:443"]).unwrap(), r#"h3="[::1]:443""#);
    assert_eq!(
        alt_svc(&[QUIC, r#"--http3-alt-svc=h3="a.test:1"; ma=60"#]).unwrap(),
        r#"h3="a.test:1"; ma=60"#
    );
}

#[test]
fn a_wrong_alt_svc_is_a_wrong_call() {
    for value in ["443", "a.test", ":0", ":65536", "a\"b:443", "::1:443", "h3=\":443\"\r\nX: y", "h3="] {
        finish(server_program().args(["--dummy", QUIC, "--http3-alt-svc", value]))
            .fails(2, &["--http3-alt-svc"]);
    }
}

#[test]
fn a_connection_has_128_requests_at_a_time_and_any_number_in_turn() {
    let server = Server::dummy([QUIC]);
    let quic = connect(&server);
    let streams: Vec<_> = (0..128).map(|_| open(&quic, GET)).collect();
    let at_once = async { tokio::time::timeout(Duration::ZERO, quic.connection.open_bi()).await };
    assert!(block_on(at_once).is_err());

    assert!(streams.into_iter().all(says_hello));
    assert!((0..300).all(|_| says_hello(open(&quic, GET))));
}

#[test]
fn a_body_of_unstated_length_may_have_16_kib() {
    let server = Site::with([("index.html", "home")]).serve([QUIC]);
    let mut client = server.client(Protocol::Http3);
    for (length, status) in [(16_384, 200), (16_385, 413), (1 << 20, 413), (0, 200)] {
        assert_eq!(client.send(request("GET", "/", []).map(|_| vec![0; length].into())).status, status);
    }
}

#[test]
fn a_malformed_request_costs_its_stream_and_a_misplaced_frame_its_connection() {
    let server = Server::dummy([QUIC]);
    let (quic, bystander) = (connect(&server), connect(&server));
    let without_a_path = open(&quic, b"\x01\x04\x00\x00\xd1\xd7");
    assert_eq!(conclude(without_a_path), Err(ReadError::Reset(0x10e_u32.into()).into()));
    assert!(says_hello(open(&quic, GET)));

    let _data_first = open(&quic, b"\x00\x01x");
    assert_eq!(quic.close_code(), 0x105);
    assert!(says_hello(open(&bystander, GET)));
}

#[test]
fn closing_either_control_stream_ends_the_connection() {
    let server = Server::dummy([QUIC]);
    let quic = connect(&server);
    let mut ours = block_on(quic.connection.open_uni()).unwrap();
    block_on(ours.write_all(b"\x00\x04\x00")).unwrap();
    ours.finish().unwrap();
    assert_eq!(quic.close_code(), 0x104);

    let quic = connect(&server);
    block_on(quic.connection.accept_uni()).unwrap().stop(0_u32.into()).unwrap();
    assert_eq!(quic.close_code(), 0x104);
}

#[test]
fn a_flood_of_resets_or_empty_frames_is_cut_off_and_others_are_served() {
    let server = Server::dummy([QUIC]);
    let (resets, frames, bystander) = (connect(&server), connect(&server), connect(&server));
    for _ in 0..20_000 {
        let Ok((mut send, _)) = block_on(resets.connection.open_bi()) else { break };
        let _ = send.reset(0x10c_u32.into());
    }
    assert_eq!(resets.close_code(), 0x107);

    let _empty_data = open(&frames, &[GET, &[0; 40_000]].concat());
    assert_eq!(frames.close_code(), 0x107);
    assert!(says_hello(open(&bystander, GET)));
}

#[test]
fn stalled_and_cancelled_downloads_hold_up_no_other_request() {
    let large = noise(1, 6 << 20);
    let server =
        Site::with([("index.html", &b"home"[..]), ("large.bin", &large)]).serve([QUIC, "--timeout-disable"]);
    let mut client = server.client(Protocol::Http3);
    let mut downloads: Vec<_> =
        (0..8).map(|_| client.begin(request("GET", "/large.bin", [])).unwrap()).collect();
    assert_eq!(client.get("/").text(), "home");
    downloads.truncate(1);
    assert!(Response::read(downloads.remove(0)).unwrap().body == large);
}

#[test]
fn a_reload_sends_two_goaways_and_answers_exactly_the_requests_below_the_second() {
    let server = Server::dummy([QUIC, "--processes=4"]);
    let quic = connect(&server);
    let mut control = block_on(quic.connection.accept_uni()).unwrap();
    let mut expect = |expected: &[u8]| {
        let mut bytes = vec![0; expected.len()];
        block_on(control.read_exact(&mut bytes)).unwrap();
        assert_eq!(bytes, expected);
    };
    expect(b"\x00\x04\x02\x21\x00");
    // The answer to the second shows that the server has seen the first begin.
    let unfinished = open(&quic, GET);
    assert!(says_hello(open(&quic, GET)));

    server.reload();
    expect(b"\x07\x08\xff\xff\xff\xff\xff\xff\xff\xfc");
    expect(b"\x07\x01\x08");
    assert_eq!(conclude(open(&quic, GET)), Err(ReadError::Reset(0x10b_u32.into()).into()));
    assert!(says_hello(unfinished));
    assert_eq!(quic.close_code(), 0x100);
}

#[test]
fn a_delay_applies() {
    let server = Server::dummy([QUIC, "--delay=200ms"]);
    let (quic, began) = (connect(&server), Instant::now());
    assert!(says_hello(open(&quic, GET)));
    assert!(began.elapsed() >= Duration::from_millis(200));
}

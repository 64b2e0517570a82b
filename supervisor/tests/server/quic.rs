//! QUIC across threads, reloads and stops: every packet finds the worker that owns its connection.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use nix::sys::signal::kill;
use quinn::ConnectionError;

use crate::harness::*;

const FLAGS: [&str; 3] = ["--bind-quic=127.0.0.1:0", "--timeout-disable", "--stop-timeout=5m"];

/// The bits that the first byte of a Retry packet has set.
const RETRY: u8 = 0xb0;

/// Runs a story with a socket for each thread, and again with OpenBSD's one socket and one reader.
fn in_both_modes(story: impl Fn(Server, &[u8])) {
    let large = noise(1, 3 << 20);
    for (portable, workers) in
        [("0", ["--processes=4", "--threads=1"]), ("1", ["--processes=2", "--threads=2"])]
    {
        let site = Site::with([("index.html", &b"old"[..]), ("large.bin", &large)]);
        story(
            site.serve_by(server_program().env("KAWIPIKO_PORTABLE", portable).args(FLAGS).args(workers)),
            &large,
        );
    }
}

/// Reads the large file, whose download has begun when `meanwhile` is called, from a new port every 256 KiB.
fn wander(server: &Server, meanwhile: impl FnOnce()) -> Vec<u8> {
    let quic = Quic::connect(server.address(Protocol::Http3)).unwrap();
    let mut http = quic.speak_http().unwrap();
    let download = http.send(request("GET", "/large.bin", [])).unwrap().unwrap();
    meanwhile();
    let (mut body, mut moves) = (Vec::new(), 0);
    for chunk in download.into_body() {
        body.extend(chunk.unwrap());
        if body.len() >> 18 > moves {
            moves += 1;
            quic.change_port();
        }
    }
    body
}

fn answers(address: impl Into<SocketAddr>) -> bool {
    Client::new(Protocol::Http3, address.into()).get("/").text() == "hello world!\n"
}

#[test]
fn a_download_follows_a_client_that_changes_port() {
    in_both_modes(|server, large| assert!(wander(&server, || {}) == large));
}

#[test]
fn a_wandering_download_keeps_the_old_bytes_across_reloads_and_then_frees_its_worker() {
    in_both_modes(|server, large| {
        let old_workers = server.workers();
        let body = wander(&server, || {
            server.deploy("large.bin", "new").reload().reload();
            assert_eq!(server.client(Protocol::Http3).get("/large.bin").text(), "new");
        });
        assert!(body == large);
        eventually("the old workers have left", || !old_workers.iter().copied().any(is_alive));
    });
}

#[test]
fn a_stop_lets_a_download_finish_though_its_worker_reads_no_socket() {
    in_both_modes(|mut server, large| {
        let body = wander(&server, || _ = server.reload().signal(SIGTERM).expect_log("stopping"));
        assert!(body == large);
        assert!(server.wait().success());
    });
}

#[test]
fn a_stopping_server_refuses_new_clients_and_closes_idle_ones_in_good_order() {
    let mut server = Site::with([("large.bin", noise(1, 1 << 20))]).serve(FLAGS);
    let address = server.address(Protocol::Http3);
    let idle = Quic::connect(address).unwrap();
    wander(&server, || {
        server.signal(SIGTERM);
        assert_eq!(idle.close_code(), 0x100);
        assert!(Quic::connect(address).err().unwrap().to_string().contains("refused"));
    });
    assert!(server.wait().success());
}

#[test]
fn a_client_hears_at_once_that_the_server_was_interrupted() {
    let server = Server::dummy(FLAGS);
    let quic = Quic::connect(server.address(Protocol::Http3)).unwrap();
    let mut http = quic.speak_http().unwrap();
    http.send(request("GET", "/", [])).unwrap();
    server.signal(SIGINT);
    assert_eq!(quic.close_code(), 0x10c);
}

#[test]
fn the_successor_of_a_crashed_worker_resets_its_connections() {
    let server = Server::dummy(FLAGS);
    let quic = Quic::connect(server.address(Protocol::Http3)).unwrap();
    let mut http = quic.speak_http().unwrap();
    http.send(request("GET", "/", [])).unwrap();
    kill(server.workers()[0], SIGKILL).unwrap();
    server.expect_log("starting another");

    assert!(http.send(request("GET", "/", [])).is_err());
    assert_eq!(quic.connection.close_reason(), Some(ConnectionError::Reset));
    assert!(answers(server.address(Protocol::Http3)));
}

#[test]
fn abandoned_handshakes_bring_on_retry_and_hold_up_neither_clients_nor_a_stop() {
    let mut server = Server::dummy(FLAGS);
    let address = server.address(Protocol::Http3);
    let abandoned: Vec<_> = (0..70).map(|_| abandon_handshake(address)).collect();
    let was_asked_to_retry = |socket: &UdpSocket| {
        let mut reply = [0; 2048];
        socket.recv(&mut reply).unwrap();
        reply[0] & RETRY == RETRY
    };
    assert_eq!(
        abandoned.iter().map(was_asked_to_retry).collect::<Vec<_>>(),
        [&[false; 64][..], &[true; 6]].concat()
    );

    assert!(answers(address));
    server.signal(SIGTERM);
    assert!(server.wait().success());
}

#[test]
fn a_retry_token_is_good_on_a_worker_of_the_next_generation() {
    let server = Server::dummy(FLAGS);
    let address = server.address(Protocol::Http3);
    let _abandoned: Vec<_> = (0..64).map(|_| abandon_handshake(address)).collect();

    let (relay, mut packet) = (socket(), [0; 2048]);
    let (_endpoint, handshake) = block_on(async { Quic::start(relay.local_addr()?) }).unwrap();
    let (length, client) = relay.recv_from(&mut packet).unwrap();
    relay.send_to(&packet[..length], address).unwrap();
    let retry = loop {
        match relay.recv_from(&mut packet).unwrap() {
            (length, sender) if sender == address => break packet[..length].to_vec(),
            _ => {}
        }
    };
    assert_eq!(retry[0] & RETRY, RETRY);
    let issuer = server.workers()[0];
    server.reload();
    let _ = kill(issuer, SIGKILL);
    eventually("the issuer is gone", || !is_alive(issuer));

    relay.send_to(&retry, client).unwrap();
    let handshake = block_on(async { Ok::<_, ConnectionError>(tokio::spawn(handshake)) }).unwrap();
    relay.set_read_timeout(Some(std::time::Duration::from_millis(20))).unwrap();
    for _ in (0..3000).take_while(|_| !handshake.is_finished()) {
        if let Ok((length, sender)) = relay.recv_from(&mut packet) {
            relay.send_to(&packet[..length], if sender == address { client } else { address }).unwrap();
        }
    }
    block_on(handshake).unwrap().unwrap();
}

#[test]
fn noise_and_unknown_versions_disturb_nobody() {
    let server = Server::dummy(FLAGS.into_iter().chain(["--threads=2"]));
    let (address, socket, mut reply) = (server.address(Protocol::Http3), socket(), [0; 2048]);
    socket.send_to(&[&b"\xc0\x1a\x2a\x3a\x4a\x08our-name\x00"[..], &[0; 1200]].concat(), address).unwrap();
    let length = socket.recv(&mut reply).unwrap();
    assert!(reply[1..5] == [0; 4] && reply[..length].ends_with(&[0, 0, 0, 1]), "no version negotiation");

    let mut client = server.client(Protocol::Http3);
    for seed in 0..300 {
        let start: &[u8] = [&b""[..], b"\xc0\0\0\0\x01\x10"][seed % 2];
        socket.send_to(&[start, &noise(seed as u64, seed * 7)].concat(), address).unwrap();
        assert!(seed % 30 > 0 || client.get("/").status == 200);
    }
    assert!(!server.log().contains("starting another"), "{}", server.log());
}

#[test]
fn every_bound_address_answers_from_itself() {
    for portable in ["0", "1"] {
        let flags = ["--dummy", "--threads=3", "--bind-quic=:0", "--bind-quic=127.0.0.1:0"];
        let server = Server::start(server_program().env("KAWIPIKO_PORTABLE", portable).args(flags));
        let addresses = server.addresses(Protocol::Http3.scheme(), "/");
        let (wildcard, exact) = (addresses[0].port(), addresses[addresses.len() - 1]);
        // A client drops what comes from another address than the one it called. Only Linux has this one.
        let alias = Ipv4Addr::new(127, 0, 0, if cfg!(target_os = "linux") { 2 } else { 1 });
        let has_ipv6 = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
        for _ in 0..4 {
            assert!(answers(exact) && answers((alias, wildcard)));
            assert!(!has_ipv6 || answers((Ipv6Addr::LOCALHOST, wildcard)));
        }
    }
}

#[test]
fn a_second_server_gets_address_in_use() {
    for first in ["1", "2"] {
        let server = Server::dummy(["--bind-quic=127.0.0.1:0", "--processes", first]);
        let address = server.address(Protocol::Http3).to_string();
        for second in ["1", "2"] {
            let flags = ["--dummy", "--bind-quic", &address, "--processes", second];
            finish(server_program().args(flags)).fails(1, &[&address, "address in use"]);
        }
    }
}

/// Sends the server a real client's first packet, from a socket that will say no more.
fn abandon_handshake(server: SocketAddr) -> UdpSocket {
    let (trap, silent, mut packet) = (socket(), socket(), [0; 2048]);
    let _client = block_on(async { Quic::start(trap.local_addr()?) }).unwrap();
    let length = trap.recv(&mut packet).unwrap();
    silent.send_to(&packet[..length], server).unwrap();
    silent.peek(&mut packet).unwrap();
    silent
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

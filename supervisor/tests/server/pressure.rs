//! One address that takes all it can, and another that must still be served. `scripts/bench pressure` tries more ways.

use std::net::SocketAddr;

use tokio::io::AsyncWriteExt;

use crate::harness::*;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// GET, https, `/` and the authority `a`.
const GET: &[u8] = b"\x82\x87\x84\x41\x01a";

/// The hoarder comes over IPv6, and the visitor over IPv4.
fn serve(flags: &[&str]) -> (Server, SocketAddr, SocketAddr) {
    let binds = ["--bind-tls", "[::1]:0", "--bind-quic", "[::1]:0"];
    let flags = Protocol::FLAGS.into_iter().chain(binds).chain(METRICS).chain(flags.iter().copied());
    let server = Site::with([("index.html", "home")]).serve(flags);
    let [tls, quic] =
        ["https", "quic"].map(|it| server.addresses(it, "/").into_iter().find(SocketAddr::is_ipv6).unwrap());
    (server, tls, quic)
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Nothing, if the server has closed it already.
fn sending(address: SocketAddr, frames: &[u8]) -> Option<tls::Stream> {
    let mut stream = tls::connect(address, "localhost", tls::config(&["h2"])).ok()?;
    block_on(stream.write_all(&[PREFACE, frames].concat())).and_then(|()| block_on(stream.flush())).ok()?;
    Some(stream)
}

fn shed(server: &Server, resource: &str) -> u64 {
    metric(server, &format!("shortage_shed_total{{resource=\"{resource}\"}}"))
}

#[test]
fn paused_streams_with_pings_give_way_to_a_visitor_who_has_yet_to_ask() {
    let (server, address, _) = serve(&["--limit-descriptors", "64"]);
    let paused = [frame(4, 0, 0, &[0, 4, 0, 0, 0, 0]), frame(1, 5, 1, GET)].concat();
    let (silent, mut hoard) = (server.connect(), Vec::new());
    std::io::Write::write_all(&mut &silent, b"GET / HTTP/1.0\r\n").unwrap();
    for _ in 0..120 {
        hoard.extend(sending(address, &paused));
        hoard.retain_mut(|stream| block_on(stream.write_all(&frame(6, 0, 0, &[0; 8]))).is_ok());
    }
    std::io::Write::write_all(&mut &silent, b"\r\n").unwrap();
    assert!(std::io::read_to_string(silent).unwrap().ends_with("home"));
    Protocol::ALL.iter().for_each(|&protocol| assert_eq!(server.client(protocol).get("/").text(), "home"));
    assert!(shed(&server, "descriptors") >= 60 && shed(&server, "memory") == 0);
}

#[test]
fn unfinished_heads_stay_within_the_limit_of_memory_and_cost_a_visitor_nothing() {
    let (server, tls, quic) = serve(&["--limit-memory", "32"]);
    let mut visitors: Vec<_> = Protocol::ALL.iter().map(|&protocol| server.client(protocol)).collect();
    visitors.iter_mut().for_each(|visitor| assert_eq!(visitor.get("/").text(), "home"));

    let pieces = (0..15).map(|_| frame(9, 0, 1, &[0x82; 16_384]));
    let head: Vec<_> =
        [frame(4, 0, 0, &[]), frame(1, 1, 1, GET)].into_iter().chain(pieces).flatten().collect();
    let _over_tcp: Vec<_> = (0..150).map(|_| sending(tls, &head)).collect();
    let by_tcp = shed(&server, "memory");

    let head = [&b"\x01\x80\x03\xff\xff"[..], &[0; 240 << 10]].concat();
    let hoard = |_| {
        let quic = Quic::connect(quic).ok()?;
        let open = |_| {
            let mut stream = block_on(quic.connection.open_bi()).ok()?;
            block_on(stream.0.write_all(&head)).ok().map(|()| stream)
        };
        Some(((0..3).map(open).collect::<Vec<_>>(), quic))
    };
    let _over_quic: Vec<_> = (0..50).map(hoard).collect();

    visitors
        .iter_mut()
        .for_each(|visitor| assert_eq!((visitor.get("/").text(), visitor.connections), ("home", 1)));
    assert!(by_tcp > 100 && shed(&server, "memory") > by_tcp + 30, "{by_tcp}");
    assert_eq!(metric(&server, "worker_deaths_total"), 0);
}

#[test]
fn without_pressure_one_address_may_hold_any_number() {
    let (server, address, _) = serve(&["--limit-memory", "64"]);
    let _campus: Vec<_> = (0..200).map(|_| sending(address, &frame(4, 0, 0, &[])).unwrap()).collect();
    assert_eq!(metric(&server, "connections_shed_total"), 0);
    assert!(metric(&server, "connections_open") > 200);
}

//! What a visitor waits for: the order of responses, the first flight, and congestion control.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::sync::Arc;

use bytes::Bytes;
use quinn::crypto::rustls::QuicClientConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

const SECURE: [&str; 2] = ["--bind-tls=127.0.0.1:0", "--bind-quic=127.0.0.1:0"];

/// The stream of each DATA frame that `stream` brings, until so many streams have ended.
async fn data_frames(
    stream: &mut (impl AsyncReadExt + Unpin),
    mut streams: usize,
) -> std::io::Result<Vec<u8>> {
    let (mut order, mut header) = (Vec::new(), [0; 9]);
    while streams > 0 {
        stream.read_exact(&mut header).await?;
        let [_, high, low, kind, flags, .., id] = header;
        stream.read_exact(&mut vec![0; u16::from_be_bytes([high, low]).into()]).await?;
        order.extend((kind == 0).then_some(id));
        streams -= usize::from(kind == 0 && flags & 1 == 1);
    }
    order.dedup();
    Ok(order)
}

/// Asks over HTTP/2 with shut windows, opens them all at once, and gives the paths in the order of their turns.
fn turns(server: &Server, requests: &[(&'static str, &str)]) -> Vec<&'static str> {
    let frame = |kind, flags, id, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, id], payload].concat()
    };
    let literal = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    let mut input = [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(4, 0, 0, &[0, 4, 0, 0, 0, 0])].concat();
    for (id, (path, priority)) in (1..).step_by(2).zip(requests) {
        let name = if priority.is_empty() { "x" } else { "priority" };
        let block = [&b"\x82\x87\x01\x01a\x04"[..], &literal(path), &[0], &literal(name), &literal(priority)];
        input.extend(frame(1, 5, id, &block.concat()));
    }
    input.extend([frame(8, 0, 0, &[1, 0, 0, 0]), frame(4, 0, 0, &[0, 4, 1, 0, 0, 0])].concat());

    let mut stream =
        tls::connect(server.address(Protocol::Http2), "localhost", tls::config(&["h2"])).unwrap();
    block_on(stream.write_all(&input)).unwrap();
    let order = block_on(data_frames(&mut stream, requests.len())).unwrap();
    order.into_iter().map(|id| requests[usize::from(id / 2)].0).collect()
}

#[test]
fn the_client_decides_the_order_of_responses_and_failing_that_their_types_do() {
    for portable in ["0", "1"] {
        let site = Site::with(["a.png", "a.js", "b.js", "a.css"].map(|name| (name, noise(1, 60_000))));
        let server = site.serve_by(server_program().env("KAWIPIKO_PORTABLE", portable).args(SECURE));
        // A response whose pages have yet to be read lets the others pass.
        for path in ["/a.png", "/a.js", "/b.js", "/a.css"] {
            assert_eq!(server.get(path).status, 200);
        }
        let requests = [("/a.png", ""), ("/b.js", "u=0,"), ("/a.js", ""), ("/a.css", "")];
        assert_eq!(turns(&server, &requests), ["/a.css", "/b.js", "/a.js", "/a.png"]);
        let requests = [("/a.css", "u=6"), ("/a.js", "u=9"), ("/a.png", "u=0, i")];
        assert_eq!(turns(&server, &requests), ["/a.png", "/a.js", "/a.css"]);
    }
}

#[test]
fn an_urgent_response_overtakes_a_download_that_is_under_way() {
    let server = Site::with([("a.bin", noise(1, 32 << 20)), ("a.css", noise(2, 50_000))]).serve(SECURE);
    for protocol in [Protocol::Http2, Protocol::Http3] {
        let mut client = server.client(protocol);
        let download = client.begin(request("GET", "/a.bin", [])).unwrap();
        assert!(client.get("/a.css").body == noise(2, 50_000));
        assert!(Response::read(download).unwrap().body == noise(1, 32 << 20));
    }
}

#[test]
fn tls_records_start_within_a_segment_and_grow_to_their_full_size() {
    let server = Site::with([("a.bin", noise(1, 400_000))]).serve(SECURE);
    let mut socket = TcpStream::connect(server.address(Protocol::Http2)).unwrap();
    let mut tls =
        rustls::ClientConnection::new(tls::config(&[]).into(), "localhost".try_into().unwrap()).unwrap();
    tls.writer().write_all(b"GET /a.bin HTTP/1.0\r\n\r\n").unwrap();
    while tls.is_handshaking() || tls.wants_write() {
        tls.complete_io(&mut socket).unwrap();
    }
    let (mut header, mut lengths) = ([0; 5], Vec::new());
    while socket.read_exact(&mut header).is_ok() {
        lengths.push(usize::from(u16::from_be_bytes([header[3], header[4]])));
        socket.read_exact(&mut vec![0; lengths[lengths.len() - 1]]).unwrap();
    }
    assert!(lengths[..8].iter().all(|&length| length < 1400), "{lengths:?}");
    assert!(lengths.len() < 60 && lengths.iter().any(|&length| length > 16_384), "{lengths:?}");
}

/// A QUIC client that keeps its tickets.
struct Returning(quinn::ClientConfig);

impl Returning {
    fn new() -> Self {
        let mut tls = tls::config(&["h3"]);
        tls.enable_early_data = true;
        Self(quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap())))
    }

    /// Asks for `/` in the first flight if it can. Says whether that was accepted.
    fn visit(&self, address: SocketAddr) -> bool {
        let visit = async {
            let endpoint = quinn::Endpoint::client((Ipv4Addr::LOCALHOST, 0).into())?;
            let (connection, verdict) =
                match endpoint.connect_with(self.0.clone(), address, "localhost")?.into_0rtt() {
                    Ok((connection, verdict)) => (connection, Some(verdict)),
                    Err(connecting) => (connecting.await?, None),
                };
            let early = get(&connection).await;
            let was_accepted = if let Some(verdict) = verdict { verdict.await } else { false };
            assert!(!was_accepted || early.is_ok_and(|response| response.ends_with(b"old")));
            // The ticket follows the handshake, and so comes no later than this.
            assert!(get(&connection).await?.ends_with(b"old"));
            connection.close(0x100u32.into(), b"");
            endpoint.wait_idle().await;
            Ok::<_, Failure>(was_accepted)
        };
        block_on(visit).unwrap()
    }
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

async fn get(connection: &quinn::Connection) -> Result<Vec<u8>, Failure> {
    let (mut request, mut response) = connection.open_bi().await?;
    request.write_chunk(Bytes::from_static(b"\x01\x08\0\0\xd1\xd7\x50\x01a\xc1")).await?;
    request.finish()?;
    Ok(response.read_to_end(1 << 16).await?)
}

#[test]
fn a_returning_quic_client_is_answered_early_by_any_worker_and_across_reloads() {
    let server = Site::with([("index.html", "old")]).serve(["--bind-quic=127.0.0.1:0", "--processes=4"]);
    let (client, address) = (Returning::new(), server.address(Protocol::Http3));
    assert!(!client.visit(address));
    for _ in 0..3 {
        assert!(client.visit(address) && client.visit(address));
        server.reload();
    }
}

#[test]
fn early_data_can_be_refused() {
    let server =
        Site::with([("index.html", "old")]).serve(["--bind-quic=127.0.0.1:0", "--early-data-disable"]);
    let (client, address) = (Returning::new(), server.address(Protocol::Http3));
    assert!(!client.visit(address) && !client.visit(address));
}

#[test]
fn a_ticket_that_has_been_played_to_one_worker_gets_a_full_handshake_from_the_next() {
    let server = Site::with([("index.html", "old")]).serve(["--bind-quic=127.0.0.1:0"]);
    let (client, address) = (Returning::new(), server.address(Protocol::Http3));
    client.visit(address);

    let tap = UdpSocket::bind("127.0.0.1:0").unwrap();
    let tapped = tap.local_addr().unwrap();
    std::thread::scope(|scope| {
        let visit = scope.spawn(|| client.visit(tapped));
        let (mut packet, mut flight) = ([0; 2048], Vec::new());
        let copier = UdpSocket::bind("127.0.0.1:0").unwrap();
        copier.set_nonblocking(true).unwrap();
        let visitor = loop {
            let (length, visitor) = tap.recv_from(&mut packet).unwrap();
            flight.push(packet[..length].to_vec());
            // A copy that is sent after the answer could still be unread at the reload, and reach the new worker.
            // A short answer only acknowledges part of the hello.
            if std::iter::from_fn(|| copier.recv(&mut [0; 2048]).ok()).any(|length| length >= 1200) {
                break visitor;
            }
            copier.send_to(&packet[..length], address).unwrap();
        };
        // The copy's worker keeps its handshake and stops reading, so the same packets now reach another.
        server.reload();
        flight.iter().for_each(|packet| drop(tap.send_to(packet, address)));
        tap.set_read_timeout(Some(std::time::Duration::from_millis(50))).unwrap();
        while !visit.is_finished() {
            if let Ok((length, from)) = tap.recv_from(&mut packet) {
                tap.send_to(&packet[..length], if from == address { visitor } else { address }).unwrap();
            }
        }
        assert!(!visit.join().unwrap());
    });
}

/// Which algorithm TCP uses is for `conditional.rs` to check.
#[test]
fn each_algorithm_of_congestion_control_carries_a_download() {
    let body = noise(1, 2 << 20);
    for (name, controller) in [("auto", "Tolerant"), ("reno", "Reno"), ("cubic", "Cubic"), ("bbr", "Bbr")] {
        // The one algorithm that every such kernel has, and lets anyone choose.
        let has_tcp = name == "auto" || name == if cfg!(target_os = "freebsd") { "cubic" } else { "reno" };
        let site = Site::with([("a.bin", &body)]);
        let flags = ["--archive", &site.pack(), "--congestion", name, "--debug"].map(str::to_owned);
        let server = Server::start(server_program().args(flags).args(&SECURE[usize::from(!has_tcp)..]));
        for &protocol in &[Protocol::Http2, Protocol::Http3][usize::from(!has_tcp)..] {
            assert!(server.client(protocol).get("/a.bin").body == body, "{name}");
        }
        server.expect_log(&format!("congestion control of a QUIC path: {controller}"));
    }
}

#[test]
fn an_unknown_algorithm_is_refused_with_the_names_of_those_available() {
    let start = |bind| finish(server_program().args(["--dummy", "--congestion=fastest", bind]));
    start("--bind-quic=127.0.0.1:0").fails(2, &["fastest", "auto, bbr, cubic, reno"]);
    start("--bind=127.0.0.1:0")
        .fails(2, &["fastest", "auto", if cfg!(target_os = "linux") { "reno" } else { "" }]);
}

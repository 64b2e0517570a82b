//! Unfinished handshakes, against one thread's server on loopback.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};
use quinn_proto::crypto::rustls::QuicClientConfig;
use quinn_proto::{ClientConfig, DatagramEvent, EndpointConfig};

use super::{Server, Switchboard};
use crate::tls::{Algorithm, Certificate, Protocols, Tickets, Tls};
use crate::{Responder, Settings, Timeouts, testing};

const PATIENCE: Duration = Duration::from_secs(60);

/// The bits that the first byte of a Retry packet has set.
const RETRY: u8 = 0xb0;

struct Bench {
    server: Server,
    address: SocketAddr,
    poll: Poll,
    responder: Responder,
    client: ClientConfig,
}

impl Bench {
    fn new(timeouts: Option<Timeouts>) -> Self {
        let socket = socket();
        let address = socket.local_addr().unwrap();
        let mut switchboard = Switchboard::new(vec![vec![socket]], 1).unwrap();
        let mailboxes = switchboard.next_generation().unwrap();
        let station = switchboard.into_stations(mailboxes, 0..1).remove(0);

        let certificate = Certificate::self_signed(Algorithm::P256).unwrap();
        let tls = Tls::new(&[certificate], Protocols::Both, Tickets::new().unwrap()).quic;
        let mut client = rustls::ClientConfig::builder_with_provider(tls.crypto_provider().clone())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(rustls::RootCertStore::empty())
            .with_no_client_auth();
        client.alpn_protocols = vec![b"h3".to_vec()];
        let client = ClientConfig::new(Arc::new(QuicClientConfig::try_from(client).unwrap()));

        let (poll, responder) =
            (Poll::new().unwrap(), testing::responder(&[], Settings { timeouts, ..Settings::default() }));
        let server = Server::new(station, tls, responder.settings(), poll.registry(), Token(0)).unwrap();
        Self { server, address, poll, responder, client }
    }

    /// Turns the server as the event loop does.
    fn run_until(&mut self, mut is_over: impl FnMut(&Server) -> bool) {
        let (mut events, limit) = (Events::with_capacity(8), Instant::now() + PATIENCE);
        while !is_over(&self.server) {
            let now = Instant::now();
            assert!(now < limit, "waited in vain");
            let deadline = self.server.deadline(now).map_or(limit, |deadline| deadline.min(limit));
            self.poll.poll(&mut events, Some(deadline.saturating_duration_since(now))).unwrap();
            events.iter().for_each(|event| self.server.ready(event.token()));
            self.responder.set_now(Instant::now());
            self.server.turn(&mut self.responder);
        }
    }

    /// Sends the first packet of a handshake, again after a Retry if need be, and then falls silent.
    fn abandon_handshake(&mut self, socket: &UdpSocket) {
        let mut endpoint = quinn_proto::Endpoint::new(Arc::new(EndpointConfig::default()), None, false, None);
        let (now, address, mut reply) = (Instant::now(), self.address, [0; 2048]);
        let (_, mut connection) = endpoint.connect(now, self.client.clone(), address, "localhost").unwrap();
        // The socket also gets what the server repeats for earlier handshakes.
        while socket.recv(&mut reply).is_ok() {}
        loop {
            let mut packet = Vec::new();
            let transmit = connection.poll_transmit(now, 1, &mut packet).unwrap();
            socket.send_to(&packet, transmit.destination).unwrap();
            let event = loop {
                self.run_until(|_| socket.peek(&mut reply).is_ok());
                let length = socket.recv(&mut reply).unwrap();
                let event =
                    endpoint.handle(now, address, None, None, reply[..length].into(), &mut Vec::new());
                if let Some(DatagramEvent::ConnectionEvent(_, event)) = event {
                    break event;
                }
            };
            if reply[0] & RETRY != RETRY {
                return;
            }
            connection.handle_event(event);
        }
    }
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

#[test]
fn a_handshake_is_dropped_when_its_time_is_up() {
    let head = Duration::from_millis(500);
    let mut bench = Bench::new(Some(Timeouts { head, ..Timeouts::default() }));
    let (socket, began) = (socket(), Instant::now());
    bench.abandon_handshake(&socket);
    bench.run_until(|server| server.endpoint.connections() == 0);
    assert!(began.elapsed() >= head);
    assert_eq!(bench.server.deadline(Instant::now()), None);
}

#[test]
fn at_most_512_handshakes_are_kept_even_from_proven_addresses() {
    let mut bench = Bench::new(None);
    let sockets: Vec<_> = (0..32).map(|_| socket()).collect();
    for (count, socket) in (1..=520).zip(sockets.iter().cycle()) {
        bench.abandon_handshake(socket);
        assert_eq!(bench.server.endpoint.connections(), count.min(512));
    }
}

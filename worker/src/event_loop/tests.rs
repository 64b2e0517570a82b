//! The loop over real sockets, where a test needs short timeouts or a look inside the process.

use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use super::*;
use crate::http::testing;
use crate::transport::tls::{Algorithm, Certificate, Protocols, Tickets};
use crate::{Kind, Settings, SharedMemory, Timeouts};

const SHORT: Duration = Duration::from_millis(300);
const LONG: Duration = Duration::from_secs(3600);

/// More than the socket buffers of both ends hold.
const LARGE: usize = 24 << 20;

/// A loop that turns only when the test says so, on a clock that the test can put forward.
struct Stepped {
    event_loop: EventLoop,
    waker: Waker,
    group: ThreadGroup,
    events: Events,
    address: SocketAddr,
    counters: &'static Counters,
    skipped: Duration,
}

impl Stepped {
    fn new(files: &[(&str, &[u8])], timeouts: Timeouts) -> Self {
        Self::with_tls(files, timeouts, None)
    }

    fn with_tls(files: &[(&str, &[u8])], timeouts: Timeouts, tls: Option<&Tls>) -> Self {
        let service = testing::service(files, Settings { timeouts: Some(timeouts), ..Settings::default() });
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, counters) = (socket.local_addr().unwrap(), &*Box::leak(Box::default()));
        let listeners = vec![Listener { socket, kind: tls.map_or(Kind::Plain, |_| Kind::Tls) }];
        let (event_loop, waker) =
            EventLoop::new(service, tls, Thread { listeners, quic: None, counters }).unwrap();
        let (group, events) = (ThreadGroup::new(Vec::new()), Events::with_capacity(8));
        Self { event_loop, waker, group, events, address, counters, skipped: Duration::ZERO }
    }

    /// Lets `time` pass at once, and takes a turn without waiting.
    fn pass(&mut self, time: Duration) {
        self.skipped += time;
        self.waker.wake().unwrap();
        self.turn();
    }

    /// Repeats `attempt`, on a socket that does not block, with a turn after each try.
    fn complete<T>(&mut self, mut attempt: impl FnMut() -> io::Result<T>) -> T {
        let start = Instant::now();
        loop {
            match attempt() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.pass(Duration::ZERO),
                outcome => return outcome.unwrap(),
            }
            assert!(start.elapsed() < Duration::from_secs(60), "{:?}", self.counters);
        }
    }

    /// Reads until `limit` or the end.
    fn read(&mut self, client: impl Read, limit: usize) -> Vec<u8> {
        let (mut client, mut received) = (client.take(limit as u64), Vec::new());
        self.complete(|| client.read_to_end(&mut received));
        received
    }

    fn connect(&self, request: &str) -> TcpStream {
        let mut client = TcpStream::connect(self.address).unwrap();
        client.write_all(request.as_bytes()).unwrap();
        client
    }

    fn turn(&mut self) {
        self.event_loop.turn(&mut self.events, &self.group, || Instant::now() + self.skipped).unwrap();
    }

    fn turn_until(&mut self, done: impl Fn(&Counters) -> bool) {
        let start = Instant::now();
        while !done(self.counters) {
            assert!(start.elapsed() < Duration::from_secs(60), "{:?}", self.counters);
            self.turn();
        }
    }

    fn turn_until_closed(&mut self) {
        self.turn_until(|counters| counters.connections_closed.get() == 1);
    }
}

#[test]
fn a_keep_alive_request_allocates_nothing() {
    let files = [("/small", &b"hello"[..]), ("/spliced", &[0; 6_000]), ("/from a file", &[0; 20_000])];
    let mut server = Stepped::new(&files, Timeouts::default());
    let mut client = server.connect("");
    client.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    let mut response = vec![0; 1 << 16];
    let mut round = || {
        for (target, length) in [("/small", 5), ("/spliced?v=1", 6_000), ("/from%20a%20file", 20_000)] {
            let mut request = io::Cursor::new([0; 200]);
            write!(request, "GET {target} HTTP/1.1\r\nHost: a\r\nAccept-Encoding: gzip, br\r\n\r\n").unwrap();
            client.write_all(&request.get_ref()[..request.position() as usize]).unwrap();
            let answered = server.counters.requests[0].get();
            server.turn_until(|counters| counters.requests[0].get() > answered);
            let mut received = 0;
            while memchr::memmem::find(&response[..received], b"\r\n\r\n")
                .is_none_or(|end| received < end + 4 + length)
            {
                match client.read(&mut response[received..]) {
                    // A body takes further turns where its pages must be read first.
                    Err(error) if error.kind() == ErrorKind::WouldBlock => server.turn(),
                    length => received += length.ok().filter(|&it| it > 0).expect("the connection ended"),
                }
            }
            assert!(response.starts_with(b"HTTP/1.1 200 OK"));
        }
    };
    // The thread's own buffers grow to size.
    round();
    assert_eq!(allocation_counter::measure(|| (0..100).for_each(|_| round())).count_total, 0);
}

#[test]
fn a_silent_a_slow_and_an_idle_client_are_each_closed_by_their_own_timeout() {
    let head = Timeouts { head: SHORT, write: LONG, idle: LONG };
    let idle = Timeouts { head: LONG, write: LONG, idle: SHORT };
    for (request, timeouts) in [("", head), ("GET / HT", head), ("GET / HTTP/1.1\r\nHost: a\r\n\r\n", idle)] {
        let mut server = Stepped::new(&[("/", b"hello")], timeouts);
        let (start, mut client) = (Instant::now(), server.connect(request));
        server.turn_until_closed();
        assert!(start.elapsed() >= SHORT);
        assert_eq!(io::read_to_string(&mut client).unwrap().ends_with("hello"), request.ends_with('\n'));
    }
}

#[test]
fn a_response_that_is_never_read_is_abandoned() {
    let mut server =
        Stepped::new(&[("/", &vec![0; LARGE])], Timeouts { head: LONG, write: SHORT, idle: LONG });
    let mut client = server.connect("GET / HTTP/1.1\r\nHost: a\r\n\r\n");
    server.turn_until_closed();
    assert_eq!(io::copy(&mut client, &mut io::sink()).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[cfg(target_os = "linux")]
#[test]
fn a_client_is_not_idle_while_the_kernel_is_still_delivering_to_it() {
    const LENGTH: usize = 1 << 20;
    let idle = Duration::from_secs(60);
    let mut server = Stepped::new(&[("/", &vec![0; LENGTH])], Timeouts { head: LONG, write: LONG, idle });
    let mut client = server.connect("GET / HTTP/1.1\r\nHost: a\r\n\r\n");
    socket2::SockRef::from(&client).set_recv_buffer_size(64 << 10).unwrap();
    client.set_nonblocking(true).unwrap();
    for _ in 0..32 {
        assert_eq!(server.read(&client, LENGTH / 32).len(), LENGTH / 32);
        server.pass(idle / 12);
    }
    client.write_all(b"HEAD / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").unwrap();
    assert!(String::from_utf8_lossy(&server.read(&client, LENGTH)).contains("HTTP/1.1 200 OK"));
}

#[test]
fn a_slow_reader_outlives_every_timeout() {
    let write = Duration::from_secs(60);
    let mut server =
        Stepped::new(&[("/", &vec![0; LARGE])], Timeouts { head: write / 3, write, idle: write / 3 });
    let client = server.connect("GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
    client.set_nonblocking(true).unwrap();
    // Too slowly for the socket ever to be reported writable within the timeout.
    for _ in 0..25 {
        assert_eq!(server.read(&client, 64 << 10).len(), 64 << 10);
        server.pass(write / 10);
    }
    assert!(server.read(&client, LARGE).len() > LARGE - 25 * (64 << 10));
}

#[test]
fn a_slow_handshake_outlasts_the_grace_of_an_unused_connection() {
    let certificate = Certificate::self_signed(Algorithm::P256).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.0.cert[0].clone()).unwrap();
    let tls =
        Tls::new(&[certificate], Protocols::Both, Tickets::share(&mut SharedMemory::default()).unwrap());
    let timeouts = Timeouts { head: LONG, write: LONG, idle: LONG };
    let mut server = Stepped::with_tls(&[("/", b"hello")], timeouts, Some(&tls));
    let config = rustls::ClientConfig::builder_with_provider(tls.tcp.crypto_provider().clone());
    let config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let mut client = rustls::ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
    let (_unused, mut socket) = (server.connect(""), server.connect(""));
    client.write_tls(&mut socket).unwrap();
    socket.set_nonblocking(true).unwrap();
    server.complete(|| socket.peek(&mut [0]));

    server.group.give(Order::Drain);
    server.pass(Duration::ZERO);
    server.pass(Duration::from_secs(2));
    server.turn_until_closed();
    // The grace has two seconds. It must start again when the handshake ends, however late that is.
    server.pass(Duration::from_millis(1500));
    while client.is_handshaking() || client.wants_write() {
        server.complete(|| client.complete_io(&mut socket));
    }
    server.complete(|| socket.peek(&mut [0]));
    server.pass(Duration::from_millis(700));
    let mut stream = rustls::Stream::new(&mut client, &mut socket);
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    assert!(server.read(stream, usize::MAX).ends_with(b"hello"));
}

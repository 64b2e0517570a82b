use super::*;
use crate::http::testing::{self, PEER};
use crate::limits::{MAX_BODY, MAX_FIELDS, MAX_TARGET};

const GET: &str = "GET /a HTTP/1.1\r\nHost: x\r\n\r\n";

struct Client {
    connection: Connection,
    handler: Handler,
    unread: Vec<u8>,
}

impl Client {
    fn new(settings: Settings) -> Self {
        let handler =
            testing::handler(&[("/", b"root"), ("/a", b"alpha"), ("/big", &[b'b'; 300_000])], settings);
        Self { connection: Connection::new(handler.now()), handler, unread: Vec::new() }
    }

    fn send(&mut self, bytes: impl AsRef<[u8]>) -> String {
        let mut output = Output::default();
        self.unread.extend_from_slice(bytes.as_ref());
        let consumed = self.connection.receive(&self.unread, &PEER, &mut self.handler, &mut output);
        self.unread.drain(..consumed);
        self.connection.transmit(&self.handler, &mut output);
        String::from_utf8(testing::flush(&mut output)).unwrap()
    }

    /// Lets the time pass until the deadline, and returns how long that was.
    fn wait(&mut self) -> Duration {
        let (now, deadline) =
            (self.handler.now(), self.connection.deadline(self.handler.settings()).unwrap());
        self.handler.set_now(deadline);
        self.connection.expire();
        deadline - now
    }

    fn pass(&mut self, seconds: u64) {
        self.handler.set_now(self.handler.now() + Duration::from_secs(seconds));
    }
}

fn statuses(responses: &str) -> Vec<u16> {
    responses.split("HTTP/1.1 ").skip(1).map(|rest| rest[..3].parse().unwrap()).collect()
}

/// The statuses for `request` and an ordinary one behind it: one alone means that the connection closed.
fn outcome(request: &str) -> Vec<u16> {
    let mut client = Client::new(Settings::default());
    let responses = client.send(format!("{request}{GET}"));
    assert_eq!(client.connection.is_finished(), responses.contains("Connection: close"), "{request}");
    statuses(&responses)
}

fn with(fields: &str, body: &str) -> String {
    format!("GET /a HTTP/1.1\r\nHost: x\r\n{fields}\r\n\r\n{body}")
}

#[test]
fn a_request_whose_end_is_in_doubt_closes_the_connection() {
    let chunked = |body| with("Transfer-Encoding: chunked", body);
    for request in [
        with("Content-Length: 5\r\nTransfer-Encoding: chunked", "0\r\n\r\n"),
        with("Content-Length: 1\r\nContent-Length: 2", "ab"),
        with("Content-Length: +1", "a"),
        with("Content-Length: ", ""),
        with("Content-Length : 1", "a"),
        with("Transfer-Encoding: chunked, gzip", ""),
        with("Transfer-Encoding: ", ""),
        with("X: folded\r\n line", ""),
        with("Host: y", ""),
        chunked("1\na\r\n0\r\n\r\n"),
        chunked("1;x\na\r\n0\r\n\r\n"),
        chunked("1\r\nab\r\n0\r\n\r\n"),
        chunked("0x1\r\na\r\n0\r\n\r\n"),
        chunked("\r\n\r\n"),
        chunked("0\r\nGET /a HTTP/1.1\r\n\r\n"),
        "GET /a HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(),
        "GET /a HTTP/1.1\r\n\r\n".into(),
        "\u{16}\u{3}\u{1}".into(),
    ] {
        assert_eq!(outcome(&request), [400], "{request:?}");
    }
    assert_eq!(outcome(&with("Transfer-Encoding: gzip, chunked", "0\r\n\r\n")), [501]);
    assert_eq!(outcome("GET /a HTTP/2.0\r\n\r\n"), [505]);
}

#[test]
fn unusual_but_valid_requests_keep_the_connection() {
    for (request, status) in [
        (with("Content-Length: 2\r\ncontent-length: 2", "ab"), 200),
        (with("Transfer-Encoding: Chunked", "2;x=y\r\nab\r\n0\r\nT: v\r\n\r\n"), 200),
        ("\r\nGET /a HTTP/1.1\nHost: x\n\n".into(), 200),
        ("GET http://y/a HTTP/1.1\r\nHost: x\r\n\r\n".into(), 200),
        ("GET HTTPS://y?q HTTP/1.1\r\nHost: x\r\n\r\n".into(), 200),
        ("GET /a HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n".into(), 200),
        ("GET http://user@y/a HTTP/1.1\r\nHost: x\r\n\r\n".into(), 400),
        ("GET /a HTTP/1.1\r\nHost: x/y\r\n\r\n".into(), 400),
        ("OPTIONS * HTTP/1.1\r\nHost: x\r\n\r\n".into(), 204),
    ] {
        assert_eq!(outcome(&request), [status, 200], "{request:?}");
    }
    assert_eq!(outcome("GET /a HTTP/1.0\r\n\r\n"), [200]);
    assert_eq!(outcome(&with("Connection: te, close", "")), [200]);
}

#[test]
fn each_limit_holds_to_the_byte() {
    let target = |length: usize| format!("GET /a?{} HTTP/1.1\r\nHost: x\r\n\r\n", "q".repeat(length - 3));
    let head = |length: usize| with(&format!("X: {}", "v".repeat(length - with("X: ", "").len())), "");
    let fields = |count: usize| with(&vec!["X: v"; count - 1].join("\r\n"), "");
    let body = |length| with(&format!("Content-Length: {length}"), &"b".repeat(length));
    let chunks = |length| {
        with("Transfer-Encoding: chunked", &format!("{length:x}\r\n{}\r\n0\r\n\r\n", "b".repeat(length)))
    };
    type Maker<'a> = &'a dyn Fn(usize) -> String;
    let cases: [(Maker, usize, &[u16]); 5] = [
        (&target, MAX_TARGET, &[414, 200]),
        (&head, MAX_HEAD, &[431]),
        (&fields, MAX_FIELDS, &[431]),
        (&body, MAX_BODY, &[413]),
        (&chunks, MAX_BODY, &[413]),
    ];
    for (request, limit, beyond) in cases {
        assert_eq!(outcome(&request(limit)), [200, 200]);
        assert_eq!(outcome(&request(limit + 1)), beyond);
    }
    assert_eq!(outcome(&target(2 * MAX_HEAD)), [414]);
    assert_eq!(
        outcome(&with("Transfer-Encoding: chunked", &format!("1;{}", "x".repeat(MAX_MESSAGE)))),
        [413]
    );
}

#[test]
fn a_client_that_waits_to_continue_is_answered_at_once() {
    let responses =
        Client::new(Settings::default()).send(with("Expect: 100-continue\r\nContent-Length: 5", ""));
    assert!(responses.starts_with("HTTP/1.1 200") && responses.contains("Connection: close"));
}

#[test]
fn pipelined_requests_wait_while_the_output_is_full() {
    let mut client = Client::new(Settings::default());
    assert_eq!(statuses(&client.send(GET.replace("/a", "/big").repeat(5))).len(), 2);
    assert_eq!(statuses(&client.send("")).len(), 2);
}

#[test]
fn a_slow_head_gains_no_time_by_trickling() {
    let mut client = Client::new(Settings::default());
    client.send(GET);
    client.pass(100);
    client.send("GET /");
    client.pass(20);
    client.send("a");
    assert_eq!(client.wait(), Duration::from_secs(10));
    assert!(client.connection.is_finished());

    let mut idle = Client::new(Settings::default());
    idle.send(GET);
    assert_eq!(idle.wait(), Duration::from_secs(360));
}

#[test]
fn draining_answers_what_has_arrived_and_then_says_close() {
    let mut client = Client::new(Settings::default());
    client.connection.drain(client.handler.now());
    let responses = client.send(GET.repeat(3));
    assert_eq!((statuses(&responses).len(), responses.matches("Connection: close").count()), (3, 1));

    let mut idle = Client::new(Settings { timeouts: None, ..Settings::default() });
    idle.send(GET);
    idle.connection.drain(idle.handler.now());
    assert_eq!(idle.wait(), DRAIN_GRACE);
}

#[test]
fn a_delay_holds_each_response() {
    let delay = Duration::from_millis(250);
    let mut client = Client::new(Settings { delay: Some(delay), ..Settings::default() });
    assert_eq!(client.send(GET.repeat(2)), "");
    for _ in 0..2 {
        assert_eq!(client.wait(), delay);
        assert_eq!(statuses(&client.send("")), [200]);
    }
}

#[test]
fn the_answers_do_not_depend_on_how_the_input_is_cut() {
    let requests = [
        GET.into(),
        with("Content-Length: 3", "abc"),
        with("Transfer-Encoding: chunked", "3\r\nabc\r\n0\r\nT: v\r\n\r\n"),
        "HEAD /none HTTP/1.0\r\nConnection: keep-alive\r\n\r\n".into(),
    ];
    let mut random = fastrand::Rng::with_seed(7);
    let mut client = Client::new(Settings::default());
    for _ in 0..500 {
        let mut input: Vec<u8> = (0..4).flat_map(|_| random.choice(&requests).unwrap().bytes()).collect();
        let at = random.usize(..input.len());
        input[at] = *random.choice(b"\r\n :0a\0").unwrap();
        let [whole, cut] = [input.len(), random.usize(1..9)].map(|step| {
            (client.connection, client.unread) = (Connection::new(client.handler.now()), Vec::new());
            let responses: String = input.chunks(step).map(|piece| client.send(piece)).collect();
            statuses(&responses)
        });
        assert_eq!(whole, cut, "{}", input.escape_ascii());
    }
}

#[test]
fn a_long_target_is_judged_the_same_whole_and_in_pieces() {
    let long = "a".repeat(MAX_TARGET + 1000);
    for (request, expected) in [
        (format!("GET /{long} HTTP/1.1\r\nHost: x\r\n\r\n{GET}"), &[414, 200][..]),
        (format!("GET /{long} HTTP/1.1\r\n:\r\n\r\n"), &[414]),
        (format!("GET /\0{long} HTTP/1.1\r\nHost: x\r\n\r\n"), &[400]),
    ] {
        for step in [request.len(), 500] {
            let mut client = Client::new(Settings::default());
            let responses: String = request.as_bytes().chunks(step).map(|piece| client.send(piece)).collect();
            assert_eq!(statuses(&responses), expected, "in pieces of {step}");
        }
    }
}

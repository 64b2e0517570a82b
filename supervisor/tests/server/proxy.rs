//! Behind a proxy: forwarding headers, the PROXY protocol, Unix sockets and a base path.

use std::fs;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;

use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

const TRUSTED: [&str; 2] = ["--trusted-proxy", "127.0.0.0/8"];
const HEADER: &str = "PROXY TCP4 192.0.2.1 192.0.2.2 4711 80\r\n";

fn site() -> Site {
    let rules =
        "/old /folder/ 301\n/away https://other.test/ 302\n/up/* /:splat 302\n/relative ./folder/ 302";
    Site::with([("index.html", "home"), ("folder/index.html", "folder"), ("_redirects", rules)])
}

/// It logs as JSON, for [`logged`].
fn serve<'a>(flags: impl IntoIterator<Item = &'a str>) -> Server {
    let site = site();
    let log = site.path("access");
    site.serve_by(server_program().args(["--access-log", &log, "--access-log-format", "json"]).args(flags))
}

/// The client and the scheme of the request for `target`.
fn logged(server: &Server, target: &str) -> String {
    let mut found = None;
    eventually("the request is logged", || {
        let log = fs::read_to_string(server.site().path("access")).unwrap();
        let mut lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        found = lines.find(|line| line["target"] == target);
        found.is_some()
    });
    let line = found.unwrap();
    format!("{} {}", line["client"].as_str().unwrap(), line["scheme"].as_str().unwrap())
}

fn get(target: &str, headers: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: site.test\r\n{headers}Connection: close\r\n\r\n")
}

fn over_unix(path: &str, request: &str) -> String {
    let mut stream = UnixStream::connect(path).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    std::io::read_to_string(stream).unwrap()
}

#[test]
fn forwarding_headers_count_on_every_protocol_but_only_from_a_trusted_proxy() {
    for (network, expected) in [("127.0.0.1", "192.0.2.1 https"), ("127.0.0.2", "127.0.0.1 ")] {
        let server = serve(
            ["--trusted-proxy", "10.0.0.0/8", "--trusted-proxy", network].into_iter().chain(Protocol::FLAGS),
        );
        let styles = [
            [
                ("x-forwarded-for", "198.51.100.1, 192.0.2.1"),
                ("x-forwarded-for", "10.0.0.1"),
                ("x-forwarded-proto", "https"),
            ],
            [
                ("forwarded", "for=198.51.100.1"),
                ("forwarded", "for=192.0.2.1;proto=https"),
                ("forwarded", "for=10.0.0.1"),
            ],
        ];
        for (&protocol, (style, headers)) in
            Protocol::ALL.iter().flat_map(|it| [it; 2]).zip((0..2).zip(styles).cycle())
        {
            let target = format!("/?{protocol:?}{style}");
            assert_eq!(server.client(protocol).send(request("GET", &target, headers)).text(), "home");
            assert!(logged(&server, &target).starts_with(expected), "{target}");
        }
    }
}

#[test]
fn redirect_https_believes_a_trusted_proxy_and_so_does_not_loop() {
    let location = |server: &Server, headers: &[(&str, &str)]| {
        let response =
            server.client(Protocol::Http1).send(request("GET", "/folder/?a", headers.iter().copied()));
        response.header("location").map(String::from)
    };
    let server = serve(["--redirect-https", "--bind-tls", "127.0.0.1:0"].into_iter().chain(TRUSTED));
    assert_eq!(location(&server, &[("x-forwarded-proto", "https")]), None);
    assert_eq!(location(&server, &[("forwarded", "proto=https")]), None);
    let plain =
        [("x-forwarded-proto", "http"), ("x-forwarded-prefix", "/app"), ("x-forwarded-host", "other.test")];
    assert_eq!(location(&server, &plain).unwrap(), "https://localhost/app/folder/?a");
    let port = server.address(Protocol::Http2).port();
    assert_eq!(location(&server, &[]).unwrap(), format!("https://localhost:{port}/folder/?a"));

    let wary = serve(["--redirect-https"]);
    let claims = [("x-forwarded-proto", "https"), ("x-forwarded-prefix", "/app")];
    assert_eq!(location(&wary, &claims).unwrap(), "https://localhost/folder/?a");
}

#[test]
fn a_forwarded_prefix_cannot_lead_to_another_host() {
    let server = serve(TRUSTED);
    for (prefix, expected) in [
        ("/app/", "/app/folder/"),
        ("/a/../../b", "/b/folder/"),
        ("/%0d%0aSet-Cookie:%20a", "/%0D%0ASet-Cookie:%20a/folder/"),
        ("/%2fother.test", "/%2Fother.test/folder/"),
        ("//other.test", "/folder/"),
        ("/\\other.test", "/folder/"),
        ("/\t/other.test", "/folder/"),
        ("https://other.test", "/folder/"),
        ("@other.test", "/folder/"),
    ] {
        let response =
            server.client(Protocol::Http1).send(request("GET", "/folder", [("x-forwarded-prefix", prefix)]));
        assert_eq!(response.header("location"), Some(expected), "{prefix}");
    }
}

#[test]
fn a_site_answers_below_its_base_path_and_its_redirects_stay_there() {
    let server = serve(["--base-path", "/docs/v1/"].into_iter().chain(TRUSTED));
    for (target, status, location) in [
        ("/docs/v1/", 200, None),
        ("/docs/%761/folder/", 200, None),
        ("/docs/v1?a", 308, Some("/docs/v1/?a")),
        ("/docs/v1/folder?a", 308, Some("/docs/v1/folder/?a")),
        ("/docs/v1/old", 301, Some("/docs/v1/folder/")),
        ("/docs/v1/up//other.test", 302, Some("/docs/v1/other.test")),
        ("/docs/v1/away", 302, Some("https://other.test/")),
        ("/", 404, None),
        ("/folder/", 404, None),
        ("/docs/v1folder/", 404, None),
        ("/docs/v1/../folder/", 404, None),
        ("/__/heartbeat", 200, None),
        ("/docs/v1/__/heartbeat", 200, None),
    ] {
        let response = server.get(target);
        assert_eq!((response.status, response.header("location")), (status, location), "{target}");
    }
    assert!(!server.get("/docs/v1/relative").header("location").unwrap().starts_with("/folder"));
    let response = server.client(Protocol::Http1).send(request(
        "GET",
        "/docs/v1/old",
        [("x-forwarded-prefix", "/outer")],
    ));
    assert_eq!(response.header("location"), Some("/outer/docs/v1/folder/"));
}

#[test]
fn a_proxy_header_names_the_client_whose_own_headers_then_mean_nothing() {
    let server = serve(
        ["--proxy-protocol", "--redirect-https", "--sandbox"].into_iter().chain(TRUSTED).chain(METRICS),
    );
    let forged = "X-Forwarded-For: 198.51.100.1\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Prefix: /a\r\n";
    let answer = server.exchange(HEADER.to_owned() + &get("/?plain", forged));
    assert!(answer.contains("https://site.test/?plain\r\n"), "{answer}");
    assert_eq!(logged(&server, "/?plain"), "192.0.2.1 http");

    let mut stream = server.connect();
    for byte in ("PROXY TCP6 2001:db8::1 2001:db8::2 4711 443\r\n".to_owned() + &get("/?443", "")).bytes() {
        stream.write_all(&[byte]).unwrap();
    }
    assert!(std::io::read_to_string(stream).unwrap().ends_with("home"));
    assert_eq!(logged(&server, "/?443"), "2001:db8::1 https");

    // A proxy speaking for itself, whose headers do count.
    let local = "\r\n\r\n\0\r\nQUIT\n\x20\0\0\0";
    assert!(server.exchange(local.to_owned() + &get("/?local", forged)).ends_with("home"));
    assert_eq!(logged(&server, "/?local"), "198.51.100.1 https");
    assert_eq!(metric(&server, r#"requests_total{protocol="http1"}"#), 3);
}

#[test]
fn a_proxy_header_comes_before_tls() {
    let server = serve(["--proxy-protocol", "--bind-tls", "127.0.0.1:0"].into_iter().chain(TRUSTED));
    let mut answer = String::new();
    block_on(async {
        let mut socket = tokio::net::TcpStream::connect(server.address(Protocol::Http1Tls)).await?;
        socket.write_all(HEADER.as_bytes()).await?;
        let connector = tokio_rustls::TlsConnector::from(Arc::new(tls::config(&["http/1.1"])));
        let mut stream = connector.connect("localhost".try_into().unwrap(), socket).await?;
        stream.write_all(get("/", "").as_bytes()).await?;
        stream.read_to_string(&mut answer).await
    })
    .unwrap();
    assert!(answer.ends_with("home"));
    assert_eq!(logged(&server, "/"), "192.0.2.1 https");
}

#[test]
fn a_bad_missing_or_unfinished_proxy_header_closes_that_connection_alone() {
    let server = serve(["--proxy-protocol"].into_iter().chain(TRUSTED));
    let is_closed_in_silence = |mut stream: std::net::TcpStream| match stream.read(&mut [0]) {
        Ok(length) => length == 0,
        Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
    };
    let send = |text: &str| {
        let mut stream = server.connect();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    };
    assert!(is_closed_in_silence(send(&get("/", ""))));
    assert!(is_closed_in_silence(send(&("PROXY TCP4 a b 1 2\r\n".to_owned() + &get("/", "")))));
    let half_closed = send("PROXY TCP4 192");
    half_closed.shutdown(Shutdown::Write).unwrap();
    assert!(is_closed_in_silence(half_closed));

    // A drain brings forward the deadline that a silent connection has anyway.
    let stalled = send("PROXY TCP4 192");
    assert!(server.exchange(HEADER.to_owned() + &get("/", "")).ends_with("home"));
    server.reload();
    assert!(is_closed_in_silence(stalled));
}

#[test]
fn a_stranger_sends_no_proxy_header() {
    let server = serve(["--proxy-protocol", "--trusted-proxy", "10.0.0.0/8"]);
    assert_eq!(server.get("/").text(), "home");
    assert!(server.exchange(HEADER.to_owned() + &get("/", "")).starts_with("HTTP/1.1 400"));
    finish(server_program().args(["--dummy", "--bind", "127.0.0.1:0", "--proxy-protocol"]))
        .fails(2, &["--trusted-proxy"]);
}

#[test]
fn a_unix_socket_trusts_its_peers_and_lasts_until_the_server_stops() {
    let site = site();
    site.write("large.txt", "large".repeat(1 << 20));
    let (log, path) = (site.path("access"), site.path("socket"));
    drop(UnixListener::bind(&path).unwrap());
    let bind = format!("unix:{path}");
    let flags = [
        "--access-log",
        &log,
        "--access-log-format",
        "json",
        "--bind",
        &bind,
        "--processes",
        "2",
        "--sandbox",
    ];
    let mut server = site.serve(flags);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o666);
    assert!(over_unix(&path, &get("/large.txt", "")).ends_with(&"large".repeat(1 << 20)));
    assert_eq!(logged(&server, "/large.txt"), "unix: http");

    finish(server_program().args(["--dummy", "--check", "--bind", &bind])).succeeds();
    finish(server_program().args(["--dummy", "--bind", &bind])).fails(1, &[&bind, "address in use"]);
    server.reload().signal(SIGUSR2).expect_log("upgraded");
    assert!(over_unix(&path, &get("/", "X-Forwarded-For: 192.0.2.1\r\n")).ends_with("home"));
    assert_eq!(logged(&server, "/"), "192.0.2.1 http");
    server.signal(SIGTERM);
    assert!(server.wait().success() && !fs::exists(path).unwrap());
}

#[test]
fn a_unix_socket_replaces_no_other_file() {
    let site = site();
    let (file, link) = (site.pack(), site.path("link"));
    std::os::unix::fs::symlink("nowhere", &link).unwrap();
    let refuse = |flag: &str, path: &str, code, words| {
        finish(server_program().args(["--dummy", flag, &format!("unix:{path}")])).fails(code, &[words]);
    };
    refuse("--bind", &file, 1, "not a socket");
    refuse("--bind", &link, 1, "not a socket");
    refuse("--bind", &site.path("absent/socket"), 1, "No such file");
    refuse("--bind", &site.path(&"long".repeat(50)), 1, "shorter");
    refuse("--bind-tls", &site.path("socket"), 2, "no TLS");
    assert!(fs::metadata(file).unwrap().len() > 0);
}

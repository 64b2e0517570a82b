//! The flags that choose what is served, and with which headers.

use std::fs;
use std::time::{Duration, Instant};

use crate::harness::*;

fn get_from(server: &Server, host: &str, target: &str) -> Response {
    server.client(Protocol::Http1).send(request("GET", target, [("host", host)]))
}

#[test]
fn dummy_answers_have_nothing_but_a_length() {
    for (flag, body) in [("--dummy", "hello world!\n"), ("--dummy-empty", "")] {
        let server = Server::start(server_program().args([flag, "--bind", "127.0.0.1:0"]));
        let response = server.get("/any/path");
        assert_eq!((response.status, response.text()), (200, body));
        assert_eq!(response.headers.keys().collect::<Vec<_>>(), ["content-length"]);
    }
}

#[test]
fn a_delay_holds_back_every_protocols_answer() {
    let site = Site::with([("index.html", "home")]);
    let archive = site.serve_by(server_program().args(["--delay", "150ms"]).args(Protocol::FLAGS));
    let dummy = Server::dummy(["--dummy-delay", "150ms"].into_iter().chain(Protocol::FLAGS));
    for server in [archive, dummy] {
        for &protocol in Protocol::ALL {
            let start = Instant::now();
            assert_eq!(server.client(protocol).get("/").status, 200);
            assert!(start.elapsed() >= Duration::from_millis(150), "{protocol:?}");
        }
    }
}

#[test]
fn each_host_gets_its_own_archive_and_others_the_default() {
    let [exact, wild, deeper] = ["exact", "wild", "deeper"].map(|name| Site::with([("index.html", name)]));
    let hosts = [("*.a.test", &wild), ("WWW.a.test", &exact), ("*.b.a.test", &deeper)];
    let hosts = hosts.map(|(host, site)| format!("--host-archive={host}={}", site.pack()));
    let server = Site::with([("index.html", "default")]).serve(hosts.iter().map(String::as_str));
    for (host, text) in [
        ("www.a.test", "exact"),
        ("Www.A.test.:8080", "exact"),
        ("x.a.test", "wild"),
        ("x.b.a.test", "deeper"),
        ("a.test", "default"),
        ("xa.test", "default"),
    ] {
        assert_eq!(get_from(&server, host, "/").text(), text, "{host}");
    }

    exact.write("index.html", "edited");
    exact.pack();
    server.reload();
    eventually("the host's archive is reloaded", || get_from(&server, "www.a.test", "/").text() == "edited");
}

#[test]
fn without_a_default_archive_other_hosts_are_misdirected() {
    let site = Site::with([("index.html", "home")]);
    let flags = ["--host-archive", &format!("a.test={}", site.pack()), "--bind", "127.0.0.1:0"];
    let server = Server::start(server_program().args(flags));
    assert_eq!(get_from(&server, "a.test", "/").text(), "home");
    assert_eq!(get_from(&server, "b.test", "/").status, 421);
    assert_eq!(get_from(&server, "b.test", "/__/heartbeat").status, 200);
}

#[test]
fn hosts_disable_ignores_host_rules() {
    let site = Site::with([("index.html", "home"), ("_redirects", "://a.test/* https://b.test/ 301")]);
    assert_eq!(get_from(&site.serve(["--hosts-disable"]), "a.test", "/").text(), "home");
}

#[test]
fn security_headers_follow_their_flags() {
    let response = Site::with([("index.html", "home")]).serve(["--security-headers-disable"]).get("/");
    for name in ["referrer-policy", "x-content-type-options", "x-xss-protection", "x-frame-options"] {
        assert_eq!(response.header(name), None);
    }
    let response = Site::with([("index.html", "home")]).serve(["--security-headers-tls"]).get("/");
    assert_eq!(response.header("strict-transport-security"), Some("max-age=31536000"));
    assert_eq!(response.header("content-security-policy"), Some("upgrade-insecure-requests"));
}

#[test]
fn special_pages_can_be_disabled() {
    let server = Site::with([("index.html", "home")]).serve(["--special-pages-disable"]);
    assert_eq!(server.get("/__/heartbeat").status, 403);
    assert_eq!(server.get("/__/kawipiko/version").status, 403);
}

#[test]
fn plain_listeners_redirect_to_https_except_for_heartbeats_and_challenges() {
    let site = Site::with([("index.html", "home")]);
    let challenges = site.path("challenges");
    fs::create_dir(&challenges).unwrap();
    fs::write(site.path("secret"), "secret").unwrap();
    std::os::unix::fs::symlink("../secret", site.path("challenges/link")).unwrap();
    let server =
        site.serve(["--redirect-https", "--acme-challenges", &challenges].into_iter().chain(Protocol::FLAGS));

    let port =
        server.addresses("https", "/").first().map(|tls| format!(":{}", tls.port())).unwrap_or_default();
    let response = get_from(&server, "a.test:8080", "/a%20b?c=d");
    assert_eq!(response.header("location"), Some(&*format!("https://a.test{port}/a%20b?c=d")));
    assert_eq!(server.get("/__/heartbeat").text(), "OK\n");

    fs::write(server.site().path("challenges/tok-EN_1"), "proof").unwrap();
    assert_eq!(server.get("/.well-known/acme-challenge/tok-EN_1").text(), "proof");
    for token in ["missing", "link", "../secret", "..%2Fsecret", "%2e%2e", ""] {
        assert_ne!(server.get(&format!("/.well-known/acme-challenge/{token}")).status, 200, "{token}");
    }
}

#[test]
fn a_missing_challenge_folder_fails_the_start() {
    let site = Site::with([("index.html", "home")]);
    let flags = ["--archive", &site.pack(), "--bind=127.0.0.1:0", "--acme-challenges", &site.path("none")];
    finish(server_program().args(flags)).fails(1, &["--acme-challenges", "No such file"]);
}

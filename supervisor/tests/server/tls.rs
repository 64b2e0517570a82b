//! Certificates, ALPN and resumption. The key files are fixtures that OpenSSL made.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::ParsedCertificate;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, HandshakeKind};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

/// A copy of the fixtures, in which the server runs too. Each `NAME.crt` also has a `NAME.pem`, with its key.
struct Keys(TempDir);

impl Keys {
    fn new() -> Self {
        let keys = Self(TempDir::new().unwrap());
        for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/keys")).unwrap() {
            let path = entry.unwrap().path();
            let copy = keys.0.path().join(path.file_name().unwrap());
            fs::copy(&path, &copy).unwrap();
            if let [Ok(key), Ok(certificate)] = ["key", "crt"].map(|kind| fs::read(path.with_extension(kind)))
            {
                fs::write(copy.with_extension("pem"), [key, certificate].concat()).unwrap();
            }
        }
        keys
    }

    fn certificate(&self, name: &str) -> CertificateDer<'static> {
        CertificateDer::from_pem_slice(self.read(&format!("{name}.crt")).as_bytes()).unwrap()
    }

    fn replace(&self, name: &str, with: &str) {
        fs::write(self.0.path().join(name), self.read(with)).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn server(&self, flags: &str) -> Command {
        let mut command = server_program();
        command
            .current_dir(&self.0)
            .args(["--dummy", "--bind-tls", "127.0.0.1:0"])
            .args(flags.split_whitespace());
        command
    }

    fn serve(&self, flags: &str) -> Server {
        Server::start(&mut self.server(flags))
    }
}

/// Fetches a page over HTTP/1.1, by when any ticket has arrived, and gives the finished session.
fn visit(server: &Server, host: &str, config: &ClientConfig) -> rustls::ClientConnection {
    let mut stream = tls::connect(server.address(Protocol::Http1Tls), host, config.clone()).unwrap();
    let mut answer = String::new();
    block_on(stream.write_all(b"GET / HTTP/1.0\r\n\r\n")).unwrap();
    block_on(stream.read_to_string(&mut answer)).unwrap();
    assert!(answer.ends_with("hello world!\n"), "{answer}");
    stream.into_inner().1
}

fn presented(server: &Server, host: &str) -> CertificateDer<'static> {
    visit(server, host, &tls::config(&[])).peer_certificates().unwrap()[0].clone()
}

#[test]
fn keys_of_every_kind_and_form_serve_their_hosts() {
    let keys = Keys::new();
    let kinds = [
        ("pkcs8-p256.test", "BEGIN PRIVATE KEY"),
        ("pkcs8-rsa.test", "BEGIN PRIVATE KEY"),
        ("pkcs8-ed25519.test", "BEGIN PRIVATE KEY"),
        ("pkcs1.test", "BEGIN RSA PRIVATE KEY"),
        ("sec1-p256.test", "BEGIN EC PARAMETERS"),
        ("sec1-p384.test", "BEGIN EC PRIVATE KEY"),
        ("sec1-p521.test", "BEGIN EC PRIVATE KEY"),
    ];
    let certificates = kinds.map(|(host, label)| {
        assert!(keys.read(&format!("{host}.key")).contains(label), "{host}");
        (host, keys.certificate(host))
    });
    let bundles = kinds.map(|(host, ..)| format!("--tls-bundle {host}.pem"));
    let pairs = kinds.map(|(host, ..)| format!("--tls-private {host}.key --tls-public {host}.crt"));
    for flags in [bundles, pairs] {
        let server = keys.serve(&flags.join(" "));
        for (host, certificate) in &certificates {
            for version in [&TLS12, &TLS13] {
                let session = visit(&server, host, &tls::config_for(&[version], &[]));
                assert_eq!(session.peer_certificates().unwrap()[0], *certificate, "{host} {version:?}");
            }
        }
    }
}

#[test]
fn a_wildcard_covers_one_label_and_the_first_flag_gives_the_default() {
    let keys = Keys::new();
    let [first, wildcard] = ["pkcs1.test", "wildcard"].map(|name| keys.certificate(name));
    let server = keys.serve("--tls-self-ed25519 --tls-public pkcs1.test.crt --tls-bundle wildcard.pem --tls-private pkcs1.test.key");
    assert_eq!(presented(&server, "WWW.a.test"), wildcard);
    for host in ["a.test", "deep.www.a.test", "127.0.0.1"] {
        assert_eq!(presented(&server, host), first, "{host}");
    }
}

#[test]
fn a_certificate_without_extensions_loads() {
    finish(&mut Keys::new().server("--check --tls-public version-1.crt --tls-private a.test.key")).succeeds();
}

#[test]
fn a_bad_key_is_named_at_the_start_and_by_the_check() {
    let keys = Keys::new();
    for (key, cause) in [
        ("missing.key", "No such file"),
        ("renewed.key", "does not match any certificate in a.test.crt"),
        ("weak.key", "2048"),
        ("locked.key", "encrypted"),
        ("locked-sec1.key", "encrypted"),
        ("der.key", "not in PEM form"),
    ] {
        for mode in ["", "--check"] {
            let flags = format!("{mode} --tls-public a.test.crt --tls-private {key}");
            finish(&mut keys.server(&flags)).fails(1, &[key, cause]);
        }
    }
}

#[test]
fn flags_that_cannot_work_together_are_a_wrong_call() {
    for (flags, words) in [
        ("--tls-public a.crt", ["a.crt", "--tls-private"]),
        ("--tls-private a.key", ["a.key", "--tls-public"]),
        ("--http1-disable --bind 127.0.0.1:0", ["--http1-disable", "--bind"]),
        ("--http1-disable --http2-disable", ["--http1-disable", "--http2-disable"]),
    ] {
        finish(&mut Keys::new().server(flags)).fails(2, &words);
    }
}

#[test]
fn a_reload_takes_a_renewed_certificate_and_keeps_the_old_over_a_bad_one() {
    let keys = Keys::new();
    let [old, new] = ["a.test", "renewed"].map(|name| keys.certificate(name));
    let server = keys.serve("--tls-public a.test.crt --tls-private a.test.key --processes 2");

    keys.replace("a.test.key", "renewed.key");
    let complaint = server.signal(SIGHUP).expect_log("reload failed");
    assert!(complaint.contains("a.test.key") && complaint.contains("does not match"), "{complaint}");
    assert_eq!(presented(&server, "a.test"), old);

    keys.replace("a.test.crt", "renewed.crt");
    server.reload();
    eventually("the new certificate is presented", || presented(&server, "a.test") == new);
}

#[test]
fn archive_watch_takes_a_certificate_and_its_key_that_are_replaced_one_by_one() {
    let keys = Keys::new();
    let [old, new] = ["a.test", "renewed"].map(|name| keys.certificate(name));
    let server = keys.serve("--archive-watch --tls-public a.test.crt --tls-private a.test.key");
    let replace = |kind| {
        let [from, to] = ["renewed", "a.test"].map(|name| keys.0.path().join(format!("{name}.{kind}")));
        fs::rename(from, to).unwrap();
    };
    replace("key");
    server.expect_log("does not match");
    assert_eq!(presented(&server, "a.test"), old);
    replace("crt");
    server.expect_log("reloaded");
    eventually("the new certificate is presented", || presented(&server, "a.test") == new);
}

#[test]
fn a_self_signed_certificate_is_of_the_kind_asked_for_and_outlives_a_reload() {
    let keys = Keys::new();
    // The object identifiers of prime256v1, rsaEncryption and Ed25519, in DER.
    let kinds: [(_, &[u8]); 3] = [
        ("", b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"),
        ("--tls-self-rsa", b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01"),
        ("--tls-self-ed25519", b"\x06\x03\x2b\x65\x70"),
    ];
    for (flags, kind) in kinds {
        let server = keys.serve(flags);
        let certificate = presented(&server, "localhost");
        let key = ParsedCertificate::try_from(&certificate).unwrap().subject_public_key_info();
        assert!(key.windows(kind.len()).any(|bytes| bytes == kind), "{flags}");

        let old = server.workers()[0];
        server.reload();
        eventually("the old worker has gone", || !is_alive(old));
        assert_eq!(presented(&server, "localhost"), certificate);
    }
}

#[test]
fn a_session_resumes_on_every_worker_and_after_reloads() {
    let server = Keys::new().serve("--processes 4");
    for version in [&TLS12, &TLS13] {
        let config = tls::config_for(&[version], &[]);
        assert_ne!(visit(&server, "localhost", &config).handshake_kind(), Some(HandshakeKind::Resumed));
        for _ in 0..3 {
            for _ in 0..20 {
                let kind = visit(&server, "localhost", &config).handshake_kind();
                assert_eq!(kind, Some(HandshakeKind::Resumed), "{version:?}");
            }
            server.reload();
        }
    }
}

#[test]
fn the_flags_decide_what_alpn_may_choose() {
    let offers: [&[&str]; 4] = [&["http/1.1", "h2"], &["h2"], &["http/1.1"], &[]];
    for (flags, choices) in [
        ("", ["h2", "h2", "http/1.1", "none"]),
        ("--http2-disable", ["http/1.1", "refused", "http/1.1", "none"]),
        ("--http1-disable", ["h2", "h2", "refused", "refused"]),
    ] {
        let keys = Keys::new();
        let server = keys.serve(&format!("{flags} --bind-tls-2 127.0.0.1:0"));
        let addresses = server.addresses("https", "/");
        assert_eq!(addresses.len(), 2);
        for address in addresses {
            let chosen = offers.map(|offer| match tls::connect(address, "localhost", tls::config(offer)) {
                Ok(stream) => {
                    str::from_utf8(stream.get_ref().1.alpn_protocol().unwrap_or(b"none")).unwrap().to_owned()
                }
                Err(_) => "refused".to_owned(),
            });
            assert_eq!(chosen, choices, "{flags}");
        }
    }
}

#[test]
fn what_is_not_tls_ends_only_its_own_connection() {
    let keys = Keys::new();
    let server = keys.serve("");
    for input in
        [b"GET / HTTP/1.1\r\nHost: a\r\n\r\n".to_vec(), [&b"\x16\x03\x01\x00\x40"[..], &[0; 64]].concat()]
    {
        let mut socket = TcpStream::connect(server.address(Protocol::Http1Tls)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(&input).unwrap();
        let mut answer = Vec::new();
        socket.read_to_end(&mut answer).unwrap();
        assert_eq!(answer.first(), Some(&0x15), "an alert");
    }
    assert_eq!(server.client(Protocol::Http2).get("/").status, 200);
}

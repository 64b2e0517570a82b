//! `--domain` without an authority: wrong flags, one that is down, and damaged state. `scripts/interop` has the rest.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use socket2::{Domain, Socket, Type};
use worker::tls::Algorithm;

use crate::harness::*;

const EXPIRY: &str = r#"certificate_expiry_time_seconds{name="site.test",source="acme"}"#;

/// A site whose authority is a loopback port that is ours, and on which nothing listens.
struct Domains {
    site: Site,
    authority: SocketAddr,
    _port: Socket,
}

impl Domains {
    fn new() -> Self {
        let port = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        port.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        let site = Site::with([("index.html", "home")]);
        site.pack();
        fs::write(site.path("root.pem"), Algorithm::P256.self_signed_pem(&[]).unwrap()).unwrap();
        Self { site, authority: port.local_addr().unwrap().as_socket().unwrap(), _port: port }
    }

    fn flags(&self, state: &str) -> Vec<String> {
        let (url, root) = (format!("https://{}/dir", self.authority), self.site.path("root.pem"));
        let flags = ["--domain", "site.test", "--acme", &url, "--acme-root", &root, "--acme-state", state];
        let binds = ["--bind", "127.0.0.1:0", "--bind-tls", "127.0.0.1:0"];
        flags.into_iter().chain(binds).chain(METRICS).map(String::from).collect()
    }

    fn command(&self) -> Command {
        let mut command = server_program();
        command.args(["--archive", &self.site.archive()]).args(self.flags(&self.site.path("state")));
        command
    }

    fn file(&self, name: &str) -> PathBuf {
        Path::new(&self.site.path("state"))
            .join(format!("127.0.0.1_{}_dir", self.authority.port()))
            .join(name)
    }

    fn put(&self, name: &str, content: &str) {
        fs::create_dir_all(self.file("")).unwrap();
        fs::write(self.file(name), content).unwrap();
    }
}

#[test]
fn flags_that_cannot_work_are_a_wrong_call() {
    let archive = Site::with([("index.html", "home")]);
    let complete = "--acme https://127.0.0.1:1/ --acme-state state";
    for (flags, words) in [
        ("--domain a.test".to_owned(), "--domain needs --acme"),
        ("--domain a.test --acme https://127.0.0.1:1/".to_owned(), "needs --acme-state"),
        ("--bind 127.0.0.1:0 --acme-state state".to_owned(), "--acme-state needs --domain"),
        ("--domain a.test --acme http://127.0.0.1:1/".to_owned(), "https URL"),
        (format!("{complete} --domain *.a.test"), "wildcard"),
        (format!("{complete} --domain https://a.test"), "without a scheme"),
        (format!("{complete} --domain a.test --acme-contact a,b@a.test"), "one address"),
        (format!("{complete} --domain a.test --bind 127.0.0.1:0"), "needs --bind-tls"),
    ] {
        finish(server_program().args(["--check", "--archive", &archive.archive()]).args(flags.split(' ')))
            .fails(2, &[words]);
    }
}

#[test]
fn the_check_writes_nothing_and_finds_a_bad_root_or_state_folder() {
    let domains = Domains::new();
    finish(domains.command().arg("--check")).succeeds();
    assert!(!fs::exists(domains.site.path("state")).unwrap());
    let archive = domains.site.archive();
    finish(domains.command().args(["--check", "--acme-root", &archive]))
        .fails(1, &["--acme-root", "no certificate"]);
    finish(domains.command().args(["--acme-state", &archive])).fails(1, &["--acme-state", "Not a directory"]);
}

#[test]
fn while_the_authority_is_down_a_self_signed_certificate_serves() {
    let domains = Domains::new();
    let server = Server::start(&mut domains.command());
    let failure = server.expect_log("acme: cannot get a certificate for site.test");
    assert!(
        failure.contains(&domains.authority.to_string()) && failure.contains("trying again"),
        "{failure}"
    );
    assert_eq!(server.client(Protocol::Http2).get("/").text(), "home");
    assert_eq!(server.get("/.well-known/acme-challenge/unknown").status, 404);
    assert_eq!(metric(&server, EXPIRY), 0);

    let key = fs::read(domains.file("account.key")).unwrap();
    server.expect_log("acme: cannot get a certificate");
    assert_eq!(fs::read(domains.file("account.key")).unwrap(), key);
    for name in ["", "account.key", "schedule.json"] {
        assert_eq!(fs::metadata(domains.file(name)).unwrap().permissions().mode() & 0o77, 0, "{name}");
    }
}

#[test]
fn damaged_state_is_named_and_a_damaged_account_key_is_kept() {
    let domains = Domains::new();
    let names = ["schedule.json", "account.key", "certificate.pem"];
    names.iter().for_each(|name| domains.put(name, "-----BEGIN damaged"));
    let server = Server::start(&mut domains.command());
    let aside = server.expect_log("account.key.damaged-");
    assert!(
        names.iter().all(|name| server.log().contains(&format!("acme: {}", domains.file(name).display())))
    );
    assert_eq!(server.client(Protocol::Http2).get("/").text(), "home");

    let aside = aside.split_once("moved it to ").unwrap().1.split_once(", and").unwrap().0;
    assert_eq!(fs::read_to_string(aside).unwrap(), "-----BEGIN damaged");
}

#[test]
fn a_stored_certificate_serves_at_once_and_outlives_damage_to_its_file() {
    let domains = Domains::new();
    domains.put("certificate.pem", &Algorithm::P256.self_signed_pem(&["site.test".into()]).unwrap());
    let server = Server::start(&mut domains.command());
    let expiry = metric(&server, EXPIRY);
    assert!(expiry > metric(&server, "start_time_seconds"));

    domains.put("certificate.pem", "damaged");
    server.signal(SIGHUP).expect_log("keeping the one in memory");
    server.expect_log("reloaded");
    eventually("the old worker has gone", || server.workers().len() == 1);
    assert_eq!(metric(&server, EXPIRY), expiry);
    assert!(!server.log().contains("cannot get a certificate"));
}

#[test]
fn a_preview_does_not_publish_the_state() {
    let domains = Domains::new();
    domains.site.write("state/authority/account.key", "secret");
    let flags = domains.flags(&format!("{}/state", domains.site.sources()));
    let server = Server::start(all_in_one().args(["serve", &domains.site.sources()]).args(flags));
    assert_eq!((server.get("/").status, server.get("/state/authority/account.key").status), (200, 404));
}

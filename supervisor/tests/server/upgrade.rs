//! SIGUSR2: the server changes to the program that is now in its file, and nobody notices.

use std::fs;
use std::process::Command;

use nix::sys::signal::kill;
use rustls::HandshakeKind;

use crate::harness::*;

fn site() -> Site {
    Site::with([("index.html", "home")])
}

fn upgrade(server: &Server) {
    server.signal(SIGUSR2).expect_log("upgraded");
}

fn upgrades_lose_no_request_and_spare_downloads(command: &mut Command) {
    let large = noise(1, 12 << 20);
    let site = Site::with([("index.html", &b"home"[..]), ("large.bin", &large)]);
    // The downloads stand still for as long as the upgrades take.
    let flags = ["--processes", "2", "--sandbox", "--timeout-disable"];
    let server = site.serve_by(Protocol::enable(command.args(flags)));
    let mut clients: Vec<_> = server.protocols().into_iter().map(|it| server.client(it)).collect();
    let begin = |client: &mut Client| client.begin(request("GET", "/large.bin", [])).unwrap();
    let downloads: Vec<_> = clients.iter_mut().map(begin).collect();
    let loads = Load::of_every_kind(&server, |response| response.body == "home");

    (0..5).for_each(|_| upgrade(&server));
    loads.into_iter().for_each(Load::finish);
    for download in downloads {
        assert!(Response::read(download).unwrap().body == large);
    }
    drop(clients);
    eventually("the old workers have gone", || server.workers().len() == 2);
}

#[test]
fn upgrades_lose_no_request_on_any_protocol() {
    upgrades_lose_no_request_and_spare_downloads(&mut server_program());
}

#[test]
fn upgrades_lose_nothing_on_the_paths_that_openbsd_takes() {
    upgrades_lose_no_request_and_spare_downloads(server_program().env("KAWIPIKO_PORTABLE", "1"));
}

#[test]
fn counters_logs_and_the_pidfile_carry_over() {
    let site = site();
    let (log, pidfile) = (site.path("access"), site.path("pid"));
    let mut server = site.serve(["--access-log", &log, "--pidfile", &pidfile].into_iter().chain(METRICS));
    let (started, old_logger) = (metric(&server, "start_time_seconds"), server.children("logger"));
    let mut old_connection = server.client(Protocol::Http1);
    old_connection.get("/?before");
    upgrade(&server);
    old_connection.get("/?draining");
    server.get("/?after");

    assert_eq!(metric(&server, r#"requests_total{protocol="http1"}"#), 3);
    assert_eq!(metric(&server, r#"upgrades_total{outcome="success"}"#), 1);
    assert_eq!(metric(&server, "start_time_seconds"), started);
    eventually("the logger is replaced", || !is_alive(old_logger[0]) && server.children("logger").len() == 1);
    finish(server_program().args(["--dummy", "--bind", "127.0.0.1:0", "--pidfile", &pidfile]))
        .fails(1, &["already running", &server.id().to_string()]);

    server.signal(SIGTERM);
    assert!(server.wait().success() && !fs::exists(pidfile).unwrap());
    assert_eq!(fs::read_to_string(log).unwrap().lines().count(), 3);
}

#[test]
fn tickets_and_the_self_signed_certificate_carry_over() {
    let server = site().serve(Protocol::FLAGS);
    let connect = |config| {
        let mut stream = tls::connect(server.address(Protocol::Http1Tls), "localhost", config).unwrap();
        // The ticket comes after the handshake.
        block_on(async {
            use tokio::io::{AsyncReadExt, AsyncWriteExt};
            stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await?;
            stream.read_to_end(&mut Vec::new()).await
        })
        .unwrap();
        let session = stream.get_ref().1;
        (session.handshake_kind().unwrap(), session.peer_certificates().unwrap().to_vec())
    };
    let config = tls::config(&["http/1.1"]);
    let (_, certificate) = connect(config.clone());
    upgrade(&server);
    eventually("the old worker has gone", || server.workers().len() == 1);
    assert_eq!(connect(config).0, HandshakeKind::Resumed);
    assert_eq!(connect(tls::config(&["http/1.1"])), (HandshakeKind::Full, certificate));
}

#[test]
fn an_upgrade_to_a_broken_file_changes_nothing() {
    let installed = Installed::serve(site(), METRICS);
    let workers = installed.server.workers();
    let broken = [
        ("\x7fELF, cut short", "kawipiko-server: "),
        ("#!/bin/sh\nexit 0", "not a kawipiko that can take over"),
        ("#!/bin/sh\nkill -KILL $$", "killed by SIGKILL"),
        ("#!/bin/sh\nexec $SERVER \"$@\" --no-such-flag", "no-such-flag"),
        // As a release from before upgrades would, and one that speaks another version.
        ("#!/bin/sh\nunset KAWIPIKO_HANDOVER; exec $SERVER \"$@\"", "not a kawipiko that can take over"),
        ("#!/bin/sh\nsed 1s/.*/0/ | $SERVER \"$@\"", "hands over in version 0"),
    ];
    for (content, cause) in broken {
        let line = installed.install(content).signal(SIGUSR2).expect_log("upgrade failed");
        assert!(line.contains(cause) && line.contains(&installed.link), "{line}");
    }
    let server = &installed.server;
    fs::remove_file(&installed.link).unwrap();
    assert!(server.signal(SIGUSR2).expect_log("upgrade failed").contains("No such file"));

    assert_eq!(server.workers(), workers);
    assert_eq!(metric(server, r#"upgrades_total{outcome="failure"}"#), broken.len() as u64 + 1);
    assert_eq!(server.reload().get("/").text(), "home");
}

#[test]
fn old_workers_serve_on_if_the_archive_breaks_after_the_check() {
    let installed = Installed::serve(site(), []);
    let archive = installed.server.site().archive();
    let server = installed.install(&format!(
        "#!/bin/sh\n[ $KAWIPIKO_HANDOVER = trial ] || mv {archive} {archive}.away\nexec $SERVER \"$@\""
    ));
    server.signal(SIGUSR2).expect_log("generation 1 keeps serving");
    assert_eq!(server.get("/").text(), "home");

    kill(server.workers()[0], SIGKILL).unwrap();
    server.expect_log("a generation of the new program will replace it");
    server.deploy("index.html", "new").expect_log("upgraded");
    assert_eq!(server.get("/").text(), "new");
}

#[test]
fn a_hanging_check_holds_up_neither_a_reload_nor_a_stop() {
    let mut installed = Installed::serve(site(), []);
    let mark = installed.server.site().path("checking");
    let server =
        installed.install(&format!("#!/bin/sh\necho $$ >{mark}.new; mv {mark}.new {mark}; exec sleep 100"));
    server.signal(SIGUSR2);
    eventually("the check runs", || fs::exists(&mark).unwrap());
    server.reload().signal(SIGTERM);
    assert!(installed.server.wait().success());
    assert!(!is_alive(nix::unistd::Pid::from_raw(fs::read_to_string(mark).unwrap().trim().parse().unwrap())));
}

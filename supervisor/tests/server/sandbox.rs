//! Everything still works under seccomp, Capsicum and pledge. The tests of `os::sandbox` show what it stops.

use std::fs;

use crate::harness::*;
use crate::{reload, requests};

#[test]
fn the_request_table_holds() {
    requests::check_table(server_program().args(["--sandbox", "--threads", "2"]));
}

#[test]
fn reloads_lose_nothing() {
    reload::check_reloads(
        server_program().args(["--seccomp-enable", "--processes", "2", "--threads", "2"]),
        5,
    );
}

#[test]
#[cfg(target_os = "linux")]
fn every_thread_is_filtered_only_when_asked() {
    let filters = |process: &str| -> Vec<u32> {
        let count = |status: String| {
            status.lines().find_map(|it| it.strip_prefix("Seccomp_filters:\t")?.parse().ok())
        };
        let threads = fs::read_dir(format!("/proc/{process}/task")).unwrap();
        threads
            .map(|it| count(fs::read_to_string(it.unwrap().path().join("status")).unwrap()).unwrap())
            .collect()
    };
    // A container may have added filters of its own.
    let inherited = filters("self")[0];
    for (flag, added) in [("--sandbox", 3), ("--sandbox=false", 0)] {
        let server = Server::dummy([flag, "--threads", "2"]);
        assert_eq!(filters(&server.workers()[0].to_string()), [inherited + added; 2]);
    }
}

#[test]
fn logs_metrics_and_acme_challenges_work() {
    let site = Site::with([("index.html", "home")]);
    let (log, challenges) = (site.path("access"), site.path("challenges"));
    fs::create_dir(&challenges).unwrap();
    let flags = ["--sandbox", "--access-log", &log, "--acme-challenges", &challenges];
    let mut server = site.serve(flags.into_iter().chain(METRICS));

    fs::rename(&log, format!("{log}.old")).unwrap();
    server.signal(SIGUSR1).expect_log("logs reopened");
    fs::write(format!("{challenges}/token"), "proof").unwrap();
    assert_eq!(server.get("/.well-known/acme-challenge/token").text(), "proof");
    assert_eq!(metric(&server, "worker_deaths_total"), 0);

    server.signal(SIGTERM);
    assert!(server.wait().success() && !server.log().contains("SIGSYS"));
    assert!(fs::read_to_string(log).unwrap().contains("/token HTTP/1.1\" 200 5 "));
}

#[test]
#[cfg(target_os = "freebsd")]
fn capsicum_refuses_quic_at_the_start() {
    let flags = ["--dummy", "--sandbox", "--bind-quic", "127.0.0.1:0"];
    finish(server_program().args(flags)).fails(1, &["--sandbox", "Capsicum", "drop --bind-quic"]);
}

#[test]
#[cfg(any(target_os = "freebsd", target_os = "openbsd"))]
fn ps_shows_that_workers_are_confined_and_the_supervisor_is_not() {
    // The letters of capability mode, and of a pledge.
    let letter = if cfg!(target_os = "freebsd") { 'C' } else { 'p' };
    let is_confined = |id: nix::unistd::Pid| {
        let flags = ["-o", "stat=", "-p", &id.to_string()];
        finish(std::process::Command::new("ps").args(flags)).stdout.contains(letter)
    };
    let server = Server::dummy(["--sandbox"]);
    assert!(is_confined(server.workers()[0]) && !is_confined(server.id()));
    assert_eq!(is_confined(Server::dummy([]).workers()[0]), cfg!(target_os = "openbsd"));
}

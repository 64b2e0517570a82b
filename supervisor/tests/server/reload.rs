//! SIGHUP and `--archive-watch`: a new generation takes over, and nothing is lost.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::killpg;

use crate::harness::*;

/// More than the socket buffers of both ends hold, so that a client that does not read keeps a worker busy.
pub const LARGE: usize = 16 << 20;

/// Reloads the server that `command` starts `count` times, under load and during a download on every protocol.
pub fn check_reloads(command: &mut Command, count: usize) {
    let (old, new) = (noise(1, LARGE), noise(2, 1000));
    let site = Site::with([("index.html", &b"old"[..]), ("large.bin", &old)]);
    // The downloads stand still for as long as the reloads take.
    let server = site.serve_by(Protocol::enable(command).arg("--timeout-disable"));
    let mut clients: Vec<_> =
        server.protocols().into_iter().map(|protocol| server.client(protocol)).collect();
    let downloads: Vec<_> =
        clients.iter_mut().map(|it| it.begin(request("GET", "/large.bin", [])).unwrap()).collect();
    let loads = Load::of_every_kind(&server, |response| matches!(response.text(), "old" | "new"));

    server.site().write("large.bin", &new);
    server.deploy("index.html", "new");
    (0..count).for_each(|_| _ = server.reload());

    loads.into_iter().for_each(Load::finish);
    for protocol in server.protocols() {
        assert_eq!(server.client(protocol).get("/large.bin").body, new, "{protocol:?}");
    }
    for (download, protocol) in downloads.into_iter().zip(server.protocols()) {
        assert!(Response::read(download).unwrap().body == old, "{protocol:?}");
    }
    assert!(!server.log().contains("killed"), "{}", server.log());
}

/// Starts a download of `/large.bin` and reads no more than its first byte.
pub fn stall(server: &Server) -> TcpStream {
    let mut stream = server.connect();
    stream.write_all(b"GET /large.bin HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_exact(&mut [0]).unwrap();
    stream
}

/// Whether the rest of a stalled download arrives.
pub fn completes(mut stream: TcpStream) -> bool {
    std::io::copy(&mut stream, &mut std::io::sink()).is_ok_and(|length| length > LARGE as u64)
}

pub fn site_with_a_large_file() -> Site {
    Site::with([("index.html", &b"old"[..]), ("large.bin", &vec![0; LARGE])])
}

#[test]
fn a_hundred_reloads_lose_no_request_and_spare_slow_downloads() {
    check_reloads(server_program().args(["--processes", "4"]), 100);
}

#[test]
fn reloads_lose_nothing_on_the_paths_that_openbsd_takes() {
    check_reloads(
        server_program().env("KAWIPIKO_PORTABLE", "1").args(["--processes", "2", "--threads", "2"]),
        20,
    );
}

#[test]
fn reload_with_a_broken_archive_keeps_the_old_site() {
    let server = Site::with([("index.html", "old")]).serve(["--processes", "2"]);
    let whole = std::fs::read(server.site().archive()).unwrap();
    for broken in [b"not an archive", &whole[..whole.len() - 1], b""] {
        server.replace_archive(broken);
        assert!(server.signal(SIGHUP).expect_log("reload failed").contains("site.cdb"));
        assert_eq!(server.get("/").text(), "old");
    }
    std::fs::remove_file(server.site().archive()).unwrap();
    server.signal(SIGHUP).expect_log("reload failed");

    server.deploy("index.html", "new").reload().await_text("/", "new");
}

#[test]
fn a_replaced_worker_serves_its_generations_archive_not_the_file() {
    let server = Site::with([("index.html", "old")]).serve([]);
    server.deploy("index.html", "new");
    nix::sys::signal::kill(server.workers()[0], SIGKILL).unwrap();
    server.expect_log("starting another");
    assert_eq!(server.get("/").text(), "old");
}

#[test]
fn sighup_to_the_whole_group_loses_no_request() {
    let site = Site::with([("index.html", "home")]);
    let server =
        site.serve_by(server_program().process_group(0).args(["--processes", "2"]).args(Protocol::FLAGS));
    let loads = Load::of_every_kind(&server, |response| response.text() == "home");
    for _ in 0..10 {
        killpg(server.id(), SIGHUP).unwrap();
        server.expect_log("reloaded");
    }
    loads.into_iter().for_each(Load::finish);
    assert!(!server.log().contains("killed"), "{}", server.log());
}

#[test]
fn old_workers_leave_and_release_the_old_archive() {
    let server = Site::with([("index.html", "old")]).serve(["--processes", "2"]);
    let old = server.workers();
    assert_eq!(old.len(), 2);
    server.deploy("index.html", "new").reload();
    eventually("only new workers are left", || server.workers().iter().all(|id| !old.contains(id)));

    #[cfg(target_os = "linux")]
    for id in server.workers().into_iter().chain([server.id()]) {
        let holds_deleted_archive = || {
            let open = std::fs::read_dir(format!("/proc/{id}/fd")).into_iter().flatten();
            let open: Vec<_> = open.filter_map(|entry| entry.ok()?.path().read_link().ok()).collect();
            let mapped = std::fs::read_to_string(format!("/proc/{id}/maps")).unwrap_or_default();
            format!("{open:?} {mapped}").contains("site.cdb (deleted)")
        };
        eventually("the old archive is closed", || !holds_deleted_archive());
    }
}

#[test]
fn the_reload_timeout_ends_a_download_that_outstays_it() {
    let server = site_with_a_large_file().serve(["--reload-timeout", "100ms", "--debug"]);
    let download = stall(&server);
    server.reload().expect_log("generation 1 did not drain in time");
    server.expect_log("generation 1 has ended");
    assert!(!completes(download));
    assert_eq!(server.get("/").text(), "old");
}

#[test]
fn reloads_wait_rather_than_pile_up_generations_or_cut_downloads() {
    let server = site_with_a_large_file().serve(["--timeout-disable"]);
    let mut downloads = vec![stall(&server)];
    // On a busy machine an old worker may still take a download, and the new generation then holds none.
    while !server.signal(SIGHUP).expect_log("reload").contains("the reload waits") {
        downloads.push(stall(&server));
        assert!(downloads.len() < 32);
    }
    assert!(downloads.len() >= 16 && server.workers().len() <= 16);
    server.deploy("index.html", "new").signal(SIGHUP);
    assert_eq!(server.get("/").text(), "old");

    assert!(downloads.into_iter().all(completes));
    server.await_text("/", "new");
}

#[test]
fn archive_watch_reloads_on_rename_and_outlasts_a_broken_file() {
    let server = Site::with([("index.html", "first")]).serve(["--archive-watch"]);
    server.deploy("index.html", "second").await_text("/", "second");

    server.replace_archive(b"not an archive");
    server.expect_log("reload failed");
    assert_eq!(server.get("/").text(), "second");

    server.deploy("index.html", "third").await_text("/", "third");
}

#[test]
fn archive_watch_follows_a_link_that_is_pointed_elsewhere() {
    let (blue, green) = (Site::with([("index.html", "blue")]), Site::with([("index.html", "green")]));
    let (current, next) = (blue.path("current"), blue.path("next"));
    std::os::unix::fs::symlink(blue.pack(), &current).unwrap();
    std::os::unix::fs::symlink(green.pack(), &next).unwrap();
    let server = Server::start(server_program().args([
        "--archive",
        &current,
        "--archive-watch",
        "--bind=127.0.0.1:0",
    ]));
    assert_eq!(server.get("/").text(), "blue");

    std::fs::rename(next, current).unwrap();
    server.await_text("/", "green");
}

//! Dead and hung workers, damaged archives, failing forks, and signals at the worst moments.

use std::fs::{self, File};
use std::io::Write;
use std::time::SystemTime;

use nix::sys::signal::kill;
use shared::archive::{Archive, Residence};

use crate::harness::*;
use crate::reload::{completes, site_with_a_large_file, stall};

#[test]
fn every_killed_worker_is_replaced_at_once_and_no_waiting_client_is_lost() {
    let server = Site::with([("index.html", "home")]).serve(["--processes", "4"]);
    let workers = server.workers();
    workers.iter().for_each(|&id| kill(id, SIGSTOP).unwrap());
    let mut waiting = server.connect();
    waiting.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    workers.iter().for_each(|&id| kill(id, SIGKILL).unwrap());

    for _ in &workers {
        assert!(server.expect_log("killed by SIGKILL").ends_with("starting another"), "{}", server.log());
    }
    assert!(std::io::read_to_string(waiting).unwrap().ends_with("home"));
    (0..20).for_each(|_| assert_eq!(server.get("/").text(), "home"));
    eventually("there are four workers", || server.workers().len() == 4);
}

#[test]
fn a_stopped_worker_is_replaced_and_its_idle_sibling_is_not() {
    let server = Server::dummy(["--processes", "2", "--threads", "2"]);
    let [stopped, idle] = server.workers()[..] else { panic!("expected two workers") };
    kill(stopped, SIGSTOP).unwrap();
    server.expect_log(&format!("worker {stopped} stopped responding"));
    (0..20).for_each(|_| assert_eq!(server.get("/").status, 200));
    assert!(server.workers().contains(&idle));
}

#[test]
fn workers_that_cannot_start_fail_the_start() {
    let flags = [
        "--dummy",
        "--bind=127.0.0.1:0",
        "--quiet",
        "--processes=2",
        "--threads=16",
        "--limit-descriptors=16",
    ];
    finish(server_program().args(flags)).fails(1, &["Too many open files", "raise --limit-descriptors"]);

    let flags = ["--dummy", "--bind=127.0.0.1:0", "--quiet", "--threads=64", "--limit-memory=16"];
    let failed = finish(server_program().args(flags));
    // A worker that is refused memory says so itself, before it aborts.
    let complaint = failed.stderr.lines().last().unwrap_or_default();
    assert!(
        failed.code == Some(1) && complaint.contains("worker") && complaint.ends_with("raise --limit-memory"),
        "{failed:?}"
    );
}

/// The supervisor's own limits are lowered from outside, which takes prlimit(1).
#[cfg(target_os = "linux")]
mod under_limits {
    use super::*;

    fn limit(server: &Server, limit: &str) {
        finish(unprivileged(&mut std::process::Command::new("prlimit")).args([
            "--pid",
            &server.id().to_string(),
            limit,
        ]))
        .succeeds();
    }

    fn start() -> Server {
        let copy = Public::copy_of_the_server();
        Server::start(unprivileged(&mut copy.command()).args([
            "--dummy",
            "--bind=127.0.0.1:0",
            "--limit-descriptors=200",
        ]))
    }

    #[test]
    fn a_worker_that_dies_at_every_start_is_retried_ever_more_slowly() {
        let mut server = start();
        // Its children can no longer have the descriptors that the flag asks for.
        limit(&server, "--nofile=100");
        assert!(server.signal(SIGHUP).expect_log("reload failed").contains("--limit-descriptors"));
        assert_eq!(server.get("/").status, 200);

        kill(server.workers()[0], SIGKILL).unwrap();
        for wait in ["50ms", "100ms", "200ms", "400ms"] {
            assert!(
                server.expect_log("--limit-descriptors").ends_with(&format!("starting another in {wait}"))
            );
        }
        server.signal(SIGTERM);
        assert!(server.wait().success());
    }

    #[test]
    fn a_failing_fork_keeps_the_old_workers_and_is_retried() {
        let server = start();
        limit(&server, "--nproc=1:");
        assert!(server.signal(SIGHUP).expect_log("reload failed").contains("cannot fork"));
        assert_eq!(server.get("/").status, 200);

        kill(server.workers()[0], SIGKILL).unwrap();
        server.expect_log("cannot fork");
        let (allowed, _) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NPROC).unwrap();
        limit(&server, &format!("--nproc={allowed}:"));
        assert_eq!(server.get("/").status, 200);
    }
}

#[test]
fn a_truncated_archive_is_reported_and_served_again_once_whole() {
    let server = Site::with([("index.html", "old")]).serve(["--processes", "2"]);
    let next = fs::read(Site::with([("index.html", "new and longer")]).pack()).unwrap();

    let mut file = File::create(server.site().archive()).unwrap();
    let _ = server.connect().write_all(b"GET / HTTP/1.0\r\n\r\n");
    assert!(server.expect_log("changed in place").contains("replace by rename"));
    server.expect_log("reload failed");
    file.write_all(&next[..next.len() / 2]).unwrap();
    server.expect_log("reload failed");

    file.write_all(&next[next.len() / 2..]).unwrap();
    server.await_text("/", "new and longer");
}

#[test]
fn an_archive_overwritten_in_place_never_completes_a_download_with_new_bytes() {
    let server = site_with_a_large_file().serve([]);
    let next = site_with_a_large_file();
    next.write("index.html", "new");
    let next = fs::read(next.pack()).unwrap();
    let download = stall(&server);

    File::options().write(true).open(server.site().archive()).unwrap().write_all(&next).unwrap();
    server.expect_log("changed in place");
    server.await_text("/", "new");
    assert!(!completes(download));
}

#[test]
fn an_overwritten_archive_is_never_served_from_the_pages_of_an_older_mapping() {
    let next = fs::read(Site::with([("index.html", "new")]).pack()).unwrap();
    let server = Site::with([("index.html", "old")]).serve(["--processes", "2"]);
    let other_mapping = Archive::open(server.site().archive().as_ref(), Residence::Mapped).unwrap();
    assert_eq!((server.get("/").text(), other_mapping.size()), ("old", next.len() as u64));

    File::options().write(true).open(server.site().archive()).unwrap().write_all(&next).unwrap();
    server.expect_log("changed in place");
    if cfg!(target_os = "openbsd") {
        server.expect_log("a process still maps the old contents");
        drop(other_mapping);
    }
    server.expect_log("reloaded");
    (0..10).for_each(|_| assert_eq!(server.get("/").text(), "new"));
}

#[test]
fn a_write_is_noticed_even_if_it_lands_after_its_stamp() {
    let next = fs::read(Site::with([("index.html", "new")]).pack()).unwrap();
    let server = Site::with([("index.html", "old")]).serve([]);
    let mut file = File::options().write(true).open(server.site().archive()).unwrap();
    let stamp = file.metadata().unwrap().modified().unwrap();
    assert_eq!(file.metadata().unwrap().len(), next.len() as u64);

    server.signal(SIGSTOP);
    file.write_all(&next).unwrap();
    file.set_modified(stamp).unwrap();
    server.signal(SIGCONT).expect_log("changed in place");
}

#[test]
fn an_archive_that_becomes_whole_after_its_last_stamp_is_served() {
    complete_unseen(Site::with([("index.html", "old")]).serve([]));
    complete_unseen(Site::with([("index.html", "old")]).serve(["--archive-inmem", "--archive-watch"]));
}

fn complete_unseen(server: Server) {
    let whole = fs::read(Site::with([("index.html", "new")]).pack()).unwrap();
    let file = File::options().write(true).open(server.site().archive()).unwrap();
    let write_unseen = |bytes: &[u8]| {
        server.signal(SIGSTOP);
        std::os::unix::fs::FileExt::write_all_at(&file, bytes, 0).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        server.signal(SIGCONT);
    };
    write_unseen(&vec![0; whole.len()]);
    server.expect_log("reload failed");
    write_unseen(&whole);
    server.await_text("/", "new");
}

#[test]
fn touching_an_archive_does_no_harm() {
    let server = site_with_a_large_file().serve(["--archive-watch"]);
    let download = stall(&server);
    File::open(server.site().archive()).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    server.expect_log("reloaded");
    assert!(completes(download));
}

#[test]
fn an_archive_in_memory_outlasts_the_truncation_of_its_file() {
    let server = Site::with([("index.html", "old")]).serve(["--archive-inmem"]);
    File::create(server.site().archive()).unwrap();
    server.signal(SIGHUP).expect_log("generation 1 keeps serving");
    assert_eq!(server.get("/").text(), "old");
}

#[test]
fn the_supervisor_survives_an_archive_rewritten_during_its_loads() {
    let pages = (0..1000).map(|page| (format!("{page}.html"), "page"));
    let server = Site::with(pages).serve(["--index-all"]);
    let whole = fs::read(server.site().archive()).unwrap();
    for round in 0..200 {
        server.signal(SIGHUP);
        std::thread::sleep(std::time::Duration::from_micros(round * 20));
        fs::write(server.site().archive(), &whole).unwrap();
    }
    server.await_text("/999", "page");
}

#[test]
fn a_storm_of_signals_loses_no_request_and_ends_on_the_last_archive() {
    let site = Site::with([("index.html", "old")]);
    let mut server = site.serve_by(server_program().args(["--processes", "2"]).args(Protocol::FLAGS));
    let loads = Load::of_every_kind(&server, |response| matches!(response.text(), "old" | "new"));
    let storm =
        || [SIGHUP, SIGUSR1, SIGCHLD, SIGPIPE].repeat(2000).into_iter().for_each(|it| _ = server.signal(it));
    storm();
    server.deploy("index.html", "new");
    storm();
    server.await_text("/", "new");
    loads.into_iter().for_each(Load::finish);
    assert!(server.log().matches("reloaded").count() < 4000, "the signals did not coalesce");

    [SIGHUP, SIGTERM, SIGQUIT].repeat(500).into_iter().for_each(|signal| _ = server.signal(signal));
    assert!(server.wait().success());
    assert!(!server.log().split_once("stopping").unwrap().1.contains("reloaded"), "{}", server.log());
}

#[test]
fn signals_during_start_up_are_obeyed() {
    let starting = || {
        let server =
            Server::spawn(server_program().args(["--dummy", "--bind=127.0.0.1:0", "--processes=16"]));
        server.expect_log("listening");
        server
    };
    assert_eq!(starting().reload().get("/").status, 200);
    for signal in [SIGTERM, SIGINT] {
        let mut server = starting();
        server.signal(signal);
        assert!(server.wait().success());
    }
}

#[test]
fn a_stop_during_a_reload_ends_both_generations() {
    let mut server = Server::dummy(["--processes", "16", "--debug"]);
    server.signal(SIGHUP).expect_log("started");
    server.signal(SIGTERM);
    assert!(server.wait().success());
    assert!(!server.log().contains("killed"), "{}", server.log());
}

/// A sample, since each change costs a process. The `shared` crate tries them all against the reader itself.
#[test]
fn no_damage_to_an_archive_crashes_check_or_the_server() {
    let site =
        Site::with([("index.html", "home"), ("_redirects", "/a/:b/* /c/:splat"), ("_headers", "/*\n X: y")]);
    let server = site.serve(["--index-all"]);
    let whole = fs::read(server.site().archive()).unwrap();
    let check = ["--check", "--index-all", "--archive", &server.site().archive(), "--bind=127.0.0.1:0"];

    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..150 {
        // The first 2048 bytes, the table of tables, would otherwise get most of the changes.
        let at = random.usize(if round % 4 == 0 { 0 } else { 2048 }..whole.len());
        let mut damaged = whole.clone();
        match round % 10 {
            0 => damaged.truncate(at),
            _ => damaged[at] ^= random.u8(1..),
        }
        server.replace_archive(&damaged);
        let checked = finish(server_program().args(check));
        if checked.code != Some(0) || damaged.len() < whole.len() {
            checked.fails(1, &["site.cdb"]);
            continue;
        }
        server.reload();
        for target in ["/", "/index", "/a/1/2", "/missing/"] {
            let answer = server.exchange(format!("GET {target} HTTP/1.0\r\n\r\n"));
            assert!(answer.starts_with("HTTP/1.1 "), "byte {at}, {target}: {answer:?}");
        }
    }
}

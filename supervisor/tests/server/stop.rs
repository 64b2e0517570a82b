//! TERM, QUIT, INT and KILL: the server ends, and leaves nothing behind.

use std::io::{Read, Write, read_to_string};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;

use nix::sys::signal::{kill, killpg};

use crate::harness::*;
use crate::reload::{completes, site_with_a_large_file, stall};

#[test]
fn term_and_quit_refuse_new_clients_and_finish_downloads() {
    for signal in [SIGTERM, SIGQUIT] {
        let mut server = site_with_a_large_file().serve(["--processes", "2", "--stop-timeout", "5m"]);
        let (download, address) = (stall(&server), server.address(Protocol::Http1));
        server.signal(signal).expect_log("stopping");
        eventually("the port is closed", || TcpStream::connect(address).is_err());
        assert!(completes(download));
        assert!(server.wait().success());
    }
}

#[test]
fn the_heartbeat_fails_while_stopping_but_not_during_a_reload() {
    for (signal, status) in [(SIGHUP, "200"), (SIGTERM, "503")] {
        let server = Site::with([("index.html", "home")]).serve(["--stop-timeout", "5m"]);
        let (mut asking, mut idle) = (server.connect(), server.connect());
        asking.write_all(b"GET /__/heartbeat HTTP/1.1\r\n").unwrap();
        idle.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        idle.read_exact(&mut [0]).unwrap();

        server.signal(signal);
        // The worker has its order once it closes the idle connection.
        read_to_string(idle).unwrap();
        asking.write_all(b"Host: localhost\r\n\r\n").unwrap();
        let answer = read_to_string(asking).unwrap();
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{answer}");
    }
}

#[test]
fn term_to_the_whole_group_still_drains() {
    let mut server =
        site_with_a_large_file().serve_by(server_program().process_group(0).arg("--stop-timeout=5m"));
    let download = stall(&server);
    killpg(server.id(), SIGTERM).unwrap();
    server.expect_log("stopping");
    assert!(completes(download));
    assert!(server.wait().success());
}

#[test]
fn int_stops_at_once_even_while_draining() {
    for signals in [&[SIGINT][..], &[SIGTERM, SIGINT], &[SIGHUP, SIGINT]] {
        let mut server = site_with_a_large_file().serve(["--stop-timeout", "5m", "--timeout-disable"]);
        let download = stall(&server);
        signals.iter().for_each(|&signal| _ = server.signal(signal));
        assert!(server.wait().success());
        assert!(!completes(download));
    }
}

#[test]
fn the_stop_timeout_also_binds_workers_that_were_already_draining() {
    let mut server = site_with_a_large_file().serve(["--stop-timeout", "100ms", "--timeout-disable"]);
    let download = stall(&server);
    server.reload().signal(SIGTERM).expect_log("generation 1 did not drain in time");
    assert!(server.wait().success());
    assert!(!completes(download));
}

#[test]
fn a_worker_that_does_not_obey_is_killed() {
    let mut server = Server::dummy([]);
    kill(server.workers()[0], SIGSTOP).unwrap();
    server.signal(SIGINT).expect_log("killed by SIGKILL");
    assert!(server.wait().success());
}

#[test]
fn workers_do_not_outlive_a_killed_supervisor() {
    for portable in ["0", "1"] {
        let flags = ["--processes", "3", "--threads", "2", "--timeout-disable"];
        let mut server = site_with_a_large_file()
            .serve_by(server_program().env("KAWIPIKO_PORTABLE", portable).args(flags));
        let _download = stall(&server);
        let workers = server.reload().workers();
        server.signal(SIGKILL);
        server.wait();
        eventually("every worker is gone", || !workers.iter().copied().any(is_alive));
    }
}

#[test]
#[cfg(not(target_os = "openbsd"))]
fn even_a_stopped_worker_does_not_outlive_its_supervisor() {
    let server =
        Server::start(server_program().env("KAWIPIKO_PORTABLE", "0").args(["--dummy", "--bind=127.0.0.1:0"]));
    let worker = server.workers()[0];
    kill(worker, SIGSTOP).unwrap();
    server.signal(SIGKILL);
    eventually("the worker is gone", || !is_alive(worker));
}

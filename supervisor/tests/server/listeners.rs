//! The bind flags.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};

use crate::harness::*;

fn answers(address: impl Into<SocketAddr>) -> bool {
    Client::new(Protocol::Http1, address.into()).get("/").text() == "hello world!\n"
}

#[test]
fn bind_flags_repeat_and_each_chosen_port_is_logged() {
    let server = Server::dummy(["--bind", "127.0.0.1:0", "--bind-2", "localhost:0", "--processes", "auto"]);
    let addresses = server.addresses("http", "/");
    assert!(addresses.len() >= 3 && addresses.into_iter().all(answers), "{}", server.log());
}

#[test]
fn a_bare_port_means_both_families() {
    let server = Server::start(server_program().args(["--dummy", "--bind", ":0", "--threads", "2"]));
    let port = server.address(Protocol::Http1).port();
    assert!(answers((Ipv4Addr::LOCALHOST, port)));
    let has_ipv6 = TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    assert!(!has_ipv6 || answers((Ipv6Addr::LOCALHOST, port)));
}

#[test]
fn a_second_server_gets_address_in_use() {
    for first in ["1", "2"] {
        let server = Server::dummy(["--processes", first]);
        let address = server.address(Protocol::Http1).to_string();
        for second in ["1", "2"] {
            let flags = ["--dummy", "--bind", &address, "--processes", second];
            finish(server_program().args(flags)).fails(1, &[&address, "address in use"]);
        }
    }
}

#[test]
fn a_restarted_server_gets_its_port_back_at_once() {
    let mut first = Server::dummy(["--threads", "2"]);
    let address = first.address(Protocol::Http1);
    // The server closes first, so its end lingers in TIME_WAIT.
    first.exchange("GET / HTTP/1.0\r\n\r\n");
    first.signal(SIGINT);
    first.wait();

    let _second =
        Server::start(server_program().args(["--dummy", "--threads=2", "--bind", &address.to_string()]));
    assert!(answers(address));
}

#[test]
fn connections_queue_far_beyond_the_usual_backlog() {
    let server = Server::dummy([]);
    let worker = server.workers()[0];
    nix::sys::signal::kill(worker, SIGSTOP).unwrap();
    let somaxconn = std::fs::read_to_string("/proc/sys/net/core/somaxconn").ok();
    let room = somaxconn.map_or(100, |limit| limit.trim().parse::<usize>().unwrap().min(300));
    let ask = |_| {
        let mut stream = server.connect();
        std::io::Write::write_all(&mut stream, b"GET / HTTP/1.0\r\n\r\n").unwrap();
        stream
    };
    let waiting: Vec<_> = (0..room).map(ask).collect();

    nix::sys::signal::kill(worker, SIGCONT).unwrap();
    assert!(waiting.into_iter().all(|stream| std::io::read_to_string(stream).unwrap().ends_with("world!\n")));
    assert_eq!(server.workers(), [worker], "the clients had to wait for the watchdog");
}

#[test]
#[cfg(target_os = "linux")]
fn each_thread_has_its_own_socket_unless_one_is_shared_as_on_openbsd() {
    for (portable, sockets) in [("0", 4), ("1", 1)] {
        let flags = ["--dummy", "--bind=127.0.0.1:0", "--processes=2", "--threads=2"];
        let server = Server::start(server_program().env("KAWIPIKO_PORTABLE", portable).args(flags));
        let listening = format!("0100007F:{:04X} 00000000:0000 0A", server.address(Protocol::Http1).port());
        // The table is not read in one piece, and other tests change it meanwhile.
        let count = || std::fs::read_to_string("/proc/net/tcp").unwrap().matches(&listening).count();
        eventually("the sockets are listed", || count() == sockets);
    }
}

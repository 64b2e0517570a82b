//! Where messages and requests are logged, and what a bad destination does to the server: nothing.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;
use std::thread;

use nix::sys::signal::kill;
use serde_json::{Value, json};

use crate::harness::*;

const DROPPED: &str = r#"log_lines_dropped_total{log="access"}"#;

fn site() -> Site {
    Site::with([("index.html", "home")])
}

fn await_line(path: &str, text: &str) {
    eventually(&format!("{path} holds {text:?}"), || {
        fs::read_to_string(path).is_ok_and(|log| log.contains(text))
    });
}

/// Sends `count` requests whose lines take about 4 KB each, filled with `letter`.
fn send_long_requests(server: &Server, count: usize, letter: &str) {
    let (mut client, target) = (server.client(Protocol::Http1), format!("/?{}", letter.repeat(4000)));
    (0..count).for_each(|_| assert_eq!(client.get(&target).status, 200));
}

fn is_whole_long_line(line: &str) -> bool {
    let query =
        line.split_once("\"GET /?").and_then(|(_, rest)| rest.strip_suffix(r#" HTTP/1.1" 200 4 "-" "-""#));
    query.is_some_and(|query| query == query[..1].repeat(4000))
}

#[test]
fn requests_on_every_protocol_are_logged_as_json() {
    let site = site();
    let log = site.path("access");
    let server =
        site.serve(["--access-log", &log, "--access-log-format", "json"].into_iter().chain(Protocol::FLAGS));
    for &protocol in Protocol::ALL {
        let target = format!("/?{protocol:?}");
        server.client(protocol).send(request("GET", &target, [("user-agent", "a \"b\\"), ("referer", "r")]));
        await_line(&log, &format!("\"{target}\""));

        let mut line: Value =
            serde_json::from_str(fs::read_to_string(&log).unwrap().lines().last().unwrap()).unwrap();
        assert!(line["time"].take().as_str().unwrap().ends_with('Z'));
        assert!(line["protocol"].take().as_str().unwrap().starts_with("HTTP/"));
        let expected = json!({
            "time": null, "protocol": null, "client": "127.0.0.1", "method": "GET", "host": "localhost",
            "scheme": if protocol == Protocol::Http1 { "http" } else { "https" },
            "target": target, "status": 200, "bytes": 4, "referer": "r", "user_agent": "a \"b\\",
        });
        assert_eq!(line, expected);
    }
}

#[test]
fn hostile_and_refused_requests_take_one_printable_line_each() {
    let site = site();
    let log = site.path("stdout");
    let mut server =
        site.serve_by(server_program().args(["--access-log", "-"]).stdout(File::create(&log).unwrap()));
    server.exchange(b"HEAD /\" HTTP/1.0\r\nUser-Agent: \xff\t\"\r\n\r\n");
    server.exchange(b"\x1b[2J\n\n");
    server.signal(SIGINT);
    server.wait();

    let log = fs::read_to_string(log).unwrap();
    let lines: Vec<_> = log.lines().map(|line| line.split_once(" +0000] ").unwrap().1).collect();
    assert_eq!(lines, [r#""HEAD /\x22 HTTP/1.0" 404 0 "-" "\xFF\x09\x22""#, r#""-" 400 16 "-" "-""#]);
}

#[test]
fn rotation_reload_and_a_dead_logger_lose_and_mix_no_line() {
    let site = site();
    let log = site.path("access");
    let mut server = site.serve(["--access-log", &log, "--processes", "2", "--threads", "2"]);
    kill(server.children("logger")[0], SIGKILL).unwrap();
    server.expect_log("starting another");
    thread::scope(|scope| {
        let server = &server;
        for letter in ["a", "b", "c", "d"] {
            scope.spawn(move || send_long_requests(server, 60, letter));
        }
        for round in 0..3 {
            fs::rename(&log, format!("{log}.{round}")).unwrap();
            server.signal(SIGUSR1).expect_log("logs reopened");
            server.reload();
        }
    });
    send_long_requests(&server, 1, "z");
    server.signal(SIGUSR1).signal(SIGTERM);
    assert!(server.wait().success());

    let files = [".0", ".1", ".2", ""].map(|suffix| fs::read_to_string(format!("{log}{suffix}")).unwrap());
    assert!(files[3].contains("zzzz"));
    assert!(files.concat().lines().all(is_whole_long_line));
    assert_eq!(files.concat().lines().count(), 241);
}

#[test]
fn sighup_reopens_logs_that_were_moved_even_if_the_reload_fails() {
    let site = site();
    let (access, messages) = (site.path("access"), site.path("messages"));
    let server = site.serve(["--access-log", &access, "--log-file", &messages]);
    fs::rename(&access, format!("{access}.0")).unwrap();
    server.signal(SIGHUP);
    await_line(&messages, "reloaded");
    server.get("/?first");
    await_line(&access, "first");

    // newsyslog makes the new file itself.
    for log in [&access, &messages] {
        fs::rename(log, format!("{log}.1")).unwrap();
        File::create(log).unwrap();
    }
    server.replace_archive(b"not an archive");
    server.signal(SIGHUP);
    await_line(&messages, "reload failed");
    server.get("/?second");
    await_line(&access, "second");
    assert!(!fs::read_to_string(format!("{access}.1")).unwrap().contains("second"));
}

#[test]
fn a_log_that_nobody_reads_drops_and_counts_lines_but_stalls_nothing() {
    const SENT: usize = 3000;
    let (reader, writer) = io::pipe().unwrap();
    let server = site().serve_by(server_program().args(["--access-log", "-"]).args(METRICS).stdout(writer));
    send_long_requests(&server, SENT, "a");
    server.signal(SIGUSR1).expect_log("logs reopened");
    let dropped = metric(&server, DROPPED) as usize;
    assert!(dropped > 0);

    let lines = BufReader::new(reader).lines().take(SENT - dropped);
    assert_eq!(lines.filter(|line| is_whole_long_line(line.as_ref().unwrap())).count(), SENT - dropped);
    assert_eq!(metric(&server, DROPPED) as usize, dropped);
}

#[test]
fn a_stuck_log_does_not_keep_the_server_from_reloading_or_stopping() {
    let (_reader, writer) = io::pipe().unwrap();
    let mut server = site().serve_by(server_program().args(["--access-log", "-"]).stdout(writer));
    send_long_requests(&server, 100, "a");
    server.reload().signal(SIGTERM).expect_log("could not be written in time");
    assert!(server.wait().success());
}

#[test]
fn a_full_standard_error_stalls_nothing() {
    let site = site();
    let (fifo, pidfile) = (site.path("fifo"), site.path("pid"));
    nix::unistd::mkfifo(&*fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut filler =
        File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(&fifo).unwrap();
    while filler.write(&[b'.'; 4096]).is_ok() {}

    let mut command = server_program();
    command.args(["--dummy", "--bind", "127.0.0.1:0", "--debug", "--pidfile", &pidfile, "--daemon"]);
    let mut launcher = command.stdout(Stdio::null()).stderr(File::create(&fifo).unwrap()).spawn().unwrap();
    eventually("the server is ready", || launcher.try_wait().unwrap().is_some());
    let id = nix::unistd::Pid::from_raw(fs::read_to_string(pidfile).unwrap().trim().parse().unwrap());
    kill(id, SIGTERM).unwrap();
    eventually("the server has stopped", || !is_alive(id));
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_reported_once_and_its_lines_are_counted() {
    let mut server = site().serve(["--access-log", "/dev/full"].into_iter().chain(METRICS));
    for count in 1..=2 {
        assert_eq!(server.get("/").status, 200);
        eventually("the line is counted", || metric(&server, DROPPED) == count);
    }
    server.signal(SIGTERM).expect_log("2 log lines have been dropped");
    server.wait();
    assert_eq!(server.log().matches("--access-log: No space left on device").count(), 1);
}

#[test]
fn once_ready_messages_go_to_the_file_and_follow_its_rotation() {
    let site = site();
    let (folder, log) = (site.path("logs"), site.path("logs/server"));
    fs::create_dir(&folder).unwrap();
    let mut server = site.serve(["--log-file", &log]);
    await_line(&log, &format!("Z kawipiko-server[{}]: ready", server.id()));

    fs::rename(&folder, format!("{folder}.old")).unwrap();
    server.signal(SIGUSR1);
    await_line(&format!("{folder}.old/server"), "still writing to the old file");
    fs::create_dir(&folder).unwrap();
    server.signal(SIGUSR1);
    await_line(&log, "logs reopened");

    server.signal(SIGTERM);
    server.wait();
    assert!(fs::read_to_string(log).unwrap().ends_with(": stopped\n"));
    assert!(!server.log().contains("stopped"));
}

#[test]
fn syslog_gets_each_message_with_its_priority_even_after_the_daemon_restarts() {
    let site = site();
    let path = site.path("syslog");
    let listen =
        || UnixDatagram::bind(&path).inspect(|it| it.set_read_timeout(Some(PATIENCE)).unwrap()).unwrap();
    let next_with = |daemon: &UnixDatagram, text| loop {
        let mut message = [0; 4096];
        let length = daemon.recv(&mut message).unwrap();
        if let Some(message) = str::from_utf8(&message[..length]).ok().filter(|it| it.contains(text)) {
            break message.to_owned();
        }
    };
    let daemon = listen();
    let server = site.serve_by(server_program().arg("--syslog").env("KAWIPIKO_SYSLOG", &path));
    assert!(next_with(&daemon, "ready").starts_with(&format!("<30>kawipiko-server[{}]: ready", server.id())));

    fs::remove_file(&path).unwrap();
    let daemon = listen();
    server.replace_archive(b"not an archive");
    server.signal(SIGHUP);
    assert!(next_with(&daemon, "reload failed").starts_with("<27>"));
}

#[test]
fn an_unwritable_log_fails_the_start_and_the_check() {
    let site = site();
    let (missing, folder) = (site.path("missing/log"), site.sources());
    for flag in ["--log-file", "--access-log"] {
        for (path, mode) in
            [(&missing, "--daemon"), (&missing, "--check"), (&folder, "--daemon"), (&folder, "--check")]
        {
            finish(server_program().args(["--dummy", "--bind", "127.0.0.1:0", mode, flag, path]))
                .fails(1, &[flag, path]);
        }
    }
    let mut check = server_program();
    finish(check.args(["--dummy", "--bind", "127.0.0.1:0", "-n", "--log-file", "log"]).current_dir(&folder))
        .succeeds();
    assert!(!fs::exists(format!("{folder}/log")).unwrap());
}

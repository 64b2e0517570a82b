//! Whatever is wrong with one site's file is logged once, and stays with that site.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};

use nix::sys::stat::Mode;

use super::{Folder, archive, ask, await_page, packed};
use crate::harness::*;
use crate::reload::LARGE;

fn bystanders(server: &Server) -> Vec<Load> {
    let load = |it| Load::for_host(server, "other.test", it, Reuse::OneConnection, |it| it.text() == "other");
    server.protocols().into_iter().map(load).collect()
}

/// Waits until the server has had several looks at the folder.
fn let_it_settle(folder: &Folder, server: &Server) {
    let page = archive("clock");
    for _ in 0..5 {
        folder.put("clock.test", &page);
        server.expect_log("clock.test is serving");
    }
}

#[test]
fn each_bad_entry_is_logged_once_with_its_cause() {
    let (folder, good) = (Folder::new(), archive("good"));
    let secret = folder.beside("secret.cdb");
    fs::write(&secret, archive("secret")).unwrap();
    fs::set_permissions(&secret, fs::Permissions::from_mode(0o600)).unwrap();
    fs::set_permissions(folder.file(""), fs::Permissions::from_mode(0o777)).unwrap();
    folder.put("other.test", &archive("other"));
    folder.put("replaced.test", &good);
    let server = folder.serve([]);
    let loads = bystanders(&server);

    let mut flipped = good.clone();
    flipped[good.windows(4).position(|bytes| bytes == b"good").unwrap()] ^= 1;
    folder.put("replaced.test", &flipped);
    folder.put("half.test", &good[..good.len() - 100]);
    folder.put("empty.test", b"");
    nix::unistd::mkfifo(&folder.file("fifo.test.cdb"), Mode::S_IRWXU).unwrap();
    fs::create_dir(folder.file("folder.test.cdb")).unwrap();
    folder.link("out.test", &secret);
    folder.link("loop.test", "loop.test.cdb");
    folder.put("no host\n", &good);
    fs::write(folder.file("notes.txt"), "").unwrap();
    let mut expected = vec![
        ("replaced.test.cdb", "do not have their digest"),
        ("half.test.cdb", "not a whole archive"),
        ("empty.test.cdb", "not a kawipiko archive"),
        ("fifo.test.cdb", "not a regular file"),
        ("folder.test.cdb", "not a regular file"),
        ("out.test.cdb", "leads out of the folder"),
        ("loop.test.cdb", "a link to no site"),
        ("no host\\n.cdb", "not named for a host"),
        ("notes.txt", "not named for a host"),
    ];
    if nix::unistd::Uid::effective().is_root() {
        fs::hard_link(&secret, folder.file("hard.test.cdb")).unwrap();
        expected.push(("hard.test.cdb", "a hard link"));
    }
    eventually("all are logged", || expected.iter().all(|(name, _)| server.log().contains(name)));
    let_it_settle(&folder, &server);

    let log = server.log();
    for (name, cause) in expected {
        let lines: Vec<_> = log.lines().filter(|line| line.contains(name)).collect();
        assert!(matches!(lines[..], [line] if line.contains(cause)), "{name}: {lines:?}");
    }
    assert_eq!(ask(&server, "replaced.test", "/").text(), "good");
    let statuses = ["half.test", "fifo.test", "out.test", "loop.test"].map(|it| ask(&server, it, "/").status);
    assert_eq!(statuses, [503, 503, 503, 421]);
    loads.into_iter().for_each(Load::finish);
}

#[test]
fn a_write_that_leaves_the_length_and_both_ends_alone_takes_the_site_down_until_it_is_undone() {
    let whole = packed([("index.html", &b"home"[..]), ("middle.bin", &noise(1, 5 << 20))]);
    for (flag, is_portable) in [("--sites", "0"), ("--sites", "1"), ("--archive", "0")] {
        let folder = Folder::new();
        folder.put("localhost", &whole);
        let source = folder.file(if flag == "--sites" { "" } else { "localhost.cdb" });
        let mut command = server_program();
        let command = command.arg(flag).arg(source).env("KAWIPIKO_PORTABLE", is_portable);
        let server = Server::start(command.args(["--bind", "127.0.0.1:0"]));

        let (file, at) = (File::options().write(true).open(folder.file("localhost.cdb")).unwrap(), 4 << 20);
        file.write_all_at(&[!whole[at]], at as u64).unwrap();
        server.expect_log("it answers 503 until it is whole");
        await_page(&server, "localhost", "503");
        server.signal(SIGHUP);
        assert_eq!(server.get("/").status, 503);
        file.write_all_at(&whole[at..=at], at as u64).unwrap();
        server.await_text("/", "home");
        assert!(server.get("/middle.bin").body == noise(1, 5 << 20));
    }
}

#[test]
fn a_truncation_that_the_supervisor_has_not_seen_costs_no_worker_and_sends_no_zeros() {
    let (folder, body) = (Folder::new(), noise(1, 3000));
    let whole = packed([("index.html", &body[..]), ("padding.bin", &noise(2, 100_000))]);
    folder.put("other.test", &archive("other"));
    folder.put("localhost", &whole);
    let server = folder.serve(["--threads", "2"]);
    let (workers, loads) = (server.workers(), bystanders(&server));
    for protocol in server.protocols() {
        let mut client = server.client(protocol);
        assert!(client.get("/").body == body);
        server.signal(SIGSTOP);
        File::create(folder.file("localhost.cdb")).unwrap();
        let answer = client.try_send(request("GET", "/", []));
        assert!(answer.as_ref().map_or(true, |it| it.status >= 500 || it.body == body), "{answer:?}");
        fs::write(folder.file("localhost.cdb"), &whole).unwrap();
        server.signal(SIGCONT).expect_log("localhost is serving release");
    }
    loads.into_iter().for_each(Load::finish);
    assert_eq!(server.workers(), workers);
}

#[test]
fn no_download_on_any_protocol_is_completed_from_an_overwritten_archive() {
    let [old, new] =
        [1, 2].map(|seed| packed([("index.html", &b"home"[..]), ("large.bin", &noise(seed, LARGE))]));
    let folder = Folder::new();
    folder.put("other.test", &archive("other"));
    folder.put("localhost", &old);
    let server = folder.serve(["--timeout-disable"]);
    let loads = bystanders(&server);
    let mut clients: Vec<_> =
        server.protocols().into_iter().map(|protocol| server.client(protocol)).collect();
    let downloads: Vec<_> =
        clients.iter_mut().map(|it| it.begin(request("GET", "/large.bin", [])).unwrap()).collect();

    File::options().write(true).open(folder.file("localhost.cdb")).unwrap().write_all_at(&new, 0).unwrap();
    server.expect_log("changed in place");
    server.expect_log("localhost is serving release");
    downloads.into_iter().for_each(|download| assert!(Response::read(download).is_err()));
    assert!(server.get("/large.bin").body == noise(2, LARGE));
    loads.into_iter().for_each(Load::finish);
}

#[test]
fn damage_from_before_the_start_is_found_soon_after_it() {
    let (folder, mut damaged) = (Folder::new(), archive("good"));
    let at = damaged.windows(4).position(|bytes| bytes == b"good").unwrap();
    damaged[at] ^= 1;
    folder.put("a.test", &damaged);
    let server = folder.serve([]);
    await_page(&server, "a.test", "503");
    eventually("it is logged", || server.log().contains("do not have their digest"));
}

#[test]
fn one_missing_or_truncated_archive_of_a_flag_holds_up_no_other() {
    let folder = Folder::new();
    ["a", "b", "other"].into_iter().for_each(|name| folder.put(name, &archive(name)));
    let flag =
        |name: &str| format!("--host-archive={name}.test={}", folder.file(&format!("{name}.cdb")).display());
    let mut command = server_program();
    let command = command.args(["a", "b", "other"].map(flag)).args(["--bind", "127.0.0.1:0"]).args(METRICS);
    let server = Server::start(Protocol::enable(command));

    fs::remove_file(folder.file("a.cdb")).unwrap();
    folder.put("b", &archive("next"));
    assert!(server.signal(SIGHUP).expect_log("reload failed").contains("a.cdb: No such file"));
    server.expect_log("reloaded");
    assert_eq!(["a.test", "b.test"].map(|host| ask(&server, host, "/").body), ["a", "next"]);

    eventually("the old worker has gone", || server.workers().len() == 1);
    let loads = bystanders(&server);
    File::create(folder.file("b.cdb")).unwrap();
    await_page(&server, "b.test", "503");
    assert_eq!(["a", "b"].map(|name| metric(&server, &format!(r#"site_up{{site="{name}.test"}}"#))), [1, 0]);
    loads.into_iter().for_each(Load::finish);
}

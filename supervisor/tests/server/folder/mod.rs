//! `--sites`: each site comes, goes and fails alone.

mod churn;
mod faults;
mod reporting;

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::*;
use crate::reload::LARGE;

/// A folder of sites, inside one for whatever else a test needs.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        fs::set_permissions(folder.0.path(), fs::Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(folder.file("")).unwrap();
        folder
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join("sites").join(name)
    }

    pub fn beside(&self, name: &str) -> String {
        self.0.path().join(name).into_os_string().into_string().unwrap()
    }

    /// By rename.
    pub fn put(&self, host: &str, archive: &[u8]) {
        fs::write(self.file(".next"), archive).unwrap();
        fs::rename(self.file(".next"), self.file(&format!("{host}.cdb"))).unwrap();
    }

    pub fn link(&self, host: &str, target: impl Into<PathBuf>) {
        symlink(target.into(), self.file(".next")).unwrap();
        fs::rename(self.file(".next"), self.file(&format!("{host}.cdb"))).unwrap();
    }

    pub fn command(&self) -> Command {
        let mut command = server_program();
        command.arg("--sites").arg(self.file("")).args(["--bind", "127.0.0.1:0"]);
        command
    }

    #[track_caller]
    pub fn serve<'a>(&self, flags: impl IntoIterator<Item = &'a str>) -> Server {
        Server::start(Protocol::enable(self.command().args(flags)))
    }
}

/// Its page is `text`, and so is its header `X-Site`.
pub fn archive(text: &str) -> Vec<u8> {
    packed([("index.html", text.as_bytes()), ("_headers", format!("/*\n X-Site: {text}").as_bytes())])
}

pub fn packed<'a>(files: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Vec<u8> {
    fs::read(Site::with(files).pack()).unwrap()
}

#[track_caller]
pub fn ask(server: &Server, host: &str, target: &str) -> Response {
    server.client(Protocol::Http1).send(request("GET", target, [("host", host)]))
}

/// Waits until the page of `host` starts with `text`, as an error page does with its status.
#[track_caller]
pub fn await_page(server: &Server, host: &str, text: &str) {
    let ask = || server.client(Protocol::Http1).try_send(request("GET", "/", [("host", host)]));
    eventually(&format!("{host} says {text:?}"), || {
        ask().is_ok_and(|it| it.body.starts_with(text.as_bytes()))
    });
}

#[test]
fn a_site_is_added_replaced_and_removed_without_a_signal_or_a_fork() {
    let folder = Folder::new();
    let server = folder.serve(["--processes", "2", "--threads", "2"]);
    let workers = server.workers();
    assert_eq!(ask(&server, "a.test", "/").status, 421);
    for text in ["first", "second"] {
        folder.put("a.test", &archive(text));
        server.expect_log("a.test is serving release");
        (0..20).for_each(|_| assert_eq!(ask(&server, "A.test.:80", "/").text(), text));
    }
    fs::remove_file(folder.file("a.test.cdb")).unwrap();
    server.expect_log("a.test is no longer served");
    (0..20).for_each(|_| assert_eq!(ask(&server, "a.test", "/").status, 421));
    assert_eq!(server.workers(), workers);
}

#[test]
fn the_most_specific_name_wins_and_flags_rank_first() {
    let folder = Folder::new();
    for (host, text) in
        [("a.test", "a"), ("*.a.test", "any"), ("B.Test", "b"), ("c.test", "folder"), (".d", "d")]
    {
        folder.put(host, &archive(text));
    }
    folder.link("www.a.test", "a.test.cdb");
    folder.link("old.test", "./www.a.test.cdb");
    folder.link("*.b.test", folder.file("B.Test.cdb"));
    folder.link("www.c.test", "../sites/c.test.cdb");
    let (given, default) = (folder.beside("given.cdb"), folder.beside("default.cdb"));
    fs::write(&given, archive("given")).unwrap();
    fs::write(&default, archive("default")).unwrap();
    let server = folder.serve(["--archive", &default, "--host-archive", &format!("c.test={given}")]);
    let hosts =
        ["a.test", "www.a.test", "old.test", "x.y.a.test", "b.test", "x.b.test", "c.test", "www.c.test", "d"];
    let pages = hosts.map(|host| ask(&server, host, "/").text().to_owned());
    assert_eq!(pages, ["a", "a", "a", "any", "b", "b", "given", "given", "default"]);
    assert!(server.log().contains("c.test.cdb is passed over: --host-archive"), "{}", server.log());
}

#[test]
fn a_link_follows_its_site_and_changes_places_with_a_file_without_a_gap() {
    let (folder, own) = (Folder::new(), archive("own"));
    folder.put("a.test", &archive("a"));
    folder.link("www.test", "a.test.cdb");
    let server = folder.serve([]);
    let is_right = |response: &Response| matches!(response.text(), "a" | "next" | "own");
    let load = Load::for_host(&server, "www.test", Protocol::Http2, Reuse::OneConnection, is_right);
    folder.put("a.test", &archive("next"));
    await_page(&server, "www.test", "next");
    folder.put("www.test", &own);
    await_page(&server, "www.test", "own");
    folder.link("www.test", "a.test.cdb");
    await_page(&server, "www.test", "next");
    load.finish();

    fs::remove_file(folder.file("a.test.cdb")).unwrap();
    await_page(&server, "www.test", "421");
    server.expect_log("www.test.cdb is passed over: it is a link to no site");
}

#[test]
fn slow_downloads_end_from_the_archives_that_they_began_with_and_hold_up_no_deploy() {
    let (folder, large) = (Folder::new(), noise(1, LARGE));
    folder.put("localhost", &packed([("large.bin", &large[..])]));
    let server = folder.serve(["--timeout-disable", "--threads", "2"]);
    let mut clients: Vec<_> =
        server.protocols().into_iter().map(|protocol| server.client(protocol)).collect();
    let downloads: Vec<_> =
        clients.iter_mut().map(|it| it.begin(request("GET", "/large.bin", [])).unwrap()).collect();
    let archives = [archive("even"), archive("odd")];
    for deploy in 0..18 {
        folder.put("localhost", &archives[deploy % 2]);
        server.expect_log("localhost is serving release");
    }
    assert_eq!(server.get("/").text(), "odd");
    downloads.into_iter().for_each(|download| assert!(Response::read(download).unwrap().body == large));
    #[cfg(target_os = "linux")]
    eventually("the first archive is unmapped", || churn::footprint(&server).mappings == 2);
}

#[test]
fn sites_outlast_a_reload_an_upgrade_and_a_crash_even_if_their_file_is_no_good() {
    let folder = Folder::new();
    let server = folder.serve(METRICS);
    folder.put("a.test", &archive("good"));
    await_page(&server, "a.test", "good");
    folder.put("a.test", b"no archive");
    server.expect_log("its last good archive keeps serving");
    let answered = metric(&server, r#"site_responses_total{site="a.test",class="2xx"}"#);

    server.reload().signal(SIGUSR2).expect_log("upgraded");
    eventually("the old workers have gone", || server.workers().len() == 1);
    nix::sys::signal::kill(server.workers()[0], SIGKILL).unwrap();
    server.expect_log("starting another");
    assert_eq!(ask(&server, "a.test", "/").text(), "good");
    assert_eq!(metric(&server, r#"site_responses_total{site="a.test",class="2xx"}"#), answered + 1);
    folder.put("a.test", &archive("better"));
    await_page(&server, "a.test", "better");
}

#[test]
fn a_site_that_is_truncated_after_an_upgrade_ends_no_request_for_another() {
    let folder = Folder::new();
    ["a.test", "b.test"].into_iter().for_each(|name| folder.put(name, &archive(name)));
    let server = folder.serve([]);
    let mut unfinished = server.connect();
    std::io::Write::write_all(&mut unfinished, b"GET / HTTP/1.0\r\nHost: a.test\r\n").unwrap();
    assert_eq!(ask(&server, "b.test", "/").text(), "b.test");
    server.signal(SIGUSR2).expect_log("upgraded");
    std::fs::write(folder.file("b.test.cdb"), "").unwrap();
    server.expect_log("changed in place");
    server.reload();
    std::io::Write::write_all(&mut unfinished, b"\r\n").unwrap();
    assert!(std::io::read_to_string(unfinished).unwrap().ends_with("a.test"));
}

#[test]
fn every_way_of_holding_an_archive_follows_the_folder() {
    let legacy = include_bytes!("../../../../shared/tests/fixtures/legacy/plain.cdb");
    let sandbox = if cfg!(target_os = "macos") { "--archive-preload" } else { "--sandbox" };
    for flag in ["--archive-inmem", "--index-all", sandbox] {
        let folder = Folder::new();
        folder.put("a.test", &archive("first"));
        let server = folder.serve([flag]);
        folder.put("a.test", &archive("second"));
        folder.put("go.test", legacy);
        await_page(&server, "a.test", "second");
        eventually("the Go archive is served", || ask(&server, "go.test", "/notes").body == "plain notes\n");
    }
}

#[test]
fn many_sites_need_few_descriptors() {
    let (folder, body) = (Folder::new(), noise(1, 40_000));
    let archive = packed([("index.html", &body[..])]);
    (0..150).for_each(|site| folder.put(&format!("{site}.test"), &archive));
    let server = folder.serve(["--limit-descriptors", "64"]);
    (150..300).for_each(|site| folder.put(&format!("{site}.test"), &archive));
    (150..300).for_each(|_| drop(server.expect_log("is serving release")));
    for protocol in server.protocols() {
        let mut client = server.client(protocol);
        for site in (0..300).step_by(7) {
            assert!(client.send(request("GET", "/", [("host", &*format!("{site}.test"))])).body == body);
        }
    }
}

#[test]
fn a_worker_whose_descriptors_are_all_taken_still_gets_a_new_site() {
    let folder = Folder::new();
    let server = Server::start(folder.command().args(["--limit-descriptors", "32", "--timeout-disable"]));
    let idle: Vec<_> = (0..40).map(|_| server.connect()).collect();
    idle.iter().for_each(|mut it| std::io::Write::write_all(&mut it, b"GET / HT").unwrap());
    let page = archive("new");
    (0..8).for_each(|site| folder.put(&format!("{site}.test"), &page));
    server.expect_log("is serving release");
    drop(idle);
    (0..8).for_each(|site| await_page(&server, &format!("{site}.test"), "new"));
}

#[test]
fn flags_that_cannot_work_are_refused() {
    let folder = Folder::new();
    finish(folder.command().arg("--hosts-disable")).fails(2, &["--sites", "--hosts-disable"]);
    finish(folder.command().arg("--dummy")).fails(2, &["--dummy"]);
    finish(folder.command().args(["--acme-state", "state"])).fails(2, &["needs --acme"]);
    finish(folder.command().arg("--check")).succeeds();
    fs::remove_dir(folder.file("")).unwrap();
    finish(folder.command().arg("--check")).fails(1, &["--sites", "No such file"]);
}

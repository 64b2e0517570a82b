//! `kawipiko serve`.

use std::fs;
use std::process::Command;

use crate::harness::*;

/// Serves the site's folder, with a temporary folder of its own.
fn serve(site: Site, flags: &[&str]) -> Server {
    fs::create_dir(site.path("tmp")).unwrap();
    let mut command = all_in_one();
    command.current_dir(site.sources()).env("TMPDIR", site.path("tmp"));
    Server::start(command.args(["serve", "--bind", "127.0.0.1:0"]).args(flags)).owning(site)
}

fn leftovers(site: &Site) -> usize {
    fs::read_dir(site.path("tmp")).unwrap().count()
}

#[test]
fn the_current_folder_is_served_for_browsers_to_revalidate() {
    let server = serve(Site::with([("index.html", "home")]), &["--processes", "2"]);
    let response = server.get("/");
    assert_eq!((response.text(), response.header("cache-control")), ("home", Some("no-cache")));
    let again = request("GET", "/", [("if-none-match", response.header("etag").unwrap())]);
    assert_eq!(server.client(Protocol::Http1).send(again).status, 304);
}

#[test]
fn live_adds_a_script_to_pages_that_learns_of_each_change() {
    let server = serve(Site::with([("index.html", "<p>home"), ("a.css", "a{}")]), &["--live"]);
    let state = || server.get("/.kawipiko-live.js").text().lines().next().unwrap().replace("// state ", "");
    let first = state();
    let page = format!("<p>home<script async src=\"/.kawipiko-live.js\" data-state=\"{first}\"></script>\n");
    assert_eq!((server.get("/").text(), server.get("/a.css").text()), (&page[..], "a{}"));
    server.site().write("a.css", "b{}");
    eventually("the script names another state", || state() != first);
}

#[test]
fn live_has_a_missing_page_reload_itself_too() {
    let server = serve(Site::with([("index.html", "home")]), &["--live"]);
    let response = server.get("/gone/");
    assert!(response.status == 404 && response.text().contains("/.kawipiko-live.js"), "{response:?}");
}

#[test]
fn the_flags_that_shape_a_site_are_taken() {
    let site = Site::with([("d/a10.txt", ""), ("d/a9.txt", ""), ("d/z/b.txt", ""), (".data/a", "shown")]);
    let server = serve(site, &["--folder-listing", "html", "--include", ".data"]);
    assert_eq!(server.get("/.data/a").text(), "shown");
    let listing = server.get("/d/");
    let places = ["z/", "a9.txt", "a10.txt"].map(|name| listing.text().find(&format!(">{name}<")).unwrap());
    assert!(places.is_sorted(), "{}", listing.text());
}

#[test]
fn the_temporary_archive_is_removed_however_the_server_ends() {
    for (signal, flags) in [(SIGINT, &[][..]), (SIGTERM, &["--watch"]), (SIGKILL, &["--watch"])] {
        let mut server = serve(Site::with([("index.html", "home")]), flags);
        assert_eq!(leftovers(server.site()), 1);
        server.signal(signal);
        assert_eq!(server.wait().success(), signal != SIGKILL);
        assert_eq!(leftovers(server.site()), 0, "{signal}");
    }
}

#[test]
fn a_folder_that_cannot_be_packed_exits_1_and_leaves_nothing() {
    let site = Site::with([("index.html", "home")]);
    fs::create_dir(site.path("tmp")).unwrap();
    let flags = ["serve", "--watch", "--bind", "127.0.0.1:0", &site.path("missing")];
    finish(all_in_one().env("TMPDIR", site.path("tmp")).args(flags)).fails(1, &["missing", "No such file"]);
    assert_eq!(leftovers(&site), 0);
}

#[test]
fn watch_serves_edits_and_new_folders_and_outlasts_a_failed_pack() {
    let server = serve(Site::with([("index.html", "first")]), &["--watch"]);
    server.site().write("index.html", "second");
    server.await_text("/", "second");
    server.site().write("new/deep/page.html", "page");
    server.await_text("/new/deep/page", "page");

    server.site().write("_redirects", "/a /b 999");
    server.expect_log("_redirects:1");
    assert_eq!(server.get("/").text(), "second");
    server.site().write("_redirects", "/a /index.html 200");
    server.await_text("/a", "second");
}

#[test]
fn the_death_of_the_packer_is_reported_and_the_last_site_stays_up() {
    let mut server = serve(Site::with([("index.html", "first")]), &["--watch"]);
    nix::sys::signal::kill(server.children("packer")[0], SIGKILL).unwrap();
    server.expect_log("the process that packs the site has ended");
    assert_eq!(server.get("/").text(), "first");
    server.signal(SIGTERM);
    assert!(server.wait().success());
    assert_eq!(leftovers(server.site()), 0);
}

#[test]
fn the_sample_site_has_no_broken_link() {
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/sample");
    let server = Server::start(all_in_one().args(["serve", sample, "--bind", "127.0.0.1:0"]));
    let home = server.get("/");
    let links: Vec<_> =
        home.text().split("href=\"").skip(1).filter_map(|rest| rest.split('"').next()).collect();
    assert!(links.len() > 5);
    for link in links {
        assert_eq!(server.get(link).status >= 400, link == "/no/such/page", "{link}");
    }
    assert!(!server.log().contains("warning"), "{}", server.log());
}

#[test]
fn a_site_that_holds_the_temporary_folder_does_not_pack_its_own_archive() {
    let site = Site::with([("index.html", "first")]);
    let flags = ["serve", "--watch", "--bind", "127.0.0.1:0", &site.sources()];
    let server = Server::start(all_in_one().env("TMPDIR", site.sources()).args(flags));
    site.write("index.html", "second");
    server.await_text("/", "second");
    assert!(server.log().lines().all(|line| !line.contains("packed ") || line.contains("packed 1 file")));
}

#[test]
fn the_servers_own_key_and_log_are_not_part_of_the_site() {
    let site = Site::with([("index.html", "first")]);
    site.write("key.pem", include_bytes!("../fixtures/keys/a.test.key"));
    site.write("chain.pem", include_bytes!("../fixtures/keys/a.test.crt"));
    let flags =
        "--watch --bind-tls 127.0.0.1:0 --tls-public chain.pem --tls-private key.pem --access-log visits";
    let server = serve(site, &flags.split(' ').collect::<Vec<_>>());
    server.site().write("index.html", "second");
    server.await_text("/", "second");
    assert_eq!(["/chain.pem", "/key.pem", "/visits"].map(|path| server.get(path).status), [200, 404, 404]);
}

#[test]
fn watch_follows_a_build_that_replaces_the_working_folder() {
    let server = serve(Site::with([("index.html", "first")]), &["--watch", "."]);
    for text in ["second", "third"] {
        fs::remove_dir_all(server.site().sources()).unwrap();
        server.site().write("index.html", text);
        server.await_text("/", text);
    }
}

#[test]
fn a_404_page_may_have_a_folder_and_a_name_may_hold_a_hash() {
    let files = [("404/index.html", "lost"), ("C#.html", "sharp"), ("#a.html#", ""), ("d/.a", "")];
    let server = serve(Site::with(files), &[]);
    let answers = ["/C%23", "/d/none", "/%23a.html%23"].map(|path| server.get(path));
    assert_eq!(
        answers.each_ref().map(|it| (it.status, it.text())),
        [(200, "sharp"), (404, "lost"), (404, "lost")]
    );
    assert!(server.log().contains("2 ignored (#a.html#, d/.a)"), "{}", server.log());

    let as_the_go_program = Site::with(files).serve([]);
    assert_eq!(as_the_go_program.get("/C%23").text(), "404 Not Found\n");
}

#[test]
fn a_site_is_followed_as_its_files_come_to_outnumber_the_descriptors() {
    let site = Site::with((0..90).map(|page| (format!("{page}.html"), "old")));
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -S -n 128 && exec "$@""#, "sh"]).arg(all_in_one().get_program());
    let server = Server::start(shell.args(["serve", "--watch", "--bind", "127.0.0.1:0", &site.sources()]));
    (90..150).for_each(|page| site.write(format!("{page}.html"), "added"));
    server.await_text("/149", "added");
    site.write("0.html", "new");
    server.await_text("/0", "new");
    assert!(!server.log().contains("error"), "{}", server.log());
}

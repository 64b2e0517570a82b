//! `kawipiko deploy` and its kin, to local folders. `scripts/interop` runs them over ssh.

mod faults;
mod keys;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::folder::{Folder, ask};
use crate::harness::*;

fn page(text: &str) -> Site {
    Site::with([("index.html", text)])
}

/// Without dates, a pack never waits for the next second.
fn deploy(site: &Site, name: &str, folder: &Folder) -> Command {
    let mut command = to(folder, &["deploy", &site.sources(), name, "--include-last-modified=false"]);
    command.env_remove("SOURCE_DATE_EPOCH");
    command
}

fn to(folder: &Folder, words: &[&str]) -> Command {
    let mut command = all_in_one();
    command.args(words).arg("--to").arg(folder.file(""));
    command
}

fn releases(folder: &Folder, name: &str) -> Vec<Value> {
    serde_json::from_str(&finish(&mut to(folder, &["releases", name, "--json"])).succeeds().stdout).unwrap()
}

fn numbers(folder: &Folder, name: &str) -> Vec<u64> {
    releases(folder, name).iter().map(|release| release["number"].as_u64().unwrap()).collect()
}

fn entries(folder: impl AsRef<Path>) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

#[track_caller]
fn ends(command: &mut Command, code: i32, words: &[&str]) -> Finished {
    let finished = finish(command);
    assert!(
        finished.code == Some(code) && words.iter().all(|it| finished.stderr.contains(it)),
        "{finished:?}"
    );
    finished
}

#[test]
fn a_command_ends_when_every_worker_answers_accordingly() {
    let sandbox = if cfg!(target_os = "macos") { "--archive-preload" } else { "--sandbox" };
    for flag in [sandbox, "--archive-inmem"] {
        let folder = Folder::new();
        let server = Server::start(folder.command().args(["--processes", "3", flag]));
        let all_say =
            |text: &str| (0..30).for_each(|_| assert!(ask(&server, "a.test", "/").text().starts_with(text)));
        for text in ["first", "second"] {
            let url = finish(&mut deploy(&page(text), "A.test", &folder)).succeeds().stdout;
            all_say(text);
            assert_eq!(url, format!("http://a.test:{}/\n", server.address(Protocol::Http1).port()));
        }
        ends(&mut to(&folder, &["rollback", "a.test"]), 0, &["release 3 is live"]);
        all_say("first");
        ends(&mut to(&folder, &["remove", "a.test"]), 0, &["no longer served"]);
        all_say("421");
        assert_eq!(
            [entries(folder.file("")), entries(folder.file(".kawipiko/sites"))].concat(),
            [".kawipiko"]
        );
    }
}

#[test]
fn without_a_server_the_work_is_done_and_the_code_is_3() {
    let folder = Folder::new();
    assert_eq!(ends(&mut deploy(&page("home"), "a.test", &folder), 3, &["no server uses"]).stdout, "");
    assert_eq!(ask(&folder.serve([]), "a.test", "/").text(), "home");
    ends(&mut to(&folder, &["remove", "a.test"]), 3, &["it is removed"]);
    assert!(!folder.file("a.test.cdb").exists());
}

#[test]
fn the_host_packs_the_very_bytes_that_pack_does() {
    let site = Site::with([
        ("a.html", "a"),
        ("a/b c/é.txt", "b"),
        ("a-b/x", ""),
        ("skip.map", "c"),
        (".git/x", "d"),
    ]);
    site.write("../netlify.toml", "[[redirects]]\nfrom = '/old'\nto = '/a'\n");
    fs::create_dir(site.path("sources/empty")).unwrap();
    for flags in
        [&["--folder-listing=html", "--exclude=*.map"][..], &["--platform=netlify", "--compress=gzip"]]
    {
        let (folder, epoch) = (Folder::new(), ("SOURCE_DATE_EPOCH", "1700000000"));
        let (_server, packed) = (folder.serve([]), folder.beside("packed.cdb"));
        finish(to(&folder, &["deploy", &site.sources(), "a.test"]).args(flags).envs([epoch])).succeeds();
        let caches = ["--sources-cache=false", "--compress-cache=false"];
        finish(all_in_one().args(["pack", &site.sources(), &packed]).args(flags).args(caches).envs([epoch]))
            .succeeds();
        assert!(fs::read(folder.file("a.test.cdb")).unwrap() == fs::read(packed).unwrap(), "{flags:?}");
    }
}

#[test]
fn ten_releases_are_kept_and_only_their_sources() {
    let (folder, site) = (Folder::new(), Site::with([("same.bin", noise(1, 9_000))]));
    let server = folder.serve([]);
    for release in 1..=12 {
        site.write("index.html", release.to_string());
        let sent = if release == 1 { "sending 2 of 2" } else { "sending 1 of 2" };
        ends(
            deploy(&site, "a.test", &folder).args(["--message", &format!("\x1b[1m{release}\nmore")]),
            0,
            &[sent],
        );
    }
    ends(&mut deploy(&site, "a.test", &folder), 0, &["sending 0 of 2", "release 12 is live already"]);
    assert_eq!(numbers(&folder, "a.test"), [12, 11, 10, 9, 8, 7, 6, 5, 4, 3]);
    assert_eq!(entries(folder.file(".kawipiko/sites/a.test/sources")).len(), 1 + 2 * 10);

    let live: Value = serde_json::from_slice(&ask(&server, "a.test", "/__/kawipiko/release").body).unwrap();
    let listed = releases(&folder, "a.test");
    assert!(listed[0]["digest"] == live["digest"] && listed[0]["live"] == true && listed[1]["live"] == false);
    let table = finish(&mut to(&folder, &["releases"])).succeeds().stdout;
    assert!(
        table.lines().count() == 2 && table.contains("a.test  12 ") && table.ends_with(" [1m12\n"),
        "{table}"
    );

    ends(&mut to(&folder, &["rollback", "a.test", "2"]), 1, &["has no release 2"]);
    for (named, text) in [("3", "3"), (&listed[4]["digest"].as_str().unwrap()[..12], "8")] {
        finish(&mut to(&folder, &["rollback", "a.test", named])).succeeds();
        assert_eq!(ask(&server, "a.test", "/").text(), text);
    }
}

#[test]
fn a_rollback_has_the_old_flags_and_keeps_the_files_of_the_release_that_it_undoes() {
    let folder = Folder::new();
    let server = folder.serve([]);
    let [old, new] = ["assets/app-Bx7K3j9a.js", "assets/app-D4q2Zk8w.js"];
    finish(deploy(&Site::with([(old, "old")]), "a.test", &folder).arg("--folder-listing=json")).succeeds();
    finish(&mut deploy(&Site::with([(new, "new")]), "a.test", &folder)).succeeds();
    finish(&mut to(&folder, &["rollback", "a.test"])).succeeds();
    assert_eq!(
        [old, new, "assets/"].map(|path| ask(&server, "a.test", &format!("/{path}")).status),
        [200; 3]
    );
}

#[test]
fn a_preview_shares_the_sources_hides_from_search_engines_and_keeps_nothing() {
    let folder = Folder::new();
    let server = folder.serve([]);
    let asset = "app-Bx7K3j9a.js";
    let site = Site::with([("index.html", "home"), (asset, "old"), ("_headers", "/\n X-Robots-Tag: all")]);
    finish(&mut deploy(&site, "a.test", &folder)).succeeds();
    ends(deploy(&site, "pr-1.preview.a.test", &folder).arg("--preview"), 0, &["sending 0 of 3"]);
    fs::remove_file(Path::new(&site.sources()).join(asset)).unwrap();
    finish(deploy(&site, "pr-1.preview.a.test", &folder).arg("--preview")).succeeds();

    assert_eq!(ask(&server, "pr-1.preview.a.test", "/").header("x-robots-tag"), Some("noindex"));
    assert_eq!(ask(&server, "pr-1.preview.a.test", &format!("/{asset}")).status, 404);
    assert_eq!(ask(&server, "a.test", "/").header("x-robots-tag"), Some("all"));
    assert_eq!(numbers(&folder, "pr-1.preview.a.test"), [2]);
    ends(&mut to(&folder, &["rollback", "pr-1.preview.a.test"]), 1, &["no earlier release"]);
}

#[test]
fn a_link_out_of_the_folder_is_published_only_if_asked_for() {
    let (folder, site) = (Folder::new(), page("home"));
    let server = folder.serve([]);
    site.write("../outside/secret.txt", "secret");
    for (name, target) in
        [("in.html", "index.html"), ("file.txt", "../outside/secret.txt"), ("all", "../outside")]
    {
        symlink(target, Path::new(&site.sources()).join(name)).unwrap();
    }
    let statuses =
        || ["/in.html", "/file.txt", "/all/secret.txt"].map(|path| ask(&server, "a.test", path).status);
    ends(deploy(&site, "a.test", &folder).arg("--strict"), 1, &["--follow-links"]);
    ends(&mut deploy(&site, "a.test", &folder), 0, &["file.txt: skipped", "--follow-links"]);
    assert_eq!(statuses(), [200, 404, 404]);
    finish(deploy(&site, "a.test", &folder).arg("--follow-links")).succeeds();
    assert_eq!(statuses(), [200; 3]);
}

#[test]
fn several_targets_get_the_same_bytes_and_one_that_missed_a_deploy_catches_up() {
    let (folders, site) = ([Folder::new(), Folder::new()], page("first"));
    let _servers = folders.each_ref().map(|folder| folder.serve([]));
    let to_first = || to(&folders[0], &["deploy", &site.sources(), "a.test"]);
    let agree = || {
        finish(to_first().arg(folders[1].file(""))).succeeds();
        let [a, b] = folders.each_ref().map(|folder| fs::read(folder.file("a.test.cdb")).unwrap());
        assert!(a == b);
    };
    agree();
    site.write("index.html", "second");
    finish(to_first().env("SOURCE_DATE_EPOCH", "4000000000")).succeeds();
    agree();
}

#[test]
fn the_state_of_version_1_still_rolls_back() {
    let folder = Folder::new();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/deploy-1");
    fs::create_dir_all(folder.file(".kawipiko/sites")).unwrap();
    finish(Command::new("cp").args(["-R", fixture]).arg(folder.file(".kawipiko/sites/a.test"))).succeeds();
    let server = folder.serve([]);
    assert_eq!(releases(&folder, "a.test")[1]["message"], "the first");
    ends(&mut to(&folder, &["rollback", "a.test", "1"]), 0, &["release 3 is live"]);
    assert_eq!(ask(&server, "a.test", "/docs/").text(), "first\n");
    assert_eq!(ask(&server, "a.test", "/old").header("location"), Some("/docs/"));
}

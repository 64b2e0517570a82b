//! `kawipiko inspect`, on archives of both schemas.

use std::fs;

use serde_json::{Value, json};

use crate::harness::*;

const LEGACY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/tests/fixtures/legacy");

#[track_caller]
fn inspect(words: &[&str]) -> String {
    finish(all_in_one().arg("inspect").args(words)).succeeds().stdout
}

#[track_caller]
fn inspect_json(words: &[&str]) -> Value {
    serde_json::from_str(&inspect(&[words, &["--json"]].concat())).unwrap()
}

fn site() -> Site {
    let files = [
        ("a b.css", "a{}".repeat(500)),
        ("same.js", "same".into()),
        ("_redirects", "/old/* /new/:splat".into()),
    ];
    Site::with(files).packed_with(["--compress", "brotli", "--exclude-identity"])
}

#[test]
fn the_summary_and_the_list_come_as_text_and_as_json() {
    let site = site();
    let archive = site.pack();
    let summary = inspect(&[&archive]);
    assert!(summary.contains("kawipiko-2026a") && summary.contains("identity bodies  1 (4 B)"), "{summary}");
    assert_eq!(inspect_json(&[&archive])["paths"], json!({ "file": 2, "pattern": 1 }));

    let list = inspect(&["--list", &archive]);
    assert!(list.starts_with("/a%20b.css\tfile\t200\ttext/css; charset=utf-8\tbr="), "{list}");
    assert!(list.ends_with("\tidentity=4\n/old/*\tpattern\t301\t->\t/new/$1\n"), "{list}");
    assert_eq!(inspect_json(&["--list", &archive])[1]["bodies"][0]["size"], 4);
}

#[test]
fn cat_expands_a_body_and_says_why_there_is_none() {
    let site = site();
    let archive = site.pack();
    for path in ["/a b.css", "/a%20b.css", "a b.css"] {
        assert_eq!(inspect(&[&archive, "--cat", path]), "a{}".repeat(500));
    }
    let cat = |path| finish(all_in_one().args(["inspect", &archive, "--cat", path]));
    cat("/none").fails(1, &["/none: no such path"]);
    cat("/old/*").fails(1, &["leads to /new/$1"]);
}

#[test]
fn verify_finds_a_changed_body_or_header() {
    let site = site();
    let archive = site.pack();
    assert!(inspect(&["--verify", &archive]).contains("every digest is right"));
    let sound = fs::read(&archive).unwrap();
    for text in [&b"text/css"[..], b"same"] {
        let mut damaged = sound.clone();
        damaged[sound.windows(text.len()).position(|window| window == text).unwrap()] ^= 1;
        fs::write(&archive, damaged).unwrap();
        let outcome = finish(all_in_one().args(["inspect", "--verify", &archive]));
        assert!(outcome.code == Some(1) && outcome.stderr.contains("do not have this digest"), "{outcome:?}");
    }
}

#[test]
fn diff_names_what_was_added_removed_and_changed() {
    let site = site();
    let old = site.path("old.cdb");
    fs::rename(site.pack(), &old).unwrap();
    assert_eq!(inspect(&[&old, "--diff", &site.pack()]), "");

    fs::remove_file(format!("{}/same.js", site.sources())).unwrap();
    site.write("a b.css", "b{}".repeat(500));
    site.write("_redirects", "/old/* /newer/:splat 302\n/more /x");
    site.write("_headers", "/*.css\n  A: b");
    let expected = "~ /a%20b.css (content, headers)\n+ /more\n~ /old/* (status, target)\n- /same.js\n~ * (header rules)\n";
    assert_eq!(inspect(&[&old, "--diff", &site.pack()]), expected);
    assert_eq!(inspect_json(&[&old, "--diff", &site.archive()])["removed"], json!(["/same.js"]));
}

#[test]
fn the_go_programs_archives_are_read_and_compared_with_ours() {
    let page = fs::read_to_string(format!("{LEGACY}/site/index.html")).unwrap();
    for name in ["plain.cdb", "gzip-etag.cdb", "brotli-listing.cdb"] {
        let archive = format!("{LEGACY}/{name}");
        assert_eq!(inspect_json(&[&archive])["schema"], "kawipiko-2022a");
        assert_eq!(inspect(&[&archive, "--cat", "/"]), page);
        assert_eq!(inspect_json(&[&archive, "--verify"]), json!({ "digests": false, "faults": [] }));
    }
    let ours = Site::with([("", ""); 0]).packed_with(["--sources", &format!("{LEGACY}/site")]);
    let diff = inspect(&[&format!("{LEGACY}/gzip-etag.cdb"), "--diff", &ours.pack()]);
    assert!(diff.contains("~ /style.css (encodings, headers)\n"), "{diff}");
    assert!(diff.lines().all(|line| line.starts_with('~') && !line.contains("content")), "{diff}");
}

#[test]
fn a_wrong_call_or_a_wrong_file_gets_one_line() {
    let run = |words: &[&str]| finish(all_in_one().arg("inspect").args(words));
    run(&[]).fails(2, &["name an archive"]);
    run(&["--list", "--verify", "x"]).fails(2, &["only one of"]);
    run(&[&format!("{LEGACY}/site/about.html")]).fails(1, &["about.html: not a kawipiko archive"]);
}

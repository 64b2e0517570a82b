//! What the archiver says about `_redirects` and `_headers`.

use std::fmt::Write;

use shared::archive::{Rule, Tier};

use crate::harness::{Project, assert_logged};

#[test]
fn every_wrong_line_of_every_file_is_reported_in_one_run() {
    let project = Project::with([
        (
            "_redirects",
            "/fine /b\n/api/* https://api.test/:splat 200\n\n/a /b 302 Role=admin\n/c /none.html 404",
        ),
        ("blog/_redirects", "/a /b"),
        ("_headers", "  A: early\n/a?b\n  A: fine\n/:id\n  Content-Length: 5\n  A: :id"),
    ]);
    let log = project.fail("", 1);
    let expected = [
        "site/_redirects:2: status 200 cannot point to another site; use 302 to redirect there",
        "site/_redirects:4: the condition Role=admin",
        "site/_redirects:5: the site has no file at /none.html",
        "site/_headers:1: a header must follow a pattern",
        "site/_headers:2: a rule cannot depend on the query",
        "site/_headers:5: Content-Length cannot be changed",
        "site/_headers:6: placeholders are not filled in",
        "site/blog/_redirects:1: below the top folder",
        "nothing was packed, because of 8 wrong lines",
    ];
    assert_logged(&log, &expected);
    assert_eq!((log.lines().count(), project.names()), (expected.len(), vec!["site".into()]));
}

#[test]
fn a_rule_that_can_never_apply_gets_a_warning() {
    let rules = "/a /x\n/b /x\n/b /y\n/c/:one /x\n/c/:two /y\n/d/e /x\n/d/* /x 301!\n/f /f\n/c/* /x\n/a/ /x";
    let log =
        Project::with([("_redirects", rules), ("a.html", ""), ("_headers", "/a\n/b\n A: b")]).pack("").log;
    let expected = [
        "_redirects:1: this rule never applies, since site/a.html wins",
        "_redirects:3: this rule never applies, since the one at site/_redirects:2 wins",
        "_redirects:5: this rule never applies, since the one at site/_redirects:4 wins",
        "_redirects:6: this rule never applies, since the one at site/_redirects:7 wins",
        "_redirects:8: this rule is left out, since it redirects to its own source",
        "_headers:1: no header follows this pattern",
    ];
    assert_logged(&log, &expected);
    assert_eq!(log.matches("warning").count(), expected.len());
}

#[test]
fn the_cache_control_lines_of_one_block_are_joined_and_replace_those_of_another() {
    let headers =
        "/*\n Cache-Control: no-cache\n/a\n Cache-Control: max-age=600\n A: b\n cache-control: immutable";
    let packed = Project::with([("_headers", headers), ("a", "")]).pack("");
    assert_eq!(packed.header("/a", "Cache-Control").unwrap(), "max-age=600, immutable");
    assert_eq!(packed.log.matches("warning").count(), 0);
}

#[test]
fn files_saved_in_other_encodings_and_line_ends_give_the_same_archive() {
    let clean =
        [("_redirects", "/café /b 302\n/old/* /new/:splat\n"), ("_headers", "/*\n  X-Name: é\n  ! ETag\n")];
    let expected = Project::with(clean).pack("").bytes;
    let saves: [fn(&str) -> Vec<u8>; 6] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| text.replace('\n', "\r").into(),
        |text| text.replace(' ', "\t").replace('\n', " # why\n\n").trim_end().into(),
        |text| [b"# caf\xe9\n", text.as_bytes()].concat(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for (number, save) in saves.into_iter().enumerate() {
        assert!(
            Project::with(clean.map(|(name, text)| (name, save(text)))).pack("").bytes == expected,
            "{number}"
        );
    }
}

#[test]
fn a_line_may_hold_8_kib_and_no_more() {
    let line = |length: usize| format!("/a /{}\r\n", "b".repeat(length - 4));
    assert_logged(&Project::with([("_redirects", line(8192))]).pack("").log, &["1 rule"]);
    assert_logged(
        &Project::with([("_redirects", line(8193))]).fail("", 1),
        &["_redirects:1: the line is longer"],
    );
}

#[test]
fn a_rules_file_may_hold_64_mib_and_no_more() {
    let mut text = format!("#{}\n", "-".repeat(8190)).repeat(8192);
    assert_eq!(text.len(), 64 << 20);
    let project = Project::with([("_headers", &text)]);
    project.pack("");
    text.push('\n');
    project.write("_headers", text);
    assert_logged(&project.fail("", 1), &["site/_headers: a rules file may hold 64 MiB at most"]);
}

/// Comparing each rule with each other one would take hours.
#[test]
fn a_hundred_thousand_rules_are_ordered() {
    let mut rules = String::from("/* /all\n");
    for number in 0..25_000 {
        writeln!(rules, "/a{number} /x\n/b{number}/* /x\n/b{number}/:id /y\n/c{number}/* /x 301!").unwrap();
    }
    let packed = Project::with([("_redirects", rules)]).pack("");
    let winner = |path: &str| Rule::decode(packed.archive.rules(Tier::Pattern).first(path.as_bytes())?.value);
    let sources = ["/b777/x", "/b777/x/y", "/b"].map(|path| winner(path).unwrap().source);
    assert_eq!(sources, [&b"/b777/:id"[..], b"/b777/*", b"/*"]);
}

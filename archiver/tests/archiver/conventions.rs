//! Which files are packed, and which paths they answer.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;

use nix::sys::stat::Mode;

use crate::harness::{Project, assert_logged, expect_exit};

#[test]
fn litter_is_ignored_and_counted_unless_a_glob_says_otherwise() {
    let project =
        Project::of(&[".git/config", ".well-known/k", "a.log", "a.js", "a.js.map", "drafts/b", "c~"]);
    let packed = project.pack("");
    assert_eq!(packed.files(), "/.well-known/k /a.js /a.js.map /drafts/b");
    assert_logged(&packed.log, &["packed 4 files", "4 paths", "3 ignored"]);
    assert_eq!(packed.log.lines().count(), 1);

    let packed = project.pack("--include *.log --exclude *.map --exclude /drafts/ --debug");
    assert_eq!(packed.files(), "/.well-known/k /a.js /a.log");
    assert_logged(
        &packed.log,
        &["site/drafts: ignored", "site/a.js: text/javascript; charset=utf-8, identity 4"],
    );
}

#[test]
fn links_are_followed_and_what_cannot_be_packed_is_skipped() {
    let project = Project::of(&["d/a", "../outside/b"]);
    for (target, link) in
        [("../outside", "out"), ("d/a", "same"), ("..", "d/top"), ("..", "up"), ("me", "me"), ("no", "gone")]
    {
        symlink(target, project.path("site").join(link)).unwrap();
    }
    nix::unistd::mkfifo(&project.path("site/fifo"), Mode::S_IRWXU).unwrap();
    UnixListener::bind(project.path("site/socket")).unwrap();
    let packed = project.pack("");
    assert_eq!(packed.files(), "/d/a /out/b /same");
    assert_logged(&packed.log, &["d/top: skipped, as it is a link that makes a loop", "site/up: skipped"]);
    assert_logged(&packed.log, &["gone: skipped, as it is a dangling link", "1 duplicate", "6 skipped"]);
}

#[test]
fn the_archive_and_the_caches_are_never_packed() {
    let project = Project::of(&["a"]);
    let flags =
        "--archive site/in.cdb --compress gz --sources-cache site/one --compress-cache site/two --include .*";
    for _ in 0..2 {
        assert_logged(&expect_exit(project.command(flags).output().unwrap(), 0), &["packed 1 file "]);
    }
}

#[test]
fn clashes_of_index_and_stripped_names_follow_the_order_of_preference() {
    let names = [
        "a.txt",
        "a.html",
        "a/index.txt",
        "a/index.htm",
        "b",
        "b.html",
        "c/index.html",
        "c/_index.xml",
        "d.xht",
    ];
    let project = Project::of(&names);
    let packed = project.pack("");
    let answers = ["/a", "/a/", "/b", "/c/", "/d"].map(|path| packed.text(path));
    assert_eq!(answers, ["a.html", "a/index.htm", "b", "c/_index.xml", "d.xht"]);

    let mut own_paths = names.map(|name| format!("/{name}"));
    own_paths.sort();
    assert_eq!(project.pack("--exclude-index --exclude-strip").files(), own_paths.join(" "));
}

#[test]
fn underscore_fallbacks_and_rules_files_have_no_path() {
    let project =
        Project::of(&["_404.html", "200.html", "404.png", "404.3f9a.js", "x/_wildcard.tar.gz", "_app.js"]);
    project.write("_redirects.txt", "");
    project.write("x/_headers", "");
    let packed = project.pack("");
    assert_eq!(packed.files(), "/200 /200.html /404.3f9a.js /404.png /_app.js");
    assert_logged(
        &packed.log,
        &["_404.html: not used as a fallback, since 200.html", "x/_headers: has no effect"],
    );
}

#[test]
fn a_decomposed_name_also_answers_composed_unless_a_real_file_does() {
    let packed = Project::of(&["e\u{301}/index.html", "o\u{308}.html", "u\u{308}", "\u{fc}"]).pack("");
    assert_eq!(packed.text("/\u{e9}/"), "e\u{301}/index.html");
    assert_eq!(packed.text("/\u{f6}"), "o\u{308}.html");
    assert_eq!([packed.text("/\u{fc}"), packed.text("/u\u{308}")], ["\u{fc}", "u\u{308}"]);
}

#[test]
fn any_name_can_be_stored_and_an_independent_reader_finds_it() {
    let name = b"\xff new\nline %41*?.bin";
    let project = Project::with([(OsStr::from_bytes(name), "odd")]);
    assert_eq!(project.pack("").text([b"/", &name[..]].concat()), "odd");
    let get = |key: &[u8]| cdb::CDB::open(project.path("site.cdb")).unwrap().get(key).map(Result::unwrap);
    assert_eq!(get(b"schema").unwrap(), b"kawipiko-2026a");
    assert_eq!(get(b"paths").unwrap(), b"/%FF%20new%0Aline%20%2541*%3F.bin\n");
    project.pack("--exclude-paths-index");
    assert_eq!(get(b"paths"), None);
}

#[test]
fn equal_files_share_a_body_but_not_a_type() {
    let packed = Project::with([("a.css", "same"), ("b.js", "same")]).pack("");
    assert_eq!(packed.bodies("/a.css")[0].1.as_ptr(), packed.bodies("/b.js")[0].1.as_ptr());
    assert_eq!(packed.header("/a.css", "Content-Type").unwrap(), "text/css; charset=utf-8");
    assert_eq!(packed.header("/b.js", "Content-Type").unwrap(), "text/javascript; charset=utf-8");
}

#[test]
fn a_listing_names_what_is_served() {
    let project =
        Project::with([("q\"", "12"), ("empty", ""), ("_404.html", ""), (".git", ""), ("p/index.txt", "i")]);
    std::fs::create_dir(project.path("site/bare")).unwrap();
    let packed = project.pack("--include-folder-listing");
    let entries =
        r#"{"name":"bare","type":"folder"},{"name":"empty","type":"file"},{"name":"p","type":"folder"}"#;
    assert_eq!(
        packed.text("/"),
        format!(r#"{{"entries":[{entries},{{"name":"q\"","type":"file","size":2}}]}}"#)
    );
    assert_eq!([packed.text("/bare/"), packed.text("/p/")], ["{}", "i"]);
    assert_eq!(
        project.pack("--include-folder-listing --exclude-index").text("/p/"),
        r#"{"entries":[{"name":"index.txt","type":"file","size":1}],"indices":["index.txt"]}"#
    );
}

#[test]
fn folders_may_be_256_deep_and_no_deeper() {
    let project = Project::with([("d/".repeat(256) + "a", "deep")]);
    assert_eq!(project.pack("").text("/d".repeat(256) + "/a"), "deep");
    project.write("d/".repeat(257) + "a", "");
    assert_logged(&project.fail("", 1), &["d/d: more than 256 folders deep"]);
}

#[test]
fn a_site_with_nothing_to_pack_gets_a_warning() {
    let log = Project::of(&[".gitkeep"]).pack("").log;
    assert_logged(&log, &["warning: site: holds no file to pack"]);
}

#[test]
fn an_html_listing_shows_every_name_as_text() {
    let project =
        Project::of(&["<b>/\"><img src=x> & 100%?", "<b>/javascript:alert(1)", "<b>/d/a", "<b>/_404.html"]);
    let packed = project.pack("--folder-listing html");
    assert_eq!(packed.header("/<b>/", "Content-Type").unwrap(), "text/html; charset=utf-8");
    let page = packed.text("/<b>/");
    let rows: Vec<_> = page
        .lines()
        .filter_map(|line| Some(line.strip_prefix("<tr><td")?.split_once("><a href=")?.1))
        .collect();
    let expected = [
        r#""./../">../</a>"#,
        r#""./d/">d/</a>"#,
        r#""./%22%3E%3Cimg%20src=x%3E%20&amp;%20100%25%3F">&quot;&gt;&lt;img src=x&gt; &amp; 100%?</a><td align="right">25 B"#,
        r#""./javascript:alert(1)">javascript:alert(1)</a><td align="right">23 B"#,
    ];
    assert_eq!(rows, expected);
    assert!(page.contains("<h1>Index of /&lt;b&gt;/</h1>") && !packed.text("/").contains(".."));
    assert!(project.pack("--folder-listing json").bytes == project.pack("--include-folder-listing").bytes);
    assert_logged(&project.fail("--folder-listing xml", 2), &["expected json or html"]);
}

#[test]
fn an_html_listing_is_in_natural_order_and_has_no_style_that_its_policy_forbids() {
    let project = Project::of(&["v1.10", "v1.9", "V1.09b", "a", "B", "z/a", "strict/a"]);
    project.write("_headers", "/strict/*\n  Content-Security-Policy: default-src 'self'");
    let packed = project.pack("--folder-listing html");
    let page = packed.text("/");
    let names: Vec<_> = page.split("href=\"./").skip(1).filter_map(|it| it.split('"').next()).collect();
    assert_eq!(names, ["strict/", "z/", "a", "B", "v1.9", "V1.09b", "v1.10"]);
    assert!(page.contains("<style>") && !packed.text("/strict/").contains("<style>"));
}

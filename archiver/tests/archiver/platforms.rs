//! What the archiver says about a site that was written for another host.

use std::fmt::Write;

use shared::archive::{Rule, Tier};

use crate::harness::{Project, assert_logged};

const PLATFORMS: [&str; 2] = ["--platform netlify", "--platform cloudflare"];

#[track_caller]
fn assert_warnings(log: &str, expected: &[&str]) {
    assert_logged(log, expected);
    assert_eq!(log.matches("warning").count(), expected.len(), "{log}");
}

#[test]
fn each_line_that_netlify_ignores_or_that_we_cannot_follow_gets_a_warning() {
    let redirects = "/api/* https://api.test/:splat 200\n/ /nz 302 Country=nz\n/s id=:id /b/:id\n/a\n/*.js /b\n\
                     /f /.netlify/functions/f 200\n/x/* /y\n/x/z /y\n/m /none 200\nhttp://a.test/* https://a.test/:splat";
    let headers =
        "A: early\n/*\n  Content-Length: 5\n  ! A\nhttps://a.test/*\n  X-Robots-Tag: noindex\n/alone";
    let config = "[[redirects]]\nfrom = '/q'\nto = '/r'\nforse = true\n\n[[redirects]]\nto = '/r'\n\n\
                  [[headers]]\nfor = '/*'\n[headers.values]\nA = 1\nB = \"a\\u0000\"\n[[edge_functions]]";
    let files = [
        ("_redirects", redirects),
        ("_headers", headers),
        ("netlify.toml", config),
        ("d/_redirects", ""),
        ("a", ""),
    ];
    let packed = Project::with(files).pack("--platform netlify");
    assert_warnings(
        &packed.log,
        &[
            "site/_redirects:1: skipped: there is no proxy here",
            "site/_redirects:2: skipped: it depends on 'Country'",
            "site/_redirects:3: skipped: it depends on 'id'",
            "site/_redirects:4: ignored, as on Netlify: expected SOURCE TARGET",
            "site/_redirects:5: ignored, as on Netlify: a * is a whole segment",
            "site/_redirects:6: skipped: there are no functions",
            "site/_redirects:8: ignored, as on Netlify: the rule at site/_redirects:7 comes first",
            "site/_redirects:9: the site has no file at /none",
            "site/_redirects:10: skipped: a rule cannot depend on the scheme",
            "site/_headers:1: ignored, as on Netlify: no pattern",
            "site/_headers:3: skipped: Content-Length cannot be changed",
            "site/_headers:4: ignored, as on Netlify: expected 'Name: value'",
            "site/_headers:5: skipped: headers cannot depend on the host",
            "site/_headers:7: ignored, as on Netlify: no header follows",
            "site/netlify.toml:4: 'forse' has no effect",
            "site/netlify.toml:6: ignored, as on Netlify: the rule has no 'from'",
            "site/netlify.toml:12: skipped: the value of A must be a string",
            "site/netlify.toml:13: skipped: the line holds the invisible character U+0000",
            "site/netlify.toml:14: skipped: edge functions",
            "site/d/_redirects: ignored, as on Netlify",
        ],
    );
    assert_eq!((packed.files().as_str(), packed.header("/a", "X-Robots-Tag")), ("/a", None));
}

#[test]
fn each_line_that_cloudflare_ignores_or_that_we_cannot_follow_gets_a_warning() {
    let redirects =
        "/* /index.html 200\n/a /b 301!\nhttps://a.test/* /b\n/:p.html /:p\n/a http://b.test\n/*/* /b";
    let headers = "/*\n  A: b\nhttps://:p.pages.dev/*\n  A: c\n/*\n  A: d";
    assert_warnings(
        &Project::with([("_redirects", redirects), ("_headers", headers)]).pack("--platform cloudflare").log,
        &[
            "_redirects:1: ignored, as on Cloudflare Pages: it could loop",
            "_redirects:2: ignored, as on Cloudflare Pages: '301!' is none of the statuses",
            "_redirects:3: ignored, as on Cloudflare Pages: a source cannot name a host",
            "_redirects:4: skipped: :p must reach to the end of its segment",
            "_redirects:5: ignored, as on Cloudflare Pages: a target starts with",
            "_redirects:6: ignored, as on Cloudflare Pages: a pattern may have one *",
            "_headers:1: ignored, as on Cloudflare Pages: the block at site/_headers:5 replaces it",
            "_headers:3: skipped: headers cannot depend on the host",
        ],
    );
}

#[test]
fn protected_content_is_never_packed() {
    for (name, text, place) in [
        ("_redirects", "\n/admin/* 200! Role=admin", "_redirects:2: Role="),
        ("_redirects", "/admin/* https://a.test 200 Country=nz role=a,b", "_redirects:1: Role="),
        ("_headers", "https://a.test/*\n  basic-auth: a:b", "_headers:2: Basic-Auth"),
        ("d/_headers.txt", "Basic-Auth: a:b", "_headers.txt:1: Basic-Auth"),
        ("netlify.toml", "[[redirects]]\nfrom = '/a'\nconditions = {Role = ['a']}", "netlify.toml:3: Role"),
        (
            "netlify.toml",
            "[[context.production.headers]]\nvalues.Basic-Auth = 'a:b'",
            "netlify.toml:2: Basic-Auth",
        ),
    ] {
        let project = Project::with([(name, text), ("admin/index.html", "secret")]);
        for flags in &PLATFORMS[..if name == "netlify.toml" { 1 } else { 2 }] {
            let log = project.fail(flags, 1);
            assert_logged(&log, &[&format!("{place} protects content"), "nothing was packed"]);
            assert!(!log.contains("a:b") && project.names() == ["site"], "{log}");
        }
    }
}

#[test]
fn server_code_is_not_published() {
    let project = Project::of(&[
        "_worker.js/index.js",
        "_routes.json",
        "wrangler.toml",
        "functions/a.js",
        "d/_worker.js",
    ]);
    let packed = project.pack("--platform cloudflare --folder-listing json");
    let withheld = ["_worker.js", "_routes.json", "wrangler.toml", "functions"]
        .map(|it| format!("site/{it}: not published"));
    assert_warnings(&packed.log, &withheld.each_ref().map(String::as_str));
    assert_eq!(packed.files(), "/d/_worker.js");
    assert_eq!(packed.text("/"), r#"{"entries":[{"name":"d","type":"folder"}]}"#);
    assert_eq!(project.pack("--platform netlify").files(), "/d/_worker.js /functions/a.js");
}

#[test]
fn broken_toml_names_its_file_line_and_cause() {
    let project =
        Project::with([("../netlify.toml", "[[redirects]]\nfrom = '/a'\nfrom = '/b'\n"), ("a", "")]);
    assert_logged(&project.fail("--platform netlify", 1), &["netlify.toml:3: not valid TOML: duplicate key"]);
    assert_logged(&project.fail("--platform-config none.toml", 1), &["none.toml: No such file"]);
    assert_warnings(&project.pack("--platform cloudflare").log, &[]);
}

#[test]
fn toml_saved_in_other_encodings_and_line_ends_gives_the_same_archive() {
    let clean =
        "[[redirects]]\nfrom = \"/café\"\nto = \"/b\"\n[[headers]]\nfor = \"/*\"\nvalues.A = '''a,\nb'''\n";
    let pack = |bytes: Vec<u8>| {
        Project::with([("netlify.toml", bytes), ("a", vec![])]).pack("--platform netlify --strict")
    };
    let expected = pack(clean.into());
    assert_eq!(expected.header("/a", "A").unwrap(), "a, b");
    for saved in [
        format!("\u{feff}{}", clean.replace('\n', "\r\n")).into(),
        clean.replace('\n', "\r").into(),
        format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        assert!(pack(saved).bytes == expected.bytes);
    }
}

#[test]
fn without_the_flag_the_messages_name_it() {
    let project = Project::with([("../netlify.toml", "[build]"), ("a", "")]);
    assert_warnings(&project.pack("").log, &[]);
    project.write("../netlify.toml", "[[headers]]");
    assert_warnings(&project.pack("").log, &["netlify.toml: its rules apply only with --platform netlify"]);
    project.write("_redirects", "/a /b 302 Country=nz");
    assert_logged(&project.fail("", 1), &["1 wrong line; see kawipiko-site(5), or give --platform netlify"]);
}

#[test]
fn strict_fails_on_any_warning_and_keeps_the_old_archive() {
    let project = Project::of(&["a.js"]);
    let old = project.pack("--strict").bytes;
    assert_logged(&project.fail("--strict --compress-level 1", 1), &["because of 1 warning and --strict"]);
    project.write("a.js.gz", "stale");
    project.fail("--strict --include-precompressed", 1);
    project.write("_redirects", "/a");
    project.fail("--strict --platform netlify", 1);
    assert!(std::fs::read(project.path("site.cdb")).unwrap() == old);
}

#[test]
fn flags_that_contradict_a_platform_are_refused() {
    let project = Project::of(&["a"]);
    for (flags, cause) in [
        ("--platform vercel", "expected netlify or cloudflare"),
        ("--platform cloudflare --platform-config a", "does not read"),
        ("--platform netlify --exclude-strip", "--exclude-strip does not go with --platform"),
    ] {
        assert_logged(&project.fail(flags, 2), &[cause]);
    }
    assert_eq!(project.pack("--platform netlify --exclude-cache").header("/a", "Cache-Control"), None);
}

#[test]
fn any_rules_files_pack_on_either_platform() {
    let parts = "/|/|/a| /| |*|:a|:splat|:|%|%2F|?|#|é|//|https://|a.test| 200| 301!| 404|=|\n/|\n|\n A: |\n ! |,|\0|..";
    let (parts, mut random) = (parts.split('|').collect::<Vec<_>>(), fastrand::Rng::with_seed(12));
    let mut text = || (0..40_000).map(|_| parts[random.usize(..parts.len())]).collect::<String>();
    let project = Project::with([("_redirects", text()), ("_headers", text()), ("a.html", String::new())]);
    for flags in PLATFORMS {
        let packed = project.pack(flags);
        assert!(packed.archive.rules(Tier::Headers).values().count() > 10);
        assert!(!packed.header("/a", "A").unwrap_or_default().contains(char::is_control));
    }
}

/// Comparing each rule with each other one would take hours.
#[test]
fn a_hundred_thousand_rules_keep_their_order() {
    let mut rules = String::new();
    for number in 0..50_000 {
        writeln!(rules, "/b{number}/:id /x\n/b{number}/* /y").unwrap();
    }
    let packed = Project::with([("_redirects", rules)]).pack("--platform netlify --strict");
    let winner = |path: &str| Rule::decode(packed.archive.rules(Tier::Pattern).first(path.as_bytes())?.value);
    let sources = ["/b777/x", "/b777/x/y", "/b"].map(|path| winner(path).unwrap().source);
    assert_eq!(sources, [&b"/b777/:id"[..], b"/b777/*", b"/*"]);
}

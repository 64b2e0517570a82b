//! Sites as their authors write them: conventions and rules, from the folder to the answer.

use std::fs;

use sha2::{Digest, Sha256};

use crate::harness::*;

const LEGACY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/tests/fixtures/legacy");

/// [`every_feature`] as the first release packed it. Archives in use must be served for ever, so never remake it.
const FIRST_FORMAT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/kawipiko-2026a.cdb");

const REDIRECTS: &str = "
/*                /index.html          404
/exact            /page#top            302
/alias            /page                200
/gone             /page                410
/blog/*           /posts/:splat        301
/blog/:year/:slug /p?y=:year&s=:slug   307
/v2/*             /files/:splat        200
/forced.txt       /page                303!
/private/*        /files/a.txt         404!
://old.test/*     https://new.test/:splat
://shop.test/cart /app/                308
";

const HEADERS: &str = "
/*
  X-List: one
/files/*
  Cache-Control: no-cache
  X-List: two
  ! X-Frame-Options
/*.pre
  Content-Encoding: br
  Content-Type: text/x-pre
  ! ETag
/app/:view
  Set-Cookie: a=1
  Set-Cookie: b=2
/exact
  Cache-Control: max-age=5
";

fn page() -> String {
    "<p>The information about this website is available in different languages.</p>\n".repeat(20)
}

fn every_feature() -> Site {
    let site = Site::with([
        ("index.html", "home"),
        ("page.html", &page()),
        ("data.pre", &page()),
        ("forced.txt", "hidden by a rule"),
        ("private/key.txt", "hidden by a rule"),
        ("files/a.txt", "a"),
        ("files/empty", ""),
        ("app/_200.html", "app"),
        ("app/_redirects", "./old ./new 302"),
        ("cafe\u{301}/index.txt", "decomposed"),
        ("cafe\u{301}/_404.txt", "closed"),
        ("_redirects", REDIRECTS),
        ("_headers", HEADERS),
    ]);
    site.packed_with(["--compress", "brotli,gzip", "--include-etag", "--include-folder-listing"])
}

/// The status, then the location or else the body.
fn answer(server: &Server, url: &str) -> String {
    let (host, target) = url.split_at(url.find('/').unwrap());
    let host = if host.is_empty() { "localhost" } else { host };
    let response = server.client(Protocol::Http1).send(request("GET", target, [("host", host)]));
    format!("{} {}", response.status, response.header("location").unwrap_or(response.text()))
}

#[track_caller]
fn check_answers(server: &Server, table: &[(&str, &str)]) {
    for (url, expected) in table {
        assert_eq!(answer(server, url), *expected, "{url}");
    }
}

fn check_every_feature(server: &Server) {
    let listing =
        r#"200 {"entries":[{"name":"a.txt","type":"file","size":1},{"name":"empty","type":"file"}]}"#;
    check_answers(
        server,
        &[
            ("/", "200 home"),
            ("/page", &format!("200 {}", page())),
            ("/page/", "308 /page"),
            ("/files/empty", "200 "),
            ("/files/", listing),
            ("/files", "308 /files/"),
            ("/caf%C3%A9/", "200 decomposed"),
            ("/caf%C3%A9/x", "404 closed"),
            ("/cafe%CC%81/x", "404 closed"),
            ("/exact?q", "302 /page?q#top"),
            ("/alias", &format!("200 {}", page())),
            ("/gone", &format!("410 {}", page())),
            ("/blog", "308 /blog/"),
            ("/blog/a/b/c", "301 /posts/a/b/c"),
            ("/blog/2020/a&b", "307 /p?y=2020&s=a%26b"),
            ("/v2/a.txt", "200 a"),
            ("/v2/none", "404 home"),
            ("/forced.txt", "303 /page"),
            ("/private/key.txt", "404 a"),
            ("/app/old", "302 /app/new"),
            ("/app/new", "200 app"),
            ("/missing", "404 home"),
            ("old.test/page?q", "301 https://new.test/page?q"),
            ("shop.test/cart", "308 /app/"),
            ("shop.test/cart/", "308 /cart"),
        ],
    );
    for &protocol in Protocol::ALL {
        let mut client = server.client(protocol);
        let mut get = |target, codings| client.send(request("GET", target, [("accept-encoding", codings)]));
        for coding in ["gzip", "br"] {
            let response = get("/page", coding);
            let etag = format!("\"{:x}\"", Sha256::digest(&response.body));
            assert_eq!(
                (response.header("content-encoding"), response.header("etag")),
                (Some(coding), Some(&*etag))
            );
        }
        assert_eq!(get("/data.pre", "gzip").text(), page());
        assert_eq!(
            get("/app/new", "").headers.get_all("set-cookie").iter().collect::<Vec<_>>(),
            ["a=1", "b=2"]
        );
        for (target, name, value) in [
            ("/", "cache-control", Some("public, immutable, max-age=3600")),
            ("/", "x-frame-options", Some("sameorigin")),
            ("/files/a", "cache-control", Some("no-cache")),
            ("/files/a", "x-list", Some("one, two")),
            ("/files/a", "x-frame-options", None),
            ("/files/", "content-type", Some("application/json; charset=utf-8")),
            ("/files/none", "cache-control", Some("no-store")),
            ("/v2/a", "content-type", Some("text/plain; charset=utf-8")),
            ("/v2/a", "x-list", Some("one")),
            ("/data.pre", "content-encoding", Some("br")),
            ("/data.pre", "content-type", Some("text/x-pre")),
            ("/data.pre", "etag", None),
            ("/exact", "cache-control", Some("max-age=5")),
        ] {
            assert_eq!(get(target, "gzip").header(name), value, "{name} of {target} over {protocol:?}");
        }
    }
}

#[test]
fn a_site_that_uses_every_feature_is_served() {
    check_every_feature(&every_feature().serve(Protocol::FLAGS));
}

#[test]
fn an_archive_of_the_first_format_is_still_served() {
    finish(all_in_one().args(["inspect", "--verify", FIRST_FORMAT])).succeeds();
    let flags = ["--archive", FIRST_FORMAT, "--bind", "127.0.0.1:0"];
    check_every_feature(&Server::start(server_program().args(flags).args(Protocol::FLAGS)));
}

#[test]
fn our_archive_of_the_go_programs_sample_gives_the_go_servers_answers() {
    let expected = fs::read_to_string(format!("{LEGACY}/expected.tsv")).unwrap();
    let rows: Vec<Vec<_>> = expected.lines().map(|row| row.split('\t').collect()).collect();
    for (archive, flags) in [
        ("plain.cdb", ""),
        ("gzip-etag.cdb", "--compress gzip --include-etag"),
        (
            "brotli-listing.cdb",
            "--compress brotli --include-folder-listing --exclude-paths-index --exclude-cache",
        ),
    ] {
        let sources = ["--sources", &format!("{LEGACY}/site")];
        let server = Site::with([("", ""); 0])
            .packed_with(sources.into_iter().chain(flags.split_whitespace()))
            .serve([]);
        let own_rows: Vec<_> = rows.iter().filter(|row| row[0] == archive).collect();
        assert_eq!(own_rows.len(), 47);
        for row in own_rows {
            let [_, host, target, status, _, encoding, location, digest] = row[..] else { panic!("{row:?}") };
            // The digest of a compressed body is in the row of the archive that is not.
            let plain = rows.iter().find(|it| it[..3] == ["plain.cdb", host, target]).unwrap();
            let digest = if encoding == "-" { digest } else { plain[7] };
            let response = server.client(Protocol::Http1).send(request("GET", target, [("host", host)]));
            let actual = (response.status.to_string(), response.header("location").unwrap_or("-"));
            assert_eq!(actual, (status.into(), location), "{row:?}");
            assert!(digest == "-" || digest == format!("{:x}", Sha256::digest(&response.body)), "{row:?}");
        }
    }
}

#[test]
fn a_single_page_application_beside_a_404_page_gets_the_misses() {
    let files =
        [("_redirects", "/* /index.html 200"), ("index.html", "shell"), ("404.html", "lost"), ("a.js", "a")];
    let table = [("/some/route", "200 shell"), ("/a.js", "200 a"), ("/404.html", "200 lost")];
    check_answers(&Site::with(files).serve([]), &table);
}

#[test]
fn what_a_rewrite_misses_falls_to_the_rules_and_fallbacks_behind_it() {
    let rules = "/* /public/:splat 200\n/cdn/* /public/:splat 200!\n/cdn/old /a 302";
    let server = Site::with([("_redirects", rules), ("public/a.txt", "a"), ("_404.html", "lost")]).serve([]);
    check_answers(
        &server,
        &[("/a", "200 a"), ("/b", "404 lost"), ("/cdn/a", "200 a"), ("/cdn/old", "302 /a")],
    );
}

#[test]
fn a_redirect_to_the_path_asked_for_gives_way_to_the_fallback() {
    let server = Site::with([("_redirects", "/a/* /a/?from=:splat 302"), ("_404.html", "lost")]).serve([]);
    check_answers(&server, &[("/a/b", "302 /a/?from=b"), ("/a/?from=b", "404 lost")]);
}

/// A browser gives up a fetch from another origin at the first response that does not allow it.
#[test]
fn a_slash_redirect_has_the_headers_of_its_path() {
    let files = [("_headers", "/*\n  Access-Control-Allow-Origin: *"), ("api/index.json", "{}")];
    let response = Site::with(files).serve([]).get("/api");
    assert_eq!((response.status, response.header("access-control-allow-origin")), (308, Some("*")));
}

#[test]
fn a_slash_redirect_does_not_undo_a_rule() {
    let rules = "/a /a/\n/b/ /b 301!\n://h.test/c /c/\n/* /shell.txt 200";
    let server = Site::with([("_redirects", rules), ("shell.txt", "shell")]).serve([]);
    check_answers(&server, &[("/a", "301 /a/"), ("/b/", "301 /b"), ("h.test/c", "301 /c/")]);
    check_answers(&server, &[("/a/", "200 shell"), ("/b", "200 shell"), ("h.test/c/", "200 shell")]);
}

#[test]
fn a_fallback_stored_only_compressed_is_sent_whatever_encoding_the_path_is_given() {
    let site = Site::with([("404.html", page()), ("_headers", "/*.br\n  Content-Encoding: br".into())]);
    let response =
        site.packed_with(["--compress", "gzip", "--exclude-identity"]).serve([]).get("/missing.br");
    assert_eq!((response.status, response.header("content-encoding")), (404, Some("gzip")));
}

#[test]
fn a_redirect_to_a_host_named_like_the_folder_is_no_loop() {
    let server = Site::with([("_redirects", "/cdn.test/* //cdn.test/:splat 302")]).serve([]);
    check_answers(&server, &[("/cdn.test/a", "302 //cdn.test/a")]);
}

#[test]
fn no_path_makes_a_redirect_leave_the_site() {
    let files = [("_redirects", "/old/* /:splat\n/q/:a/* /:a/:splat?b=:splat"), ("\\b.test/index.html", "")];
    let server = Site::with(files).serve([]);
    let parts =
        ["/", "/", "/old", "/q", "..", "%2F", "%5C", "%5Cb.test", "b.test", "%0d%0a", "%09", "?", "@"];
    let (mut random, mut client, mut redirects) =
        (fastrand::Rng::with_seed(8), server.client(Protocol::Http1), 0);
    for _ in 0..1_000 {
        let tail: String = (0..random.usize(..6)).filter_map(|_| random.choice(parts)).collect();
        let target = format!("{}{tail}", random.choice(["/", "/old/", "/q/"]).unwrap());
        if let Some(location) = client.get(&target).header("location") {
            redirects += 1;
            assert!(location.starts_with('/') && !location.starts_with("//"), "{target}: {location}");
            assert!(location.bytes().all(|it| it.is_ascii_graphic() && it != b'\\'), "{target}: {location}");
        }
    }
    assert!(redirects > 300, "{redirects}");
}

#[test]
fn each_convention_can_be_turned_off() {
    let site = Site::with([
        ("d/index.html", "index"),
        ("a.html", "a"),
        ("_404.txt", "lost"),
        ("_redirects", "/v/* /a"),
    ]);
    let server =
        site.packed_with(["--exclude-slash-redirects", "--exclude-strip", "--exclude-cache"]).serve([]);
    let table = [
        ("/d/", "200 index"),
        ("/d", "404 lost"),
        ("/a", "404 lost"),
        ("/a.html/", "404 lost"),
        ("/v", "404 lost"),
    ];
    check_answers(&server, &table);
    assert_eq!(["cache-control", "etag"].map(|name| server.get("/d/").header(name).is_some()), [false; 2]);
}

//! Sites and requests from public bug reports about static hosts.

use std::io::Write;

use crate::harness::*;

fn location(response: &Response) -> (u16, Option<&str>) {
    (response.status, response.header("location"))
}

#[test]
fn a_rule_for_the_host_star_applies_to_every_host() {
    let server = Site::with([("_redirects", "://*/a /b 301\nhttps://*/c/* /d/:splat 302")]).serve([]);
    for host in ["a.test", "b.test:8080"] {
        let get = |target| server.client(Protocol::Http1).send(request("GET", target, [("host", host)]));
        assert_eq!(location(&get("/a")), (301, Some("/b")));
        assert_eq!(location(&get("/c/x")), (302, Some("/d/x")));
    }
}

#[test]
fn a_header_need_not_be_indented() {
    let response = Site::with([("_headers", "/*\nX-A: 1\n! X-Frame-Options"), ("a", "")]).serve([]).get("/a");
    assert_eq!((response.header("x-a"), response.header("x-frame-options")), (Some("1"), None));
}

#[test]
fn an_exact_rule_beats_a_name_that_only_lacks_txt() {
    let rules = "/key /key.txt 301\n/page /x\n/caf\u{e9} /x\n/d/ /x\n/no* /x";
    let names = ["key.txt", "page.html", "cafe\u{301}.txt", "d/index.txt", "notes.txt"];
    let server =
        Site::with(names.map(|name| (name, name)).into_iter().chain([("_redirects", rules)])).serve([]);
    assert_eq!(location(&server.get("/key")), (301, Some("/key.txt")));
    assert_eq!(location(&server.get("/caf%C3%A9")), (301, Some("/x")));
    for target in ["/key.txt", "/page", "/d/", "/notes"] {
        assert_eq!(server.get(target).status, 200, "{target}");
    }
}

#[test]
fn only_utf_8_is_labelled_as_such() {
    let shift_jis = [b"<meta charset=Shift_JIS>", &[b' '; 2000][..], b"\x93\xfa\x96\x7b"].concat();
    let files: [(_, &[u8]); 3] =
        [("old.html", &shift_jis), ("wide.txt", b"\xff\xfea\0"), ("new.html", "日本".as_bytes())];
    let server = Site::with(files).serve([]);
    for (target, expected) in
        [("/old", "text/html"), ("/wide.txt", "text/plain"), ("/new", "text/html; charset=utf-8")]
    {
        assert_eq!(server.get(target).header("content-type"), Some(expected));
    }
}

#[test]
fn a_compressed_svg_is_an_image_with_an_encoding() {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all("<svg/>".repeat(200).as_bytes()).unwrap();
    let svgz = encoder.finish().unwrap();
    let files: [(_, &[u8]); 3] =
        [("logo.svgz", &svgz), ("plain.svgz", b"<svg/>"), ("_redirects", b"/v/* /:splat 200")];
    let server = Site::with(files).packed_with(["--compress", "brotli"]).serve([]);
    for target in ["/logo.svgz", "/v/logo.svgz"] {
        let response =
            server.client(Protocol::Http1).send(request("GET", target, [("accept-encoding", "br, gzip")]));
        let described = ["content-type", "content-encoding"].map(|name| response.header(name));
        assert_eq!((described, &response.body[..]), ([Some("image/svg+xml"), Some("gzip")], &svgz[..]));
    }
    assert_eq!(server.get("/plain.svgz").header("content-encoding"), None);
}

#[test]
fn well_known_names_have_the_types_of_their_specifications() {
    let types = [
        (".well-known/apple-app-site-association", "application/json; charset=utf-8"),
        ("apple-app-site-association", "application/json; charset=utf-8"),
        (".well-known/matrix/server", "application/json; charset=utf-8"),
        (".well-known/webfinger", "application/jrd+json"),
        (".well-known/openpgpkey/hu/abc", "application/octet-stream"),
        (".well-known/atproto-did", "text/plain; charset=utf-8"),
        ("webfinger", "text/plain; charset=utf-8"),
    ];
    let server = Site::with(types.map(|(name, _)| (name, "{}"))).serve([]);
    for (name, expected) in types {
        assert_eq!(server.get(&format!("/{name}")).header("content-type"), Some(expected), "{name}");
    }
}

#[test]
fn a_page_that_stands_in_for_a_missing_asset_is_not_cached() {
    const YEAR: &str = "max-age=31536000, immutable";
    let headers = format!("/static/*\n  Cache-Control: {YEAR}");
    let rules = "/static/icons/* /blank.png 200\n/* /index.html 200";
    let files = [("index.html", "shell"), ("static/new.js", ""), ("blank.png", "")];
    let server =
        Site::with(files.into_iter().chain([("_redirects", rules), ("_headers", &headers)])).serve([]);
    for (target, expected) in [
        ("/static/old.js", "no-store"),
        ("/static/old.WOFF2?v=1", "no-store"),
        ("/elsewhere.css", "no-store"),
        ("/static/new.js", YEAR),
        ("/static/icons/old.png", YEAR),
        ("/static/v1.2", YEAR),
        ("/a.js/route", "public, immutable, max-age=3600"),
    ] {
        let response = server.get(target);
        assert_eq!((response.status, response.header("cache-control")), (200, Some(expected)), "{target}");
    }
}

//! `Last-Modified`, and the conditions on it.

use super::*;

const FIRST: &str = "Sun, 09 Sep 2001 01:46:40 GMT";
const SECOND: &str = "Sun, 09 Sep 2001 01:46:41 GMT";

fn dated_site() -> Site {
    let site = Site::with([("same.txt", "same".into()), ("edited.txt", "one".into()), ("a.js", bundle(1))]);
    pack_at(&site, 1_000_000_000);
    site
}

#[test]
fn the_date_follows_the_content_and_not_the_file() {
    let site = dated_site();
    site.write("same.txt", "same");
    site.write("edited.txt", "two");
    pack_at(&site, 1_500_000_000);
    let server = serve(&site);
    assert_eq!(server.get("/same").header("last-modified"), Some(FIRST));
    assert_eq!(server.get("/edited").header("last-modified"), Some("Fri, 14 Jul 2017 02:40:00 GMT"));
}

#[test]
fn changed_content_gets_another_date_though_the_clock_stands_still() {
    let site = dated_site();
    site.write("edited.txt", "two");
    pack_at(&site, 1_000_000_000);
    assert_eq!(serve(&site).get("/edited").header("last-modified"), Some(SECOND));
}

#[test]
fn only_the_exact_date_validates() {
    let server = serve(&dated_site());
    let cases: [(_, &[_], _); 11] = [
        ("/same", &[("if-modified-since", FIRST)], 304),
        ("/same", &[("if-modified-since", "Sunday, 09-Sep-01 01:46:40 GMT")], 304),
        ("/same", &[("if-modified-since", SECOND)], 200),
        ("/same", &[("if-modified-since", "yesterday")], 200),
        ("/same", &[("if-modified-since", FIRST), ("if-none-match", "\"other\"")], 200),
        ("/same", &[("if-unmodified-since", FIRST)], 200),
        ("/same", &[("if-unmodified-since", "Sun, 09 Sep 2001 01:46:39 GMT")], 412),
        ("/same", &[("if-unmodified-since", "Sun, 09 Sep 2001 01:46:39 GMT"), ("if-match", "*")], 200),
        ("/same", &[("range", "bytes=1-"), ("if-range", FIRST)], 206),
        ("/same", &[("range", "bytes=1-"), ("if-range", SECOND)], 200),
        // The part that the client has may be one of a compressed body.
        ("/a.js", &[("range", "bytes=1-"), ("if-range", FIRST)], 200),
    ];
    for &protocol in Protocol::ALL {
        let mut client = server.client(protocol);
        for (path, headers, status) in cases {
            let response = client.send(request("GET", path, headers.iter().copied()));
            assert_eq!(response.status, status, "{protocol:?} {headers:?}");
        }
    }
}

#[test]
fn a_date_from_a_rule_is_sent_but_validates_nothing() {
    let site = dated_site();
    site.write("_headers", format!("/same\n  Last-Modified: {SECOND}"));
    pack(&site, &[]);
    let response = ask(&serve(&site), "/same", &[("if-modified-since", SECOND)]);
    assert_eq!((response.status, response.header("last-modified")), (200, Some(SECOND)));
}

#[test]
fn a_placeholder_is_no_date() {
    let site = Site::with([("a.txt", "one")]);
    for placeholder in [0, 1, 315_532_800] {
        pack_at(&site, placeholder);
        assert_eq!(serve(&site).get("/a").header("last-modified"), None);
    }
}

#[test]
fn no_date_is_later_than_the_response() {
    let site = Site::with([("same.txt", "same"), ("edited.txt", "one")]);
    let dates = |path| {
        let response = serve(&site).get(path);
        ["last-modified", "date"]
            .map(|name| httpdate::parse_http_date(response.header(name).unwrap()).unwrap())
    };
    pack_at(&site, 4_000_000_000);
    assert!(dates("/same").is_sorted());
    site.write("edited.txt", "two");
    pack(&site, &[]);
    assert!(!inspect(&site, &["--list", "--json"]).contains("2096"));
    let before = dates("/edited");
    site.write("edited.txt", "three");
    pack(&site, &[]);
    let after = dates("/edited");
    assert!(before[0] < after[0] && after.is_sorted(), "{before:?} {after:?}");
}

#[test]
fn both_validators_change_with_the_headers_and_only_then() {
    let site = Site::with([("a.txt", "a"), ("b.txt", "b"), ("200.html", "<p>app")]);
    let validators = |headers: &str| {
        site.write("_headers", headers);
        pack_at(&site, 1_000_000_000);
        let server = serve(&site);
        ["/a", "/view", "/b"].map(|path| {
            let response = server.get(path);
            let etag = response.header("etag").unwrap();
            assert_eq!(ask(&server, path, &[("if-none-match", etag)]).status, 304);
            (etag.to_owned(), response.header("last-modified").map(String::from))
        })
    };
    let rule = |line| format!("/a\n  {line}\n/view\n  {line}");
    let states = [rule("Content-Security-Policy: img-src *"), String::new(), rule("Content-Type: text/csv")];
    let seen = states.each_ref().map(|headers| validators(headers));
    for [before, after] in [[&seen[0], &seen[1]], [&seen[1], &seen[2]]] {
        assert!(before[0].0 != after[0].0 && before[0].1 != after[0].1 && before[1].0 != after[1].0);
        assert_eq!(before[2], after[2]);
    }
    assert_eq!(validators(&states[2]), seen[2]);
}

//! Bodies in `dcz`: deltas between releases, and pages with the site's dictionary.

use std::io::Read;

use base64::prelude::*;
use sha2::{Digest, Sha256};

use super::*;

pub const ACCEPT: (&str, &str) = ("accept-encoding", "gzip, br, zstd, dcb, dcz");
const VARY: Option<&str> = Some("Accept-Encoding, Available-Dictionary");

pub fn available(dictionary: impl AsRef<[u8]>) -> String {
    format!(":{}:", BASE64_STANDARD.encode(Sha256::digest(dictionary)))
}

pub fn decode(response: &Response, dictionary: &[u8]) -> String {
    assert_eq!((response.header("content-encoding"), response.header("vary")), (Some("dcz"), VARY));
    assert_eq!(
        response.body[..40],
        [b"\x5e\x2a\x4d\x18\x20\0\0\0", &Sha256::digest(dictionary)[..]].concat()
    );
    let mut text = String::new();
    zstd::Decoder::with_ref_prefix(&response.body[40..], dictionary)
        .unwrap()
        .read_to_string(&mut text)
        .unwrap();
    text
}

/// A page that is mostly its `theme`.
pub fn page(theme: u64, number: u64) -> String {
    format!("<html>{}<p>{}</p>{}", words(theme, 300), words(1_000 + number, 40), words(theme + 100, 300))
}

pub fn write_pages(site: &Site, theme: u64) {
    (0..24).for_each(|number| site.write(format!("{number}.html"), page(theme, number)));
}

pub fn dictionary_path(server: &Server) -> Option<String> {
    let response = server.get("/1");
    let link = response.header("link")?.rsplit_once('<')?.1;
    Some(link.strip_suffix(">; rel=\"compression-dictionary\"")?.into())
}

#[test]
fn a_client_with_any_kept_release_gets_only_the_difference() {
    let site = released(1..=3, &[]);
    let server = serve(&site);
    assert_eq!(server.get(&bundle_path(3)).header("use-as-dictionary"), Some("match=\"/assets/app-*.js\""));
    for (&protocol, old) in
        Protocol::ALL.iter().flat_map(|protocol| [(protocol, bundle(1)), (protocol, bundle(2))])
    {
        let (mut client, offer) = (server.client(protocol), available(&old));
        for _ in 0..2 {
            let response =
                client.send(request("GET", &bundle_path(3), [ACCEPT, ("available-dictionary", &offer)]));
            assert!(response.body.len() < 100, "{}", response.body.len());
            assert_eq!(decode(&response, old.as_bytes()), bundle(3));
            let plain = client.send(request("GET", &bundle_path(3), [ACCEPT]));
            assert!(plain.header("content-encoding") != Some("dcz") && plain.header("vary") == VARY);
        }
    }
}

#[test]
fn a_client_that_cannot_or_may_not_use_a_delta_gets_the_ordinary_body() {
    let site = released([1], &[]);
    site.write("_headers", "/assets/*\n  Access-Control-Allow-Origin: https://friend.test");
    build(&site, 2);
    pack(&site, &[]);
    let (server, offer) = (serve(&site), available(bundle(1)));
    let is_delta = |headers: &[(&str, &str)]| {
        let response = ask(&server, &bundle_path(2), headers);
        assert!(matches!(response.status, 200 | 206));
        response.header("content-encoding") == Some("dcz")
    };
    for wrong in
        [&available("unknown"), &offer[1..], &offer[..20], ":!:", "::", "", &format!("{offer}, {offer}")]
    {
        assert!(!is_delta(&[ACCEPT, ("available-dictionary", wrong)]), "{wrong}");
    }
    let offer = ("available-dictionary", &offer[..]);
    for accepted in ["gzip, br", "*", "br, dcz;q=0", "gzip, dcz;q=0.5", "dcb"] {
        assert!(!is_delta(&[("accept-encoding", accepted), offer]), "{accepted}");
    }
    assert!(!is_delta(&[ACCEPT, offer, ("range", "bytes=0-9")]));
    for (site, mode, origin, is_allowed) in [
        ("same-origin", "no-cors", "https://localhost", true),
        ("cross-site", "navigate", "https://other.test", true),
        ("cross-site", "cors", "https://friend.test", true),
        ("cross-site", "cors", "https://other.test", false),
        ("same-site", "no-cors", "https://friend.test", false),
    ] {
        let context = [("sec-fetch-site", site), ("sec-fetch-mode", mode), ("origin", origin)];
        assert_eq!(is_delta(&[&[ACCEPT, offer], &context[..]].concat()), is_allowed, "{context:?}");
    }
}

#[test]
fn a_cached_body_stays_valid_whether_or_not_it_was_a_delta() {
    let (server, offer) = (serve(&released([1, 2], &[])), available(bundle(1)));
    let offer = ("available-dictionary", &offer[..]);
    let responses = [&[ACCEPT][..], &[ACCEPT, offer]].map(|headers| ask(&server, &bundle_path(2), headers));
    assert_ne!(responses[0].header("etag"), responses[1].header("etag"));
    for tag in responses.iter().map(|response| response.header("etag").unwrap()) {
        let again = ask(&server, &bundle_path(2), &[ACCEPT, offer, ("if-none-match", tag)]);
        assert_eq!((again.status, again.header("etag"), again.header("vary")), (304, Some(tag), VARY));
    }
}

#[test]
fn a_delta_is_stored_only_where_it_pays() {
    let site = released([1], &[]);
    build(&site, 2);
    site.write(&bundle_path(2)[1..], words(77, 3_000));
    pack(&site, &[]);
    assert!(!inspect(&site, &["--list"]).contains("dcz="));
    assert!(!inspect(&released([1, 2], &["--deltas=false"]), &["--list"]).contains("dcz="));
}

#[test]
fn pages_share_a_dictionary_that_lasts_until_they_look_different() {
    let site = Site::with([("_headers", "/*\n  Cache-Control: no-cache\n  Link: </a.css>; rel=preload")]);
    write_pages(&site, 1);
    assert!(pack(&site, &[]).contains("pages share a new dictionary"));
    let server = serve(&site);
    let path = dictionary_path(&server).unwrap();
    assert!(server.get("/1").header("link").unwrap().starts_with("</a.css>; rel=preload, <"));
    let dictionary = server.get(&path);
    assert_eq!(dictionary.header("cache-control"), IMMUTABLE);
    assert!(
        dictionary.header("use-as-dictionary").unwrap().starts_with("match=\"/*\", match-dest=(\"document\"")
    );
    let response = ask(&server, "/7", &[ACCEPT, ("available-dictionary", &available(&dictionary.body))]);
    assert_eq!(decode(&response, &dictionary.body), page(1, 7));
    assert!(response.body.len() * 3 < ask(&server, "/7", &[ACCEPT]).body.len());

    site.write("1.html", page(1, 99));
    assert!(pack(&site, &[]).contains("0 files added, 1 changed, 0 removed"));
    assert_eq!(dictionary_path(&serve(&site)).as_ref(), Some(&path));
    write_pages(&site, 2);
    pack(&site, &[]);
    assert!(dictionary_path(&serve(&site)).is_some_and(|new| new != path));
    assert!(inspect(&site, &["--verify"]).contains("is right"));
}

#[test]
fn below_a_base_path_dictionaries_are_offered_there() {
    let site = released([], &[]);
    write_pages(&site, 1);
    build(&site, 1);
    pack(&site, &[]);
    let server = Server::start(server_program().args([
        "--archive",
        &site.archive(),
        "--bind",
        "127.0.0.1:0",
        "--base-path",
        "/c++",
    ]));
    let offer = |path: &str| server.get(path).header("use-as-dictionary").unwrap().to_owned();
    assert_eq!(offer(&format!("/c++{}", bundle_path(1))), r#"match="/c\\+\\+/assets/app-*.js""#);
    let dictionary = format!("/c++{}", dictionary_path(&serve(&site)).unwrap());
    assert!(server.get("/c++/1").header("link").unwrap().starts_with(&format!("<{dictionary}>")));
    assert!(offer(&dictionary).starts_with(r#"match="/c\\+\\+/*", "#));
}

#[test]
fn pages_with_nothing_in_common_get_no_dictionary() {
    let site = Site::with((0..24).map(|number| (format!("{number}.html"), page(200 * number, number))));
    pack(&site, &[]);
    assert_eq!(dictionary_path(&serve(&site)), None);
}

#[test]
fn inspect_shows_deltas_and_what_is_kept() {
    let site = released([1], &[]);
    fs::copy(site.archive(), site.path("first.cdb")).unwrap();
    build(&site, 2);
    pack(&site, &[]);
    let summary = inspect(&site, &[]);
    for words in ["kawipiko-2026b", "kept files       1", "dcz bodies       1"] {
        assert!(summary.contains(words), "{summary}");
    }
    let list = inspect(&site, &["--list", "--json"]);
    assert!(list.contains(&format!("\"dictionary\":\"{:x}\"", Sha256::digest(bundle(1)))), "{list}");
    assert!(inspect(&site, &["--diff", &site.path("first.cdb")]).contains("app-3f9a8b01.js (kept"));
}

#[test]
fn files_that_share_a_pattern_get_no_deltas_since_a_browser_offers_only_one() {
    let site = released([], &[]);
    for release in [1, 2] {
        let _ = fs::remove_dir_all(site.path("sources/_nuxt"));
        for chunk in 0..3 {
            site.write(format!("_nuxt/BxK{chunk}j_{release}a.js"), bundle(10 * release + chunk));
        }
        pack(&site, &[]);
    }
    let list = inspect(&site, &["--list", "--json"]);
    assert!(list.contains("kept") && !list.contains("dcz") && !list.contains("Use-As-Dictionary"), "{list}");
}

#[test]
fn a_page_whose_policy_forbids_the_dictionary_is_not_pointed_to_it() {
    let site = Site::with([("_headers", "/2\n  Content-Security-Policy: default-src 'none'")]);
    write_pages(&site, 1);
    site.write(
        "3.html",
        page(1, 3) + "<meta http-equiv=content-security-policy content=\"connect-src 'none'\">",
    );
    pack(&site, &[]);
    let server = serve(&site);
    assert_eq!(
        ["/1", "/2", "/3"].map(|path| server.get(path).header("link").is_some()),
        [true, false, false]
    );
}

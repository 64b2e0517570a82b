//! An archive of `kawipiko-2026b`, as the first release to write one packed it.

use super::deltas::{ACCEPT, available, decode};
use super::*;

/// The second release of a site, packed with `--platform netlify` and with a tail. It holds every kind of record
/// that the schema adds. Archives in use must be served for ever, so never remake it.
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/kawipiko-2026b.cdb");

pub fn fixture() -> Site {
    let site = Site::with([("index.html", "a later release")]);
    fs::copy(FIXTURE, site.archive()).unwrap();
    site
}

#[test]
fn it_is_still_served() {
    let site = fixture();
    assert!(inspect(&site, &["--verify"]).contains("every digest is right"));
    let server = serve(&site);

    let with_dictionary = |path: &str, dictionary: &str| {
        let dictionary = server.get(dictionary).body;
        decode(&ask(&server, path, &[ACCEPT, ("available-dictionary", &available(&dictionary))]), &dictionary)
    };
    assert!(with_dictionary(&bundle_path(2), &bundle_path(1)).ends_with("const release = 2;"));
    assert!(with_dictionary("/7", &deltas::dictionary_path(&server).unwrap()).ends_with("<p>Page 7"));

    let since = |date| ask(&server, "/1", &[("if-modified-since", date)]).status;
    assert_eq!((since("Sun, 09 Sep 2001 01:46:40 GMT"), since("Fri, 14 Jul 2017 02:40:00 GMT")), (304, 200));
    assert_eq!(server.get("/zz/last.txt").text(), "after the CDB");
    assert_eq!(server.get("/GUIDE").header("location"), Some("/guide"));
    assert_eq!(server.get("/app/view").header("x-list"), Some("two"));
}

#[test]
fn it_is_still_taken_for_the_previous_release() {
    let site = fixture();
    site.write("assets/edited-3f9a8b7c.js", "edited");
    // That is when it was packed.
    assert!(!pack_at(&site, 1_500_000_000).contains("warning"));
    let list = inspect(&site, &["--list"]);
    assert!(list.contains("kept=1\n") && list.contains("kept=2\n"), "{list}");
    assert_eq!(serve(&site).get("/assets/edited-3f9a8b7c.js").header("cache-control"), Some("no-cache"));
}

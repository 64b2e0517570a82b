//! The site's dictionary tells nothing that the site does not.

use super::deltas::{dictionary_path, page, write_pages};
use super::*;

const SECRET: &str = "The merger with Example Corp will be announced on the ninth of May, and not before. ";

fn leaks(site: &Site) -> bool {
    let server = serve(site);
    let dictionary = server.get(&dictionary_path(&server).unwrap()).body;
    String::from_utf8_lossy(&dictionary).contains("Example Corp")
}

/// Ten pages below `/private/` share the secret.
fn site_with_secret(tag: &str) -> Site {
    let site = released([], &[]);
    write_pages(&site, 1);
    (0..10)
        .for_each(|it| site.write(format!("private/{it}.html"), [tag, SECRET, &page(1, 50 + it)].concat()));
    site
}

#[test]
fn text_leaves_the_dictionary_when_its_pages_are_hidden_marked_or_deleted() {
    for (file, text, flags) in [
        ("_redirects", "/private/* /about.txt 404!", &[][..]),
        ("_redirects", "/private/* /about.txt 302!", &["--platform", "netlify"]),
        ("_redirects", "/private/* / 302", &["--platform", "cloudflare"]),
        ("_redirects", "https://a.test/private/* /about.txt 404!", &[]),
        ("_headers", "/private/*\n  X-Robots-Tag: noindex", &[]),
        ("_headers", "/private/*\n  Cache-Control: private, max-age=60", &[]),
        ("_headers", "/private/*\n  Cache-Control: no-store", &[]),
        ("other.txt", "", &["--exclude", "private"]),
    ] {
        let site = site_with_secret("");
        pack_at(&site, 1_000_000_000);
        assert!(leaks(&site), "what many pages publish belongs in it");
        site.write(file, text);
        pack(&site, flags);
        assert!(!leaks(&site), "{text} {flags:?}");
    }
}

#[test]
fn a_tag_or_being_one_pages_own_keeps_text_out() {
    let site = site_with_secret("<meta name=robots content=noindex>");
    // Copies of one page count once.
    (0..10).for_each(|it| site.write(format!("copy-{it}.html"), SECRET.repeat(20) + &page(1, 99)));
    pack(&site, &[]);
    assert!(!leaks(&site));
}

#[test]
fn the_dictionary_of_a_release_that_did_not_check_is_not_carried_over() {
    let site = fixture::fixture();
    let old = dictionary_path(&serve(&site)).unwrap();
    for number in 0..24 {
        let text = inspect(&site, &["--cat", &format!("/{}", number % 8 + 1)]);
        site.write(format!("{number}.html"), text + &words(number, 10));
    }
    pack(&site, &[]);
    assert_eq!(serve(&site).get(&old).status, 404);
}

//! Which files a browser may keep without asking again.

use super::*;

fn policy(server: &Server, path: &str) -> Option<String> {
    server.get(path).header("cache-control").map(String::from)
}

#[test]
fn fingerprinted_files_are_immutable_and_all_others_are_validated() {
    let site = released([], &[]);
    site.write("report-20240115.pdf", "report");
    site.write("_redirects", "/old /about\n/* /index.html 200");
    build(&site, 1);
    pack(&site, &[]);
    let server = serve(&site);
    assert_eq!(policy(&server, &bundle_path(1)).as_deref(), IMMUTABLE);
    for path in ["/", "/about", "/report-20240115.pdf", "/old", "/any/view"] {
        assert_eq!(policy(&server, path).as_deref(), Some("no-cache"), "{path}");
    }
}

#[test]
fn rules_and_flags_override_the_policy() {
    let site = released([1], &["--cache-policy", "fixed"]);
    assert_eq!(policy(&serve(&site), "/").as_deref(), Some("public, immutable, max-age=3600"));
    pack(&site, &["--exclude-cache"]);
    assert_eq!(policy(&serve(&site), &bundle_path(1)), None);

    site.write("_headers", "/assets/*\n  Cache-Control: no-store");
    pack(&site, &[]);
    let response = serve(&site).get(&bundle_path(1));
    assert_eq!(
        (response.header("cache-control"), response.header("use-as-dictionary")),
        (Some("no-store"), None)
    );
}

#[test]
fn a_name_whose_content_changes_is_not_immutable_again() {
    let site = released([1], &[]);
    site.write(&bundle_path(1)[1..], "edited by hand");
    let said = pack(&site, &[]);
    assert!(said.contains("warning: /assets/app-3f9a8b01.js: its name looks fingerprinted"), "{said}");
    site.write("about.txt", "a later release");
    assert!(!pack(&site, &[]).contains("warning"));
    assert_eq!(policy(&serve(&site), &bundle_path(1)).as_deref(), Some("no-cache"));

    build(&site, 2);
    pack(&site, &[]);
    assert_eq!(serve(&site).get(&bundle_path(1)).status, 404);
}

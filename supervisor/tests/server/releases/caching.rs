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

#[test]
fn a_name_is_immutable_only_on_evidence() {
    let plain =
        ["/_next/static/chunks/searchIndex.json", "/_astro/overview.css", "/assets/polyfill-IE11only.js"];
    // The start of the MD5 of "x".
    let (lone, digest) = ("/_nuxt/BxK3j_9a.js", "/data/9dd4e461268c.json");
    let site = Site::with(plain.iter().chain([&lone, &digest]).map(|path| (&path[1..], "x")));
    site.write("data/en.12345678.js", "one");
    let immutable = |paths: &[&str]| {
        pack_at(&site, 1_000_000_000);
        let server = serve(&site);
        paths.iter().filter(|path| policy(&server, path).as_deref() == IMMUTABLE).count()
    };
    assert_eq!(immutable(&[&plain[..], &[lone, "/data/en.12345678.js"]].concat()), 0);
    site.write("_nuxt/Cq8ZtR2m.js", "a sibling");
    fs::remove_file(site.path("sources/data/en.12345678.js")).unwrap();
    site.write("data/en.87654321.js", "two");
    assert_eq!(immutable(&[lone, digest, "/data/en.87654321.js"]), 3);
}

#[test]
fn every_generated_redirect_has_the_policy() {
    let site = Site::with([("about/index.html", "about"), ("a.html", "a")]);
    pack(&site, &[]);
    let server = serve(&site);
    assert_eq!(["/about", "/a/"].map(|path| policy(&server, path).unwrap()), ["no-cache"; 2]);
    pack(&site, &["--platform", "netlify"]);
    assert_eq!(policy(&serve(&site), "/A").unwrap(), "public, max-age=0, must-revalidate");
}

#[test]
fn on_a_platform_the_policy_holds_if_it_is_asked_for() {
    let site = released([], &[]);
    build(&site, 1);
    let said = pack(&site, &["--platform", "netlify"]);
    assert!(
        said.contains("--cache-policy auto would save a visitor the check of 1 fingerprinted file"),
        "{said}"
    );
    // No browser has the first release as a dictionary.
    for (release, has_delta) in [(2, false), (3, true)] {
        build(&site, release);
        assert!(!pack(&site, &["--platform", "netlify", "--cache-policy", "auto"]).contains("would save"));
        assert_eq!(policy(&serve(&site), &bundle_path(release)).as_deref(), IMMUTABLE);
        assert_eq!(inspect(&site, &["--list"]).contains("dcz="), has_delta);
    }
}

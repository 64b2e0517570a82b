//! Where `kawipiko pack` reads a site as its generator meant it.

use super::*;

fn packed(files: &[(&str, &str)], flags: &[&str]) -> Server {
    let site = Site::with(files.iter().copied());
    pack(&site, flags);
    serve(&site).owning(site)
}

#[test]
fn only_a_page_that_is_not_one_of_a_series_is_a_fallback() {
    let names = ["api/200.json", "comic/199.html", "comic/200.html", "app/200.html", "403.html", "404.html"];
    let server = packed(&names.map(|name| (name, name)), &[]);
    let answers = ["/api/7", "/comic/7", "/app/7"].map(|path| server.get(path).text().to_owned());
    assert_eq!(answers, ["404.html", "404.html", "app/200.html"]);
}

#[test]
fn an_index_page_comes_before_its_namesakes() {
    let names = ["index.html", "_index.html", "terms.txt", "terms/index.html"];
    let server = packed(&names.map(|name| (name, name)), &[]);
    assert_eq!(
        (server.get("/").text(), server.get("/terms").header("location")),
        ("index.html", Some("/terms/"))
    );
}

#[test]
fn suffixes_ignore_only_files_and_hidden_content_gets_a_warning() {
    let names = [
        "tags/build.log/index.html",
        "tags/.env/2/index.html",
        ".store-Dk3x9_Qa.js",
        ".eslintrc.js",
        "a.log",
    ];
    let site = Site::with(names.map(|name| (name, name)));
    let said = pack(&site, &[]);
    assert!(said.contains("--include '.env'") && said.matches("warning").count() == 2, "{said}");
    pack(&site, &["--strict", "--include", ".env", "--exclude", ".store-*"]);
    let server = serve(&site);
    assert_eq!(names.map(|name| server.get(&format!("/{name}")).status), [200, 200, 404, 404, 404]);
}

#[test]
fn a_body_is_never_labelled_with_the_encoding_of_other_files() {
    for (encoding, flags) in [("gzip", &[][..]), ("br", &[]), ("br", &["--platform", "netlify"])] {
        let headers = format!("/tiles/*\n  Content-Encoding: {encoding}");
        let rules = "/tiles/old /404.html 410\n/tiles/sea/* /blank.png 200\n/alias/* /tiles/1.wasm 200";
        let files = [("404.html", "<p>No"), ("blank.png", "png"), ("tiles/1.wasm", "\x1f\x0b")];
        let server = packed(&[&files[..], &[("_headers", &headers), ("_redirects", rules)]].concat(), flags);
        assert_eq!(server.get("/tiles/1.wasm").header("content-encoding"), Some(encoding));
        assert_eq!(server.get("/alias/1").header("content-encoding"), Some(encoding));
        for path in ["/tiles/2.wasm", "/tiles/old", "/tiles/sea/1"] {
            assert_eq!(server.get(path).header("content-encoding"), None, "{path} {flags:?}");
        }
    }
}

#[test]
fn headers_and_targets_are_sent_as_they_were_meant() {
    let files = [("_headers", "/*\n  X-Policy: a\u{a0}b"), ("_redirects", "/a /p?#f 302"), ("a.rpm", "")];
    for flags in [&[][..], &["--platform", "netlify"], &["--platform", "cloudflare"]] {
        let server = packed(&files, flags);
        let response = server.get("/a.rpm");
        assert_eq!(
            [response.header("x-policy"), response.header("content-type")],
            [Some("a b"), Some("application/x-rpm")]
        );
        assert_eq!(server.get("/a?x=1").header("location"), Some("/p?x=1#f"));
    }
}

#[test]
fn the_nearest_netlify_toml_that_publishes_the_folder_applies() {
    let config =
        |publish, to| format!("[build]\npublish = '{publish}'\n[[redirects]]\nfrom = '/a'\nto = '{to}'");
    let site = Site::with([
        ("netlify.toml", config("docs/dist", "/top")),
        ("docs/netlify.toml", config("api", "/api")),
    ]);
    site.write("docs/dist/index.html", "home");
    let mut command = all_in_one();
    command.env("XDG_CACHE_HOME", site.path("cache"));
    finish(command.args(["pack", &site.path("sources/docs/dist"), &site.archive(), "--platform", "netlify"]))
        .succeeds();
    assert_eq!(serve(&site).get("/a").header("location"), Some("/top"));
}

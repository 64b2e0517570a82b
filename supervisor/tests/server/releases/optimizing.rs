//! `--preloads` and `--optimize`. `scripts/interop --slow` compares real sites in a browser.

use super::*;

const PAGE: &str =
    "<head><link rel=stylesheet href=../s/a.css></head><body><script src=../app.js?1></script>";

fn site(page: &str) -> Site {
    Site::with([
        ("d/page.html", page),
        ("s/a.css", "\u{feff}@import url(b.css?2);a{b:url(../dot.svg#f)}"),
        ("s/b.css", "@charset \"utf-8\";@import '/c.css';b{}"),
        ("c.css", "c{}\n/*# sourceMappingURL=c.map */"),
        ("dot.svg", "<svg/>"),
        ("app.js", "start()"),
    ])
}

/// What `/d/page` becomes, with a `#` for each hash, and what the pack said.
#[track_caller]
fn optimized(site: &Site, list: &str) -> (String, String) {
    let said = pack(site, &[&format!("--optimize={list}"), "--include-last-modified=false"]);
    (without_hashes(serve(site).get("/d/page").text()), said)
}

fn without_hashes(text: &str) -> String {
    let (first, others) = (text.split("kh=").take(1), text.split("kh=").skip(1));
    first.chain(others.map(|it| &it[16..])).collect::<Vec<_>>().join("#")
}

/// The reference in `text` that starts with `start`, up to the end of its hash.
fn reference<'a>(text: &'a str, start: &str) -> &'a str {
    let rest = &text[text.find(start).unwrap()..];
    &rest[..rest.find("kh=").unwrap() + 19]
}

#[test]
fn by_default_no_byte_changes_and_the_imports_are_preloaded_as_the_page_would_name_them() {
    let site = site(PAGE);
    pack(&site, &[]);
    let flags = ["--archive", &site.archive(), "--bind", "127.0.0.1:0", "--base-path", "/docs"];
    let response = Server::start(server_program().args(flags)).get("/docs/d/page");
    let links = "<../s/b.css?2>; rel=preload; as=style, </c.css>; rel=preload; as=style";
    assert_eq!((response.text(), response.header("link")), (PAGE, Some(links)));
    pack(&site, &["--preloads=false"]);
    assert_eq!(serve(&site).get("/d/page").header("link"), None);
}

#[test]
fn an_import_that_is_not_certain_is_not_preloaded() {
    for page in [
        "<link rel=stylesheet href=../s/a.css media=print>",
        "<link rel='alternate stylesheet' href=../s/a.css>",
        "<noscript><link rel=stylesheet href=../s/a.css></noscript>",
        "<base href=/x/y/><link rel=stylesheet href=../s/a.css>",
        "<link rel=stylesheet href=../../s/a.css>",
        "<link rel=stylesheet href=/conditional.css>",
        "<meta http-equiv=Content-Security-Policy content=\"style-src 'nonce-a'\"><link rel=stylesheet href=/s/a.css nonce=a>",
    ] {
        let site = site(page);
        site.write("conditional.css", "@import 'c.css' print;a{}@import 's/b.css';");
        pack(&site, &[]);
        assert_eq!(serve(&site).get("/d/page").header("link"), None, "{page}");
    }
}

#[test]
fn a_hash_makes_a_file_immutable_only_while_it_is_that_of_the_content() {
    let site = site(PAGE);
    assert_eq!(optimized(&site, "references").0, PAGE.replace(".css", ".css?#").replace("?1", "?1&#"));
    let server = serve(&site);
    let page = server.get("/d/page");
    let (script, style) = (reference(page.text(), "/app.js"), reference(page.text(), "/s/a.css"));
    for &protocol in Protocol::ALL {
        let response = server.client(protocol).get(script);
        assert_eq!((response.text(), response.header("cache-control")), ("start()", IMMUTABLE));
    }
    let edition = server.get(style);
    assert_eq!(without_hashes(edition.text()), r#"@import url("b.css?2&#");a{b:url("../dot.svg?##f")}"#);
    assert!(page.header("link").unwrap().contains(reference(edition.text(), "b.css")));
    assert!(server.get("/s/a.css").text().ends_with("url(../dot.svg#f)}"));
    assert_eq!(server.get(&script.replace("app.js", "c.css")).header("cache-control"), Some("no-cache"));

    site.write("app.js", "restart()");
    site.write("dot.svg", "<svg></svg>");
    optimized(&site, "references");
    let server = serve(&site);
    let stale = server.get(script);
    assert_eq!((stale.text(), stale.header("cache-control")), ("restart()", Some("no-cache")));
    assert_ne!(reference(server.get("/d/page").text(), "/s/a.css"), style);
    inspect(&site, &["--verify"]);
}

#[test]
fn stylesheets_are_inlined_after_their_imports_with_urls_that_still_hold() {
    let styles = r#"<style>c{}</style><style>b{}</style><style>a{b:url("../s/../dot.svg#f")}</style>"#;
    let (page, said) = optimized(&site(PAGE), "styles");
    assert_eq!(page, PAGE.replace("<link rel=stylesheet href=../s/a.css>", styles));
    assert!(said.contains("optimized: 3 stylesheets inlined"), "{said}");
}

#[test]
fn on_netlify_too_although_a_page_also_answers_with_a_final_slash() {
    assert!(pack(&site(PAGE), &["--optimize", "--platform=netlify"]).contains("3 stylesheets inlined"));
}

#[test]
fn what_cannot_be_shown_safe_stays_as_it_is_and_the_summary_says_why() {
    let link = |attributes| format!("<head><link rel=stylesheet href=../c.css{attributes}></head>");
    let large = "a{}".repeat(120_000);
    let cases = [
        (link(" id=theme"), ("x", ""), "styles", "a script may switch"),
        (link(" integrity=sha256-x"), ("x", ""), "true", "an integrity hash"),
        (link(""), ("x.js", "load('/c.css')"), "true", "that a script"),
        (link(""), ("x.js", "navigator.serviceWorker.register('w')"), "true", "service worker"),
        (link(""), ("_headers", "/d/*\n Content-Security-Policy: default-src 'self'"), "styles", "Policy"),
        (link(""), ("_headers", "/c.css\n Cache-Control: no-store"), "references", "_headers sets"),
        (link(""), ("_redirects", "/c.css /s/b.css 200!"), "true", "optimized: nothing"),
        (link(""), ("_redirects", "/* /d/page.html 200"), "styles", "optimized: nothing"),
        (link(""), ("c.css", "a{b:'</STYLE>'}"), "styles", "rule out inlining"),
        (link(""), ("c.css", "@import 's/b.css';"), "styles", "rule out inlining"),
        (link(""), ("c.css", "a{--b:url(dot.svg)}"), "styles", "a custom property"),
        (link(""), ("x.js", "$('link[rel=\"stylesheet\"]')"), "styles", "a script may switch"),
        (link("") + "<base href=/s/>", ("x", ""), "true", "optimized: nothing"),
        ("<img src=/dot.svg#a>".into(), ("x.js", "$('[src *= \"svg#a\"]')"), "true", "a selector"),
        ("<img src=/dot.svg>".into(), ("x.js", r"src.replace(/\.svg$/, '')"), "true", "that a script"),
        ("<img src=/dot.svg>".into(), ("x.js", "src.endsWith('.svg')"), "true", "that a script"),
        ("<link rel=icon href=/dot.svg><img src=/dot.svg>".into(), ("x", ""), "true", "left alone"),
        (link(""), ("c.css", &large), "styles", "limit of size"),
        ("<base href=//else.test/>".to_owned() + &link(""), ("x", ""), "true", "optimized: nothing"),
        ("<script type=module src=/app.js></script>".into(), ("x", ""), "true", "optimized: nothing"),
        ("<script src=/x.js></script>".into(), ("x.js", "document.currentScript"), "true", "that a script"),
        ("<img src=/dot.svg>".into(), ("x.js", "$('[src$=\".svg\"]')"), "true", "a selector"),
        ("<meta charset=latin1>".to_owned() + &link(""), ("x", ""), "true", "not in UTF-8"),
    ];
    for (page, (name, content), list, reason) in cases {
        let site = site(&page);
        site.write(name, content);
        let (served, said) = optimized(&site, list);
        assert!(served == page && said.contains(reason), "{page} with {name}: {served}\n{said}");
    }
}

#[test]
fn only_links_to_this_sites_pages_are_prefetched() {
    let links =
        ["other", "other#a", "/", "page", "a.zip", "/logout", "/out", "//else.test/", "/forced", "/saved"];
    let site =
        site(&links.iter().fold("<head></head>".to_owned(), |page, it| format!("{page}<a href={it}></a>")));
    ["d/other.html", "index.html", "d/a.zip", "forced.html", "saved.html"]
        .iter()
        .for_each(|it| site.write(it, "x"));
    site.write("_redirects", "/out https://else.test/\n/forced /d/a.zip 302!");
    site.write("_headers", "/saved\n Content-Disposition: attachment");
    let page = optimized(&site, "prefetch").0;
    let rules = page.split(['>', '<']).find(|it| it.starts_with('{')).unwrap();
    let rules: serde_json::Value = serde_json::from_str(rules).unwrap();
    let selector = "a:is([href='other'],[href^='other#'],[href='/']):not([download])";
    assert_eq!(rules["prefetch"][0]["where"]["selector_matches"], selector);
}

#[cfg(feature = "webp")]
#[test]
fn a_page_gets_the_webp_while_the_png_keeps_its_url_and_a_damaged_one_stays() {
    let png = include_bytes!("../../fixtures/stripes.png");
    let site = site("<img src=/a.png srcset='/cut.png 2x'>");
    site.write("a.png", png);
    site.write("cut.png", &png[..png.len() / 2]);
    let said = optimized(&site, "images").1;
    assert!(said.contains("1 image as WebP") && said.contains("as WebP (/cut.png)"), "{said}");
    let server = serve(&site);
    let page = server.get("/d/page");
    let [webp, cut] = ["/a.png", "/cut.png"].map(|it| server.get(reference(page.text(), it)));
    assert!(webp.header("content-type") == Some("image/webp") && webp.body[8..16] == *b"WEBPVP8L");
    assert!(server.get("/a.png").body == png[..] && cut.body == png[..png.len() / 2]);
}

#[test]
fn inlining_adds_a_bounded_amount_and_starts_at_the_top() {
    let page = "<head><link rel=stylesheet href=/a.css></head>";
    let site = Site::with((0..260).map(|number| (format!("d/{number}.html"), page)));
    site.write("z.html", page);
    site.write("a.css", "a{}".repeat(100_000));
    let said = pack(&site, &["--optimize=styles", "--compress=false", "--dictionary=false"]);
    assert!(said.contains("57 pages past the limit"), "{said}");
    assert!(serve(&site).get("/z").text().starts_with("<head><style>"));
}

#[test]
fn the_result_depends_on_neither_the_cache_nor_the_threads_and_a_wrong_list_is_refused() {
    let site = site(PAGE);
    let archives = [["--threads", "1"], ["--threads", "4"], ["--compress-cache", "false"]].map(|flags| {
        finish(pack_command(&site).arg("--optimize").args(flags).env("SOURCE_DATE_EPOCH", "1000000000"))
            .succeeds();
        fs::read(site.archive()).unwrap()
    });
    assert!(archives.iter().all(|archive| *archive == archives[0]));
    finish(pack_command(&site).arg("--optimize=style")).fails(2, &["expected some of references, styles"]);
}

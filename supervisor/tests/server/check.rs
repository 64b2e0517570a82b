//! `kawipiko check`.

use serde_json::Value;

use crate::harness::*;

fn check(site: &Site, words: &[&str]) -> Finished {
    let mut command = all_in_one();
    command.current_dir(site.sources()).env("XDG_CACHE_HOME", site.path("cache"));
    finish(command.env("SOURCE_DATE_EPOCH", PACKED_AT).args(["check", "."]).args(words))
}

/// The lines of the report, which is the same when it comes from the cache.
#[track_caller]
fn findings(site: &Site, flags: &[&str]) -> Vec<String> {
    let (cold, warm) = (check(site, flags), check(site, flags));
    assert_eq!((cold.code, &cold.stdout), (Some((!cold.stdout.is_empty()).into()), &warm.stdout), "{cold:?}");
    cold.stdout.lines().map(|line| line.replace("./", "")).collect()
}

/// Expects each explanation to have the status and the headers that `server` sends. Hosts precede the `urls`.
#[track_caller]
pub fn expect_agreement(server: &Server, flags: &[&str], urls: &[String]) {
    let typed: Vec<_> = urls.iter().map(|url| format!("http://{url}")).collect();
    let words: Vec<_> = flags.iter().copied().chain(["--json"]).chain(typed.iter().map(|it| &**it)).collect();
    let explained: Value = serde_json::from_str(&check(server.site(), &words).succeeds().stdout).unwrap();
    assert_eq!(explained.as_array().unwrap().len(), urls.len());
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    for step in explained.as_array().unwrap().iter().flat_map(|it| it["steps"].as_array().unwrap()) {
        let headers = [("host", &*text(&step["host"]))];
        let response = server.client(Protocol::Http1).send(request("GET", &text(&step["target"]), headers));
        let comparable = |headers: Vec<(String, String)>| {
            let mut headers: Vec<_> =
                headers.into_iter().filter(|it| !["date", "connection"].contains(&&*it.0)).collect();
            headers.sort();
            headers
        };
        let sent = response.headers.iter().map(|(name, it)| (name.to_string(), it.to_str().unwrap().into()));
        let said = step["headers"].as_array().unwrap().iter();
        let said = said.map(|it| (text(&it["name"]).to_lowercase(), text(&it["value"])));
        assert_eq!(step["status"], response.status, "{step}");
        assert_eq!(comparable(said.collect()), comparable(sent.collect()), "{step}");
        if let Some(file) = step["file"].as_str().filter(|_| response.header("content-encoding").is_none()) {
            let file = std::path::Path::new(&server.site().sources()).join(file);
            assert_eq!(std::fs::read(file).unwrap(), response.body, "{step}");
        }
    }
}

#[test]
fn a_sound_site_passes_whatever_way_its_links_are_written() {
    let home = r##"<a href=about>a</a> <a href="/d">d</a> <a href="d/?q#caf%C3%A9">e</a> <a href="#top">t</a>
        <a href="/old#name">o</a> <a href="https://else.test/none">x</a> <a href="mailto:a@b.test">m</a>
        <img srcset="a%20b.png 1x, a%20b.png?2 2x" src="data:image/png;base64,AA"> <!-- <a href=none> -->
        <script>document.write("<a href=none>")</script> <textarea><a href=none></textarea>"##;
    let site = Site::with([
        ("index.html", home),
        ("about.html", "<a name=name></a><base href=/d/><link rel=stylesheet href=s.css>"),
        ("d/index.html", "<h1 id=café>"),
        ("d/s.css", "/* url(none) */ a { background: url('../a b.png'); filter: url(#f) }"),
        ("a b.png", ""),
        ("_redirects", "/old /about"),
    ]);
    assert_eq!(findings(&site, &[]), [""; 0]);
}

#[test]
fn each_kind_of_reference_is_followed_and_reported_at_its_line() {
    let home = "<a href=abuot>\n<img srcset='a.png 1x,\nb.png 2x'>\n<a href=about#none>\n\
                <style>\np { background: url(c.png) }</style><link rel=stylesheet href=s.css>";
    let site = Site::with([
        ("index.html", home),
        ("about.html", ""),
        ("a.png", ""),
        ("s.css", "\n@import 'none.css';"),
    ]);
    let expected = [
        "index.html:1: broken link abuot: /abuot answers 404; did you mean /about?",
        "index.html:3: broken link b.png: /b.png answers 404; did you mean /a.png?",
        "index.html:4: missing fragment about#none: about.html has no such id",
        "index.html:6: broken link c.png: /c.png answers 404; did you mean /a.png?",
        "s.css:2: broken link none.css: /none.css answers 404",
    ];
    assert_eq!(findings(&site, &[]), expected);
}

#[test]
fn a_link_in_a_shared_footer_is_reported_once_with_a_count() {
    let site = Site::with((0..300).map(|page| (format!("{page}/index.html"), "<a href=../imprint>")));
    assert_eq!(findings(&site, &[]).len(), 1);
    assert!(findings(&site, &[])[0].contains("(300 places)"));
    let listed: Value = serde_json::from_str(&check(&site, &["--json"]).stdout).unwrap();
    assert_eq!((&listed[0]["count"], &listed[0]["places"][0]["url"]), (&300.into(), &"/imprint".into()));
}

#[test]
fn a_fallback_will_do_for_a_link_but_not_for_a_script() {
    let site = Site::with([
        ("index.html", "<a href=/route#part></a>\n<script src=/app></script>"),
        ("_redirects", "/* /index.html 200"),
    ]);
    let line = "index.html:2: broken link /app: /app is answered with the page index.html by _redirects:1";
    assert_eq!(findings(&site, &[]), [line]);
}

#[test]
fn a_report_quotes_the_line_that_it_names() {
    let site = Site::with([("index.html", "<img src=logo.png>"), ("a/index.html", "<img src=../logo.png>")]);
    assert_eq!(
        findings(&site, &[]),
        ["index.html:1: broken link logo.png (2 places): /logo.png answers 404"]
    );
}

#[test]
fn a_page_that_answers_in_any_folder_needs_its_assets_there() {
    let site =
        Site::with([("404.html", "<a href=a.css></a>\n<link rel=stylesheet href=a.css>"), ("a.css", "")]);
    let line = "404.html:2: broken link a.css: /x/a.css answers 404; did you mean /a.css?";
    assert_eq!(findings(&site, &[]), [line]);
}

#[test]
fn a_redirect_to_nothing_is_reported_even_if_no_page_leads_to_it() {
    let site = Site::with([("index.html", ""), ("_redirects", "/old/* /new/:splat\n/moved /nowhere")]);
    assert_eq!(
        findings(&site, &[]),
        ["_redirects:2: broken link /moved: it redirects to /nowhere, which answers 404"]
    );
}

#[test]
fn a_loop_is_reported_once_even_if_no_page_leads_to_it() {
    let site = Site::with([("index.html", ""), ("_redirects", "/a/* /b/:splat\n/b/* /a/:splat")]);
    let line = "_redirects:1: redirect loop /a/x: /a/x -> /b/x -> /a/x, by _redirects:1, _redirects:2";
    assert_eq!(findings(&site, &[]), [line]);
}

#[test]
fn a_page_is_read_in_its_own_encoding_and_what_it_says_stays_text() {
    let wide: Vec<_> =
        "\u{feff}<a href=é.html></a><a href=wide>".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let site = Site::with([
        ("é.html", &b"<a href='x\x1b[2Jy'>"[..]),
        ("latin.html", b"<meta charset=iso-8859-1><a href=\xe9.html>\0<<a <a href"),
        ("utf16.html", &wide),
    ]);
    let found = findings(&site, &[]);
    assert!(found.len() == 2 && found[0].starts_with("utf16.html:1: broken link wide"), "{found:?}");
    assert!(!found[1].contains('\x1b'), "{found:?}");
}

#[test]
fn an_explanation_names_the_line_behind_each_redirect_and_header() {
    let site = Site::with([
        ("new.html", "new"),
        (".hidden/a.txt", ""),
        ("_redirects", "# moved\n/old /new 302"),
        ("_headers", "/*\n  X-All: 1\n/new\n  Cache-Control: max-age=5"),
    ]);
    let text = check(&site, &["/old", "/nwe", "/.hidden/a.txt"]).succeeds().stdout.replace("./", "");
    let text = text.split(' ').filter(|it| !it.is_empty()).collect::<Vec<_>>().join(" ");
    for part in [
        "/old: 302 by the rule at _redirects:2",
        "/new: 200 with the file new.html",
        "X-All: 1 (_headers:2)",
        "Cache-Control: max-age=5 (_headers:4)",
        "Content-Type: text/html; charset=utf-8 (default)",
        "did you mean /new?",
        "--include '/.hidden'",
    ] {
        assert!(text.contains(part), "{part} is not in {text}");
    }
}

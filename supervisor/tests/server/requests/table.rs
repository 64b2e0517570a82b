//! The site and the cases.

use super::case::{Case, ask, get};
use super::digest;
use crate::harness::{Site, noise};

const REDIRECTS: &str = "\u{feff}/old\t/notes.txt\r
/moved          https://example.com/new  302
/own-query      /notes?own=1             307
/news/*         /blog/:splat             301
/u/:name/:tab   /users/:tab/:name        303
/out/*          /:splat                  302
/p/:slug        /p/:slug/                301
/shadowed.txt   /never                   301
/forced.txt     /notes.txt               308!
/alias          /notes.txt               200
/gone           /notes.txt               410
/v2/*           /assets/:splat           200
/shell/*        /index.html              200
://a.test/*     https://b.test/:splat    301
";

const HEADERS: &str = "
/*
  Cache-Control: no-cache
/assets/*
  Cache-Control: max-age=31536000, immutable
  X-List: one
  Access-Control-Allow-Headers: x-token
/assets/:file
  X-List: two
/embed.html
  X-Frame-Options: DENY
";

/// 1000 bytes that compress.
fn digits() -> String {
    "0123456789".repeat(100)
}

/// Brotli's dictionary of English and HTML makes it the smaller of the two encodings here.
fn article() -> String {
    "<p>The information about this website is available in different languages.</p>\n".repeat(60)
}

/// Bodies of these sizes are copied, written from the mapping, and sent from the file.
const SIZES: [usize; 3] = [3_000, 40_000, 1_200_000];

pub fn site() -> Site {
    let site = Site::with([
        ("index.html", "home"),
        ("404.html", "lost"),
        ("notes.txt", "notes"),
        ("empty.txt", ""),
        ("a+b.txt", "plus"),
        ("a b.txt", "space"),
        ("100%.txt", "percent"),
        ("café.html", "composed"),
        ("de\u{301}ja.html", "decomposed"),
        (".well-known/security.txt", "contact"),
        (".git/config", "secret"),
        ("app.mjs", "export {}"),
        ("site.webmanifest", "{}"),
        ("m.wasm", "\0asm"),
        ("twin.css", "/* twin */"),
        ("twin.js", "/* twin */"),
        ("a.html", "page"),
        ("a.txt", "text"),
        ("a/index.html", "folder"),
        ("assets/index.html", "assets"),
        ("assets/x.js", "script"),
        ("dé jà/index.html", "encoded"),
        ("app/_200.html", "app"),
        ("app/main.js", "main"),
        ("docs/_404.html", "no such page"),
        ("shell/real.txt", "real"),
        ("shadowed.txt", "file wins"),
        ("forced.txt", "rule wins"),
        ("embed.html", "embed"),
        ("digits.txt", &digits()),
        ("article.html", &article()),
        ("_redirects", REDIRECTS),
        ("_headers", HEADERS),
    ]);
    SIZES.into_iter().for_each(|size| site.write(format!("{size}.bin"), noise(1, size)));
    site.packed_with(["--compress", "brotli,gzip", "--compress-level", "5", "--include-etag"])
}

pub fn cases() -> Vec<Case> {
    let groups =
        [files, methods, paths, rules, headers, negotiation, ranges, conditionals, limits, go_archive];
    groups.into_iter().flat_map(|group| group()).collect()
}

fn files() -> Vec<Case> {
    let mut cases = vec![
        get("/").serves("home").header("content-type", "text/html; charset=utf-8"),
        get("/index.html").serves("home"),
        get("/notes").serves("notes").header("content-type", "text/plain; charset=utf-8"),
        get("/notes.txt?v=1").serves("notes"),
        get("/empty.txt").serves("").header("content-length", "0"),
        get("/.well-known/security.txt").serves("contact"),
        get("/.git/config").gives(404),
        get("/app.mjs").gives(200).header("content-type", "text/javascript; charset=utf-8"),
        get("/site.webmanifest").gives(200).header("content-type", "application/manifest+json"),
        get("/m.wasm").gives(200).header("content-type", "application/wasm"),
        get("/twin.css").serves("/* twin */").header("content-type", "text/css; charset=utf-8"),
        get("/twin.js").serves("/* twin */").header("content-type", "text/javascript; charset=utf-8"),
        get("/a").serves("page"),
        get("/a/").serves("folder"),
        get("/missing").gives(404).body("lost").lacks("etag"),
        get("/favicon.ico").gives(404),
        get("/404.html").serves("lost"),
        get("/docs/a/b").gives(404).body("no such page"),
        get("/app/route/7").serves("app"),
        get("/app/main.js").serves("main"),
        get("/_redirects").gives(404),
        get("/_headers").gives(404),
        get("/__/heartbeat").serves("OK\n"),
        get("/__/heartbeat/below").serves("OK\n"),
    ];
    cases.extend(SIZES.map(|size| get(&format!("/{size}.bin")).serves(noise(1, size))));
    cases
}

fn methods() -> Vec<Case> {
    let refused = |method| ask(method, "/").gives(405).header("allow", "GET, HEAD, OPTIONS");
    let preflight = |target| {
        let case = ask("OPTIONS", target).with("origin", "https://b.test");
        case.gives(204).header("allow", "GET, HEAD, OPTIONS").lacks("content-length")
    };
    vec![
        ask("HEAD", "/notes").gives(200).header("content-length", "5"),
        ask("HEAD", "/1200000.bin").gives(200).header("content-length", "1200000"),
        ask("HEAD", "/missing").gives(404).header("content-length", "4"),
        ask("HEAD", "/assets").redirects(308, "/assets/"),
        refused("POST").uploading(10),
        refused("DELETE"),
        preflight("/assets/x.js").header("access-control-allow-headers", "x-token").lacks("content-type"),
        preflight("/assets/missing").header("access-control-allow-headers", "x-token"),
        preflight("/assets/x.js").with("if-match", "\"other\"").with("range", "bytes=99-"),
        preflight("/old").lacks("location").lacks("access-control-allow-headers"),
        ask("OPTIONS", "/__/heartbeat").serves("OK\n"),
        refused("get"),
    ]
}

fn paths() -> Vec<Case> {
    vec![
        get("/a+b.txt").serves("plus"),
        get("/a%2Bb.txt").serves("plus"),
        get("/a%20b.txt").serves("space"),
        get("/100%25.txt").serves("percent"),
        get("/a%2520b.txt").gives(404),
        get("/caf%C3%A9").serves("composed"),
        get("/caf%c3%a9.html").serves("composed"),
        get("/d%C3%A9ja").serves("decomposed"),
        get("/NOTES.TXT").gives(404),
        get("//assets///x.js").serves("script"),
        get("/assets/./../notes").serves("notes"),
        get("/%2e%2e/../notes").serves("notes"),
        get("/assets%2Fx.js").gives(404),
        get("/%zz").gives(400),
        get("/notes%").gives(400),
        get("/notes%00").gives(400),
        get("/assets?p=1").redirects(308, "/assets/?p=1"),
        get("/notes/").redirects(308, "/notes"),
        get("/app").redirects(308, "/app/"),
        get("/d%c3%a9%20j%c3%a0").redirects(308, "/d%C3%A9%20j%C3%A0/"),
        get("//other.test/../assets").redirects(308, "/assets/"),
        get("//other.test/..%2fassets").gives(404).lacks("location"),
    ]
}

fn rules() -> Vec<Case> {
    vec![
        get("/old").redirects(301, "/notes.txt"),
        get("/old/").redirects(308, "/old"),
        get("/moved?q=1").redirects(302, "https://example.com/new?q=1"),
        get("/own-query?q=1").redirects(307, "/notes?own=1"),
        get("/news/2020/a%20b").redirects(301, "/blog/2020/a%20b"),
        get("/news/%0d%0aX-Evil%201").redirects(301, "/blog/%0D%0AX-Evil%201"),
        get("/u/ann/posts").redirects(303, "/users/posts/ann"),
        get("/out//other.test").redirects(302, "/other.test"),
        get("/out/%5Cother.test").redirects(302, "/%5Cother.test"),
        get("/out/%2Fother.test").redirects(302, "/%2Fother.test"),
        get("/p/none").redirects(301, "/p/none/"),
        get("/p/none/").gives(404),
        get("/shadowed.txt").serves("file wins"),
        get("/forced.txt").redirects(308, "/notes.txt"),
        get("/alias").serves("notes"),
        get("/gone").gives(410).body("notes"),
        get("/v2/x.js").serves("script"),
        get("/shell/anything").serves("home"),
        get("/shell/real.txt").serves("real"),
        get("/notes").with("host", "a.test:8443").redirects(301, "https://b.test/notes"),
        get("/notes").with("host", "A.Test.").redirects(301, "https://b.test/notes"),
        get("/notes").with("host", "sub.a.test").serves("notes"),
    ]
}

fn headers() -> Vec<Case> {
    vec![
        get("/")
            .gives(200)
            .header("referrer-policy", "strict-origin-when-cross-origin")
            .header("x-xss-protection", "1; mode=block")
            .header("x-frame-options", "sameorigin")
            .lacks("strict-transport-security"),
        get("/notes").gives(200).header("cache-control", "no-cache").lacks("x-list"),
        get("/assets/x.js").gives(200).header("cache-control", "max-age=31536000, immutable"),
        get("/assets/x.js").gives(200).header("x-list", "one, two"),
        get("/assets/missing.js").gives(404).header("cache-control", "no-store"),
        get("/embed.html").gives(200).header("x-frame-options", "DENY"),
    ]
}

fn negotiation() -> Vec<Case> {
    let varies = |case: Case| case.gives(200).header("vary", "Accept-Encoding");
    let accepting = |codings| varies(get("/article").with("accept-encoding", codings));
    vec![
        varies(get("/article")).body(article()).lacks("content-encoding"),
        accepting("gzip, deflate, br").header("content-encoding", "br"),
        accepting("gzip, br;q=0").header("content-encoding", "gzip"),
        accepting("br;q=0.5, GZIP;q=0.8").header("content-encoding", "gzip"),
        accepting("*").header("content-encoding", "br"),
        accepting("zstd").body(article()),
        accepting("").body(article()),
        accepting("*;q=0").body(article()),
        get("/notes").with("accept-encoding", "br, identity;q=0").serves("notes").lacks("vary"),
    ]
}

fn ranges() -> Vec<Case> {
    const BINARY: &str = "application/octet-stream";
    let many: Vec<_> = (0..50).map(|at| format!("{at}-{at}")).collect();
    let range = |range: &str| get("/digits").with("range", range);
    let part = |asked, given, body: &str| range(asked).gives(206).header("content-range", given).body(body);
    vec![
        get("/digits").serves(digits()).header("accept-ranges", "bytes"),
        part("bytes=0-1", "bytes 0-1/1000", "01"),
        part("bytes=0-99999", "bytes 0-999/1000", &digits()),
        part("bytes=997-", "bytes 997-999/1000", "789"),
        part("bytes=-2", "bytes 998-999/1000", "89"),
        range("bytes=1000-").gives(416).header("content-range", "bytes */1000"),
        several("/digits", digits().as_bytes(), "text/plain; charset=utf-8", &[(0, 9), (500, 509)]),
        several("/article", article().as_bytes(), "text/html; charset=utf-8", &[(9, 9), (0, 8)])
            .with("accept-encoding", "br")
            .lacks("content-encoding"),
        several("/1200000.bin", &noise(1, 1_200_000), BINARY, &[(1, 2), (9, 20_000), (30_000, 1_199_999)]),
        part("bytes=0-1,1000-", "bytes 0-1/1000", "01"),
        range("bytes=0-,0-").serves(digits()),
        range(&format!("bytes={}", many.join(","))).serves(digits()),
        range("lines=0-1").serves(digits()),
        get("/missing").with("range", "bytes=0-1").gives(404).body("lost"),
        get("/1200000.bin").with("range", "bytes=7-").gives(206).body(&noise(1, 1_200_000)[7..]),
        get("/article")
            .with("range", "bytes=0-2")
            .with("accept-encoding", "br")
            .gives(206)
            .body("<p>")
            .header("vary", "Accept-Encoding")
            .lacks("content-encoding"),
    ]
}

fn several(target: &str, whole: &[u8], media_type: &str, ranges: &[(usize, usize)]) -> Case {
    let (boundary, mut body) = (&digest(whole)[..32], Vec::new());
    for &(first, last) in ranges {
        body.extend(format!("\r\n--{boundary}\r\nContent-Type: {media_type}\r\n").bytes());
        body.extend(format!("Content-Range: bytes {first}-{last}/{}\r\n\r\n", whole.len()).bytes());
        body.extend(&whole[first..=last]);
    }
    body.extend(format!("\r\n--{boundary}--\r\n").bytes());
    let ranges: Vec<_> = ranges.iter().map(|(first, last)| format!("{first}-{last}")).collect();
    let case = get(target).with("range", &format!("bytes={}", ranges.join(","))).gives(206).body(body);
    case.header("content-type", &format!("multipart/byteranges; boundary={boundary}")).lacks("content-range")
}

fn conditionals() -> Vec<Case> {
    let tag = format!("\"{}\"", digest(article().as_bytes()));
    let given = |name, value: &str| get("/article").with(name, value);
    vec![
        get("/article").gives(200).header("etag", &tag),
        given("if-none-match", &tag)
            .gives(304)
            .header("etag", &tag)
            .header("vary", "Accept-Encoding")
            .header("cache-control", "no-cache"),
        given("if-none-match", &format!("\"other\", W/{tag}")).gives(304),
        given("if-none-match", "*").gives(304),
        given("if-none-match", "\"other\"").serves(article()),
        given("if-none-match", &tag).with("accept-encoding", "gzip").gives(200),
        given("if-match", &tag).serves(article()),
        given("if-match", &format!("W/{tag}")).gives(412),
        given("if-range", &tag).with("range", "bytes=0-2").gives(206).body("<p>"),
        given("if-range", "\"other\"").with("range", "bytes=0-2").serves(article()),
        given("if-modified-since", "Thu, 01 Jan 2099 00:00:00 GMT").serves(article()),
        get("/missing").with("if-none-match", "*").gives(404),
    ]
}

/// Each protocol counts a head's bytes and fields in its own way, so those two are only approached here.
fn limits() -> Vec<Case> {
    let target_of = |length: usize| get(&format!("/notes?{}", "q".repeat(length - "/notes?".len())));
    let fields = |count, size| {
        (0..count).fold(get("/notes"), |case, n| case.with(&format!("x-{n}"), &"v".repeat(size)))
    };
    vec![
        target_of(8192).serves("notes"),
        target_of(8193).gives(414),
        target_of(40_000).gives(414),
        fields(4, 8000).serves("notes"),
        fields(4, 8192).gives(431),
        fields(25, 4096).gives(431),
        fields(123, 1).serves("notes"),
        fields(129, 1).gives(431),
        get("/notes").uploading(16 * 1024).serves("notes"),
        get("/notes").uploading(16 * 1024 + 1).gives(413),
        get("/notes").serves("notes"),
    ]
}

fn go_archive() -> Vec<Case> {
    let go = |target| get(target).with("host", "go.test");
    vec![
        go("/notes").serves(include_bytes!("../../../../shared/tests/fixtures/legacy/site/notes.txt")),
        go("/notes").with("range", "bytes=0-1").gives(206).header("content-range", "bytes 0-1/12"),
        go("/style.css").with("accept-encoding", "gzip").gives(200).header("content-encoding", "gzip"),
        go("/style.css").with("range", "bytes=0-1,5-6").gives(200).header("content-encoding", "gzip"),
        go("/blog").redirects(308, "/blog/"),
        go("/missing").gives(404),
    ]
}

//! `--minify`.

use base64::prelude::*;
use sha2::{Digest, Sha256, Sha384};

use super::*;

#[test]
fn files_shrink_unless_they_are_broken_or_pinned_by_a_hash() {
    let (pinned, inline) = ("pinned( 1 ) // script\n", " inline( 2 ) ");
    let integrity = format!(
        "<script src=pinned.js integrity=sha384-{}></script>",
        BASE64_STANDARD.encode(Sha384::digest(pinned))
    );
    let policy = format!(
        "/*\n  Content-Security-Policy: script-src 'sha256-{}'",
        BASE64_STANDARD.encode(Sha256::digest(inline))
    );
    let listed = format!(r#"{{"/listed.js": "{:x}"}}"#, Sha256::digest("listed( 1 )"));
    let large = "f( 1 )\n".repeat(100_000);
    let files = [
        ("a.html", "<p>  text <!-- a note -->  </p>", Some("<p>  text   </p>")),
        ("a.css", "a { color: red } /* note */", Some("a{color:red}")),
        ("a.js", "f( 1 ) // note", Some("f(1)")),
        ("broken.js", "f( 1 // note", None),
        ("mapped.js", "f( 1 )\n//# sourceMappingURL=mapped.js.map", None),
        ("pinned.js", pinned, None),
        ("loader.html", &integrity, None),
        ("policed.html", &format!("<p>  <script>{inline}</script>"), None),
        ("listed.js", "listed( 1 )", None),
        ("ngsw.json", &listed, None),
        ("large.js", &large, None),
        ("empty.html", "<script src=a.js></script>\n  <p>", Some("<script src=a.js></script>\n<p>")),
        ("empty.md5", "d41d8cd98f00b204e9800998ecf8427e", None),
        ("a.txt", "a  b", None),
    ];
    let site = Site::with(files.map(|(name, content, _)| (name, content)));
    site.write("_headers", policy);
    pack(&site, &["--minify"]);
    let server = serve(&site);
    for (name, content, minified) in files {
        assert_eq!(server.get(&format!("/{name}")).text(), minified.unwrap_or(content));
    }
}

#[test]
fn turning_it_on_changes_no_file_that_is_immutable() {
    let (published, new) = (bundle_path(1), bundle_path(2));
    let site = Site::with([(&published[1..], "f( 1 )")]);
    pack(&site, &[]);
    site.write(&new[1..], "f( 2 )");
    for _ in 0..2 {
        assert!(!pack(&site, &["--minify"]).contains("warning"));
        let server = serve(&site);
        assert_eq!((server.get(&published).text(), server.get(&new).text()), ("f( 1 )", "f(2)"));
    }
}

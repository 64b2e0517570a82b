//! What the server says of itself below `/__/kawipiko/`.

use std::borrow::Cow;
use std::sync::LazyLock;

use shared::about::Build;
use shared::cli::Result;
use shared::manual;
use worker::Page;

use crate::options::PROGRAM;

const TEXT: &str = "text/plain; charset=utf-8";

/// As text and as HTML. It is rendered once, not at every reload.
static MANUAL: LazyLock<Result<[String; 2]>> =
    LazyLock::new(|| Ok([manual::text(PROGRAM.manual)?, manual::html(PROGRAM.manual)?]));

pub fn special(build: &'static Build) -> Result<Vec<Page>> {
    let page =
        |name, content_type, body: &'static [u8]| Page { name, content_type, body: Cow::Borrowed(body) };
    let [text, html] = MANUAL.as_ref().map_err(Clone::clone)?;
    let mut pages = vec![
        page("version", TEXT, build.version.as_bytes()),
        page("manual.txt", TEXT, text.as_bytes()),
        page("manual.html", "text/html; charset=utf-8", html.as_bytes()),
        page("sbom.txt", TEXT, build.sbom_text.as_bytes()),
        page("sbom.json", "application/vnd.cyclonedx+json", build.sbom_json.as_bytes()),
        page("sources.md5", TEXT, build.sources_md5.as_bytes()),
        page("sources.cpio", "application/gzip", build.sources_cpio),
    ];
    let others: String = pages.iter().map(|page| format!("/__/kawipiko/{}\n", page.name)).collect();
    let about = format!("kawipiko: {}.\n\n{others}", env!("CARGO_PKG_DESCRIPTION"));
    pages.push(Page { name: "about", content_type: TEXT, body: about.into_bytes().into() });
    Ok(pages)
}

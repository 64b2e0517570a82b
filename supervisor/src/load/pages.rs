//! What the server says of itself below `/__/kawipiko/`.

use std::borrow::Cow;

use shared::about::Build;
use shared::cli::Result;
use shared::manual;
use worker::Page;

use crate::PROGRAM;

const TEXT: &str = "text/plain; charset=utf-8";

pub fn special(build: &'static Build) -> Result<Vec<Page>> {
    let page =
        |name, content_type, body: &'static [u8]| Page { name, content_type, body: Cow::Borrowed(body) };
    let made = |name, content_type, body: String| Page { name, content_type, body: body.into_bytes().into() };
    let mut pages = vec![
        page("version", TEXT, build.version.as_bytes()),
        made("manual.txt", TEXT, manual::text(PROGRAM.manual)?),
        made("manual.html", "text/html; charset=utf-8", manual::html(PROGRAM.manual)?),
        page("sbom.txt", TEXT, build.sbom_text.as_bytes()),
        page("sbom.json", "application/vnd.cyclonedx+json", build.sbom_json.as_bytes()),
        page("sources.md5", TEXT, build.sources_md5.as_bytes()),
        page("sources.cpio", "application/gzip", build.sources_cpio),
    ];
    let others: String = pages.iter().map(|page| format!("/__/kawipiko/{}\n", page.name)).collect();
    pages.push(made("about", TEXT, format!("kawipiko: {}.\n\n{others}", env!("CARGO_PKG_DESCRIPTION"))));
    Ok(pages)
}

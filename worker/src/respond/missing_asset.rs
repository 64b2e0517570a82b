//! Recognises a page that a catch-all rule sends in place of a missing script, style, font or image.
//!
//! Such paths often have a year of caching. A browser that kept the page would stay broken once the file is there.

use shared::headers::Block;

const ASSET_EXTENSIONS: [&str; 23] = [
    "js", "mjs", "cjs", "wasm", "map", "css", "woff", "woff2", "ttf", "otf", "eot", "png", "apng", "jpg",
    "jpeg", "gif", "webp", "avif", "jxl", "bmp", "svg", "svgz", "ico",
];

/// Whether `path` asks for an asset, and `content` describes HTML.
pub(super) fn is_page_for_asset(path: &[u8], content: Block) -> bool {
    let Some(dot) = memchr::memrchr(b'.', path) else { return false };
    ASSET_EXTENSIONS.iter().any(|extension| path[dot + 1..].eq_ignore_ascii_case(extension.as_bytes()))
        && content
            .get("Content-Type")
            .is_some_and(|it| it.starts_with(b"text/html") || it.starts_with(b"application/xhtml+xml"))
}

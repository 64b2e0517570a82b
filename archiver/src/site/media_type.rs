//! Names a file's content type: by its extension, or failing that by its first bytes.

use std::borrow::Cow;

use super::split_extension;

/// How much of a file [`MediaType::of`] looks at.
pub(crate) const SNIFFED_BYTES: usize = 512;

/// A media type without parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MediaType(&'static str);

impl MediaType {
    pub fn of(name: &[u8], head: &[u8]) -> Self {
        let extension = String::from_utf8_lossy(split_extension(name).1).to_ascii_lowercase();
        let known = corrected(&extension).or_else(|| mime_guess::from_ext(&extension).first_raw());
        Self(known.unwrap_or_else(|| sniff(head)))
    }

    /// The value of `Content-Type`.
    pub fn header(self) -> Cow<'static, str> {
        let is_text = self.0.starts_with("text/")
            || self.0.ends_with("+xml")
            || matches!(self.0, "application/json" | "application/xml");
        if is_text { Cow::Owned([self.0, "; charset=utf-8"].concat()) } else { Cow::Borrowed(self.0) }
    }

    /// Whether the format compresses its own content, so that trying again wastes time.
    pub fn is_compressed(self) -> bool {
        match self.0.split_once('/').unwrap_or_default() {
            ("image", kind) => {
                matches!(kind, "png" | "apng" | "jpeg" | "gif" | "webp" | "avif" | "heic" | "heif" | "jxl")
            }
            ("audio", kind) => {
                matches!(kind, "mpeg" | "mp4" | "m4a" | "aac" | "ogg" | "opus" | "webm" | "flac" | "x-flac")
            }
            ("video", kind) => {
                matches!(kind, "mp4" | "mpeg" | "webm" | "ogg" | "quicktime" | "x-matroska" | "iso.segment")
            }
            ("font", kind) => matches!(kind, "woff" | "woff2"),
            ("application", kind) => {
                const ARCHIVES: [&str; 9] = [
                    "zip",
                    "gzip",
                    "zstd",
                    "x-xz",
                    "x-bzip2",
                    "x-brotli",
                    "x-7z-compressed",
                    "vnd.rar",
                    "java-archive",
                ];
                ARCHIVES.contains(&kind) || kind.ends_with("+zip")
            }
            _ => false,
        }
    }
}

/// Extensions for which `mime_guess` has no type, or not the one that browsers expect today.
fn corrected(extension: &str) -> Option<&'static str> {
    Some(match extension {
        "js" | "mjs" | "cjs" => "text/javascript",
        "map" => "application/json",
        "md" | "markdown" => "text/markdown",
        "xml" => "application/xml",
        "xsl" | "xslt" => "application/xslt+xml",
        "woff" => "font/woff",
        "otf" => "font/otf",
        "ttc" => "font/collection",
        "m3u8" => "application/vnd.apple.mpegurl",
        "m4a" => "audio/mp4",
        "m4s" => "video/iso.segment",
        "ts" => "video/mp2t",
        "br" => "application/x-brotli",
        "rar" => "application/vnd.rar",
        "svgz" | "tgz" => "application/gzip",
        "zst" => "application/zstd",
        _ => return None,
    })
}

/// Tells text from binary as the WHATWG MIME Sniffing Standard does, then looks for a signature.
fn sniff(head: &[u8]) -> &'static str {
    let is_binary = |byte: &u8| matches!(byte, 0..=0x08 | 0x0b | 0x0e..=0x1a | 0x1c..=0x1f);
    // A browser lets a byte-order mark override the charset that we state.
    let is_utf16 = head.starts_with(b"\xff\xfe") || head.starts_with(b"\xfe\xff");
    if !is_utf16 && head.iter().any(is_binary) {
        return infer::get(head).map_or("application/octet-stream", |kind| kind.mime_type());
    }
    let text = head.strip_prefix(b"\xef\xbb\xbf").unwrap_or(head).trim_ascii_start();
    match text {
        _ if infer::text::is_html(text) => "text/html",
        _ if text.starts_with(b"<svg") => "image/svg+xml",
        _ if text.starts_with(b"<?xml") => "application/xml",
        _ if text.starts_with(b"%PDF-") => "application/pdf",
        _ => "text/plain",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(name: &str, head: &[u8]) -> Cow<'static, str> {
        MediaType::of(name.as_bytes(), head).header()
    }

    #[test]
    fn a_known_extension_decides_in_any_letter_case() {
        assert_eq!(header("A.HTML", b"\0"), "text/html; charset=utf-8");
        assert_eq!(header("app.mjs", b""), "text/javascript; charset=utf-8");
        assert_eq!(header("logo.Svg", b""), "image/svg+xml; charset=utf-8");
        assert_eq!(header("site.webmanifest", b""), "application/manifest+json");
        assert_eq!(header("m.wasm", b""), "application/wasm");
    }

    #[test]
    fn other_files_are_sniffed() {
        assert_eq!(header("page", b"\n <!doctype html><p>"), "text/html; charset=utf-8");
        assert_eq!(header("photo.unheard-of", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"), "image/png");
        assert_eq!(header("CARS", b"BMW and MZ"), "text/plain; charset=utf-8");
        assert_eq!(header("empty", b""), "text/plain; charset=utf-8");
        assert_eq!(header("blob", b"\x01\x02\x03"), "application/octet-stream");
    }

    #[test]
    fn compressed_formats_are_known() {
        let is_compressed = |name: &&str| MediaType::of(name.as_bytes(), b"").is_compressed();
        let compressed =
            ["a.png", "a.jpg", "a.woff2", "a.mp4", "a.mp3", "a.gz", "a.br", "a.xz", "a.zip", "a.epub"];
        assert_eq!(compressed.iter().find(|name| !is_compressed(name)), None);
        assert_eq!(
            ["a.svg", "a.ico", "a.ttf", "a.wasm", "a.wav", "a.ts"].into_iter().find(is_compressed),
            None
        );
    }
}

//! Names a file's content type: by its path or extension, or failing that by its first bytes.

use std::borrow::Cow;
use std::io;

use shared::archive::Encoding;

use super::{charset, split_extension};
use crate::body::content::Content;

/// How much of a file is searched for a signature.
pub(crate) const SNIFFED_BYTES: usize = 512;

const BINARY: &str = "application/octet-stream";

const APPLE: &str = "apple-app-site-association";

pub(crate) const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// What the headers of a response say of its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MediaType {
    /// The type without parameters.
    pub essence: &'static str,
    /// Whether it is text, and in UTF-8.
    is_utf8: bool,
    /// The `Content-Encoding` that the file itself has.
    pub encoding: Option<Encoding>,
}

impl MediaType {
    pub const BINARY: Self = Self { essence: BINARY, is_utf8: false, encoding: None };

    pub const WEBP: Self = Self { essence: "image/webp", ..Self::BINARY };

    /// `path` is the decoded URL path that spells the file's own name.
    pub fn of(path: &[u8], content: &Content) -> io::Result<Self> {
        let head = content.part(0, SNIFFED_BYTES)?;
        let essence = by_name(path).unwrap_or_else(|| sniff(&head));
        if essence == "image/svg+xml" && head.starts_with(GZIP_MAGIC) {
            return Ok(Self { essence, is_utf8: false, encoding: Some(Encoding::Gzip) });
        }
        let is_text = essence.starts_with("text/")
            || essence.ends_with("+xml")
            || matches!(essence, "application/json" | "application/xml");
        Ok(Self { essence, is_utf8: is_text && charset::is_utf8(content)?, encoding: None })
    }

    /// The type of a file that decodes to what `path` names.
    pub fn encoded(path: &[u8], encoding: Encoding) -> Self {
        Self { essence: by_name(path).unwrap_or(BINARY), is_utf8: false, encoding: Some(encoding) }
    }

    /// The value of `Content-Type`.
    pub fn header(self) -> Cow<'static, str> {
        if self.is_utf8 { [self.essence, "; charset=utf-8"].concat().into() } else { self.essence.into() }
    }

    /// Whether it is a page or readable text, and so in no encoding, whatever a rule for its folder says.
    pub fn is_plain(self) -> bool {
        self.is_utf8 || self.essence == "text/html"
    }

    /// Whether the content is compressed already, so that trying again wastes time.
    pub fn is_compressed(self) -> bool {
        match self.essence.split_once('/').unwrap_or_default() {
            _ if self.encoding.is_some() => true,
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
                const ARCHIVES: [&str; 12] = [
                    "zip",
                    "gzip",
                    "zstd",
                    "x-xz",
                    "x-bzip2",
                    "x-brotli",
                    "x-7z-compressed",
                    "vnd.rar",
                    "java-archive",
                    "x-rpm",
                    "vnd.debian.binary-package",
                    "vnd.android.package-archive",
                ];
                ARCHIVES.contains(&kind) || kind.ends_with("+zip")
            }
            _ => false,
        }
    }
}

/// Whether `name` is that of an image, a video, an archive or the like.
pub(crate) fn is_compressed_by_name(name: &[u8]) -> bool {
    by_name(name).is_some_and(|essence| MediaType { essence, ..MediaType::BINARY }.is_compressed())
}

fn by_name(path: &[u8]) -> Option<&'static str> {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    let extension = String::from_utf8_lossy(split_extension(name).1).to_ascii_lowercase();
    corrected(&extension)
        .or_else(|| mime_guess::from_ext(&extension).first_raw())
        .or_else(|| well_known(str::from_utf8(path).ok()?))
}

/// The types that specifications give to well-known URIs (RFC 8615) without an extension.
fn well_known(path: &str) -> Option<&'static str> {
    // Apple also looks in the top folder.
    let name = path.strip_prefix("/.well-known/").or(path.strip_prefix('/').filter(|&it| it == APPLE))?;
    // What follows a slash is an issuer, a user or the like.
    Some(match name.split('/').next()? {
        APPLE
        | "gs1resolver"
        | "lnurlp"
        | "matrix"
        | "nodeinfo"
        | "oauth-authorization-server"
        | "oauth-protected-resource"
        | "openid-configuration"
        | "openid-credential-issuer"
        | "passkey-endpoints"
        | "web-app-origin-association"
        | "web-identity"
        | "webauthn" => "application/json",
        "api-catalog" => "application/linkset+json",
        "core" => "application/link-format",
        "host-meta" => "application/xrd+xml",
        "http-message-signatures-directory" => "application/http-message-signatures-directory+json",
        "openid-federation" => "application/entity-statement+jwt",
        "openpgpkey" if name.contains("/hu/") => BINARY,
        "traffic-advice" => "application/trafficadvice+json",
        "webfinger" => "application/jrd+json",
        _ => return None,
    })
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
        "aab" => BINARY,
        "appimage" => "application/vnd.appimage",
        "br" => "application/x-brotli",
        "deb" | "udeb" => "application/vnd.debian.binary-package",
        "dmg" => "application/x-apple-diskimage",
        "iso" => "application/x-iso9660-image",
        "msi" => "application/x-msi",
        "rpm" => "application/x-rpm",
        "rar" => "application/vnd.rar",
        "svgz" => "image/svg+xml",
        "tgz" => "application/gzip",
        "zst" => "application/zstd",
        _ => return None,
    })
}

/// Tells text from binary as the WHATWG MIME Sniffing Standard does, then looks for a signature.
fn sniff(head: &[u8]) -> &'static str {
    let is_binary = |byte: &u8| matches!(byte, 0..=0x08 | 0x0b | 0x0e..=0x1a | 0x1c..=0x1f);
    let is_utf16 = head.starts_with(b"\xff\xfe") || head.starts_with(b"\xfe\xff");
    if !is_utf16 && head.iter().any(is_binary) {
        return infer::get(head).map_or(BINARY, |kind| kind.mime_type());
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

    fn media_type(name: &str, bytes: &[u8]) -> MediaType {
        MediaType::of(name.as_bytes(), &Content::from_bytes(bytes.into(), None)).unwrap()
    }

    fn header(name: &str, bytes: &[u8]) -> Cow<'static, str> {
        media_type(name, bytes).header()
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
        let is_compressed = |name: &&str| media_type(name, b"").is_compressed();
        let compressed =
            ["a.png", "a.jpg", "a.woff2", "a.mp4", "a.mp3", "a.gz", "a.br", "a.xz", "a.zip", "a.epub"];
        assert_eq!(compressed.iter().find(|name| !is_compressed(name)), None);
        assert_eq!(
            ["a.svg", "a.ico", "a.ttf", "a.wasm", "a.wav", "a.ts"].into_iter().find(is_compressed),
            None
        );
    }
}

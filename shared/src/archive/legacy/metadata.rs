//! The Go program's metadata record: headers as pairs of numbered names and numbered or literal values.

use crate::archive::Encoding;
use crate::archive::key::HEX_DIGEST;
use crate::headers::Headers;
use crate::wire::Reader;

pub(super) struct Metadata<'a> {
    pub status: u16,
    pub headers: Headers,
    pub encoding: Encoding,
    pub location: Option<&'a [u8]>,
    /// Where in the record the digits of the ETag start.
    pub etag: Option<usize>,
}

impl<'a> Metadata<'a> {
    /// An empty record means 200 with no headers.
    pub fn parse(record: &'a [u8]) -> Option<Self> {
        let mut metadata = Self {
            status: 200,
            headers: Headers::default(),
            encoding: Encoding::Identity,
            location: None,
            etag: None,
        };
        let mut reader = Reader(record);
        while !reader.0.is_empty() {
            let (name, value) = (id(b'h', reader.bytes(8)?)?, value(&mut reader)?);
            let text = || str::from_utf8(value).ok().filter(|text| !text.contains(char::is_control));
            match name {
                0x01 => metadata.status = text()?.parse().ok()?,
                0x18 => metadata.headers.set("Cache-Control", text()?),
                0x1d => {
                    metadata.encoding = *Encoding::ALL.iter().find(|known| Some(known.token()) == text())?
                }
                0x26 => metadata.headers.set("Content-Type", text()?),
                0x2c if value.len() == HEX_DIGEST && value.iter().all(u8::is_ascii_hexdigit) => {
                    metadata.headers.etag = true;
                    metadata.etag = Some(record.len() - reader.0.len() - HEX_DIGEST);
                }
                0x3f => metadata.location = Some(value),
                _ => return None,
            }
        }
        Some(metadata)
    }
}

/// A value id, or `Z`, a length as three letters in base 25, and so many bytes.
fn value<'a>(reader: &mut Reader<'a>) -> Option<&'a [u8]> {
    let [b'Z', letters @ ..] = *reader.0.first_chunk::<4>()? else {
        return VALUES.get(id(b'H', reader.bytes(8)?)?.checked_sub(1)?).map(|value| value.as_bytes());
    };
    let digit = |letter: u8| letter.checked_sub(b'a').filter(|&digit| digit < 25).map(usize::from);
    let length = letters.into_iter().try_fold(0, |length, letter| Some(length * 25 + digit(letter)?))?;
    reader.bytes(4)?;
    reader.bytes(length)
}

/// A letter and seven hex digits.
fn id(letter: u8, bytes: &[u8]) -> Option<usize> {
    usize::from_str_radix(str::from_utf8(bytes.strip_prefix(&[letter])?).ok()?, 16).ok()
}

/// From `H0000001` on.
const VALUES: [&str; 71] = [
    "public, immutable, max-age=3600",
    "no-store, max-age=0",
    "identity",
    "deflate",
    "gzip",
    "br",
    "max-age=31536000",
    "upgrade-insecure-requests",
    "strict-origin-when-cross-origin",
    "nosniff",
    "1; mode=block",
    "sameorigin",
    "200",
    "404",
    "text/plain; charset=utf-8",
    "text/csv; charset=utf-8",
    "text/html; charset=utf-8",
    "text/css; charset=utf-8",
    "application/javascript; charset=utf-8",
    "application/json; charset=utf-8",
    "application/xml; charset=utf-8",
    "application/xslt+xml; charset=utf-8",
    "application/xhtml+xml; charset=utf-8",
    "image/svg+xml; charset=utf-8",
    "image/png",
    "image/jpeg",
    "image/webp",
    "image/gif",
    "image/x-icon",
    "image/bmp",
    "image/tiff",
    "image/apng",
    "image/avif",
    "image/avif-sequence",
    "image/heic",
    "image/heic-sequence",
    "image/heif",
    "image/heif-sequence",
    "font/otf",
    "font/ttf",
    "font/woff",
    "font/woff2",
    "audio/wav",
    "audio/midi",
    "audio/aac",
    "audio/opus",
    "audio/mpeg",
    "audio/webm",
    "audio/ogg",
    "video/x-msvideo",
    "video/mp4",
    "video/mpeg",
    "video/webm",
    "video/ogg",
    "application/pdf",
    "application/postscript",
    "text/calendar",
    "application/zip",
    "application/octet-stream",
    "text/plain; charset=utf-16be",
    "text/plain; charset=utf-16le",
    "audio/aiff",
    "audio/basic",
    "audio/wave",
    "video/avi",
    "font/collection",
    "application/ogg",
    "application/vnd.ms-fontobject",
    "application/wasm",
    "application/x-gzip",
    "application/x-rar-compressed",
];

//! Response fields as each version of HTTP spells them.
//!
//! HPACK and QPACK are written without the dynamic table, so an encoded field means the same on every
//! connection and can be stored in an archive.

/// One of the three spellings: [`Http1`], [`Hpack`] or [`Qpack`].
pub trait Dialect {
    /// The place of this dialect's rendering in a stored header block.
    const SLOT: usize;

    /// Opens a field section.
    fn status(out: &mut Vec<u8>, status: u16);

    /// Appends a field as fast as can be, for values that are computed for each response.
    fn computed(out: &mut Vec<u8>, name: Name, value: &[u8]);

    /// Appends any field as compactly as can be, for those that are encoded ahead of time.
    fn stored(out: &mut Vec<u8>, name: &str, value: &[u8]);
}

/// A field name with its places in the static tables (RFC 7541 and RFC 9204, appendix A).
#[derive(Clone, Copy)]
pub struct Name {
    text: &'static str,
    hpack: Option<u8>,
    qpack: Option<u8>,
}

impl Name {
    pub const ACCEPT_RANGES: Self = Self::new("Accept-Ranges", Some(18), Some(32));
    pub const CONTENT_ENCODING: Self = Self::new("Content-Encoding", Some(26), Some(42));
    pub const CONTENT_LENGTH: Self = Self::new("Content-Length", Some(28), Some(4));
    pub const CONTENT_RANGE: Self = Self::new("Content-Range", Some(30), None);
    pub const DATE: Self = Self::new("Date", Some(33), Some(6));
    pub const ETAG: Self = Self::new("ETag", Some(34), Some(7));
    pub const LOCATION: Self = Self::new("Location", Some(46), Some(12));
    pub const VARY: Self = Self::new("Vary", Some(59), Some(59));

    /// The names that stored fields commonly have.
    const STORED: [Self; 12] = [
        Self::new("Access-Control-Allow-Origin", Some(20), Some(35)),
        Self::new("Allow", Some(22), None),
        Self::new("Alt-Svc", None, Some(83)),
        Self::new("Cache-Control", Some(24), Some(36)),
        Self::new("Content-Disposition", Some(25), Some(3)),
        Self::new("Content-Security-Policy", None, Some(85)),
        Self::new("Content-Type", Some(31), Some(44)),
        Self::new("Link", Some(45), Some(11)),
        Self::new("Strict-Transport-Security", Some(56), Some(56)),
        Self::new("X-Content-Type-Options", None, Some(61)),
        Self::new("X-Frame-Options", None, Some(97)),
        Self::new("X-XSS-Protection", None, Some(62)),
    ];

    const fn new(text: &'static str, hpack: Option<u8>, qpack: Option<u8>) -> Self {
        Self { text, hpack, qpack }
    }

    fn find(text: &str) -> Option<Self> {
        Self::STORED.into_iter().find(|name| name.text.eq_ignore_ascii_case(text))
    }
}

/// RFC 9112, sections 4 and 5.
pub struct Http1;

impl Dialect for Http1 {
    const SLOT: usize = 0;

    #[inline(always)]
    fn status(out: &mut Vec<u8>, status: u16) {
        if status == 200 {
            return out.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
        }
        for part in [b"HTTP/1.1 ", &digits(status)[..], b" ", reason(status).as_bytes(), b"\r\n"] {
            out.extend_from_slice(part);
        }
    }

    #[inline(always)]
    fn computed(out: &mut Vec<u8>, name: Name, value: &[u8]) {
        Self::stored(out, name.text, value);
    }

    #[inline(always)]
    fn stored(out: &mut Vec<u8>, name: &str, value: &[u8]) {
        out.extend_from_slice(name.as_bytes());
        out.extend_from_slice(b": ");
        out.extend_from_slice(value);
        out.extend_from_slice(b"\r\n");
    }
}

/// RFC 7541, sections 6.1 and 6.2.2.
pub struct Hpack;

impl Hpack {
    #[inline(always)]
    fn name(out: &mut Vec<u8>, text: &str, index: Option<u8>) {
        put_integer(out, 0, 4, index.map_or(0, u64::from));
        if index.is_none() {
            put_compact(out, 0, 7, text.to_ascii_lowercase().as_bytes());
        }
    }
}

impl Dialect for Hpack {
    const SLOT: usize = 1;

    #[inline(always)]
    fn status(out: &mut Vec<u8>, status: u16) {
        match status {
            200 => out.push(0x80 | 8),
            206 => out.push(0x80 | 10),
            304 => out.push(0x80 | 11),
            404 => out.push(0x80 | 13),
            _ => Self::computed(out, Name::new(":status", Some(8), None), &digits(status)),
        }
    }

    #[inline(always)]
    fn computed(out: &mut Vec<u8>, name: Name, value: &[u8]) {
        // The usual case needs no loop, and one check for room.
        if let (Some(index @ 15..), ..127) = (name.hpack, value.len()) {
            out.extend_from_slice(&[15, index - 15, value.len() as u8]);
            return out.extend_from_slice(value);
        }
        Self::name(out, name.text, name.hpack);
        put_literal(out, 0, 7, value);
    }

    fn stored(out: &mut Vec<u8>, name: &str, value: &[u8]) {
        Self::name(out, name, Name::find(name).and_then(|name| name.hpack));
        put_compact(out, 0, 7, value);
    }
}

/// RFC 9204, section 4.5.
pub struct Qpack;

impl Qpack {
    #[inline(always)]
    fn name(out: &mut Vec<u8>, text: &str, index: Option<u8>) {
        match index {
            Some(index) => put_integer(out, 0x50, 4, index.into()),
            None => put_compact(out, 0x20, 3, text.to_ascii_lowercase().as_bytes()),
        }
    }
}

impl Dialect for Qpack {
    const SLOT: usize = 2;

    #[inline]
    fn status(out: &mut Vec<u8>, status: u16) {
        // The prefix says that the section needs no entry of the dynamic table.
        out.extend_from_slice(&[0, 0]);
        match status {
            200 => out.push(0xc0 | 25),
            304 => out.push(0xc0 | 26),
            404 => out.push(0xc0 | 27),
            _ => Self::computed(out, Name::new(":status", None, Some(24)), &digits(status)),
        }
    }

    #[inline(always)]
    fn computed(out: &mut Vec<u8>, name: Name, value: &[u8]) {
        Self::name(out, name.text, name.qpack);
        put_literal(out, 0, 7, value);
    }

    fn stored(out: &mut Vec<u8>, name: &str, value: &[u8]) {
        Self::name(out, name, Name::find(name).and_then(|name| name.qpack));
        put_compact(out, 0, 7, value);
    }
}

/// The reason phrase of each status that the server can send.
pub fn reason(status: u16) -> &'static str {
    match status {
        200 => "OK",
        204 => "No Content",
        206 => "Partial Content",
        301 => "Moved Permanently",
        302 => "Found",
        303 => "See Other",
        304 => "Not Modified",
        307 => "Temporary Redirect",
        308 => "Permanent Redirect",
        400 => "Bad Request",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        410 => "Gone",
        412 => "Precondition Failed",
        413 => "Content Too Large",
        414 => "URI Too Long",
        416 => "Range Not Satisfiable",
        421 => "Misdirected Request",
        431 => "Request Header Fields Too Large",
        500 => "Internal Server Error",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        505 => "HTTP Version Not Supported",
        _ => "",
    }
}

/// Appends `value` in the low `bits` of a byte that starts with `flags` (RFC 7541, section 5.1).
#[inline(always)]
pub fn put_integer(out: &mut Vec<u8>, flags: u8, bits: u32, value: u64) {
    let full = (1 << bits) - 1;
    out.push(flags | value.min(full) as u8);
    let Some(mut rest) = value.checked_sub(full) else { return };
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

#[inline(always)]
fn put_literal(out: &mut Vec<u8>, flags: u8, bits: u32, text: &[u8]) {
    put_integer(out, flags, bits, text.len() as u64);
    out.extend_from_slice(text);
}

/// Appends a string, Huffman-coded if that is shorter (RFC 7541, section 5.2).
fn put_compact(out: &mut Vec<u8>, flags: u8, bits: u32, text: &[u8]) {
    let mut coded = Vec::with_capacity(text.len());
    match httlib_huffman::encode(text, &mut coded) {
        Ok(()) if coded.len() < text.len() => put_literal(out, flags | 1 << bits, bits, &coded),
        _ => put_literal(out, flags, bits, text),
    }
}

fn digits(status: u16) -> [u8; 3] {
    [status / 100, status / 10, status].map(|part| b'0' + (part % 10) as u8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_match_the_examples_of_rfc_7541() {
        for (bits, value, bytes) in
            [(5, 10, &[10][..]), (5, 1337, &[31, 154, 10]), (8, 42, &[42]), (4, 15, &[15, 0])]
        {
            let mut out = Vec::new();
            put_integer(&mut out, 0, bits, value);
            assert_eq!(out, bytes);
        }
    }

    #[test]
    fn a_stored_field_uses_the_static_table_and_huffman_coding() {
        let mut out = Vec::new();
        Hpack::stored(&mut out, "cache-control", b"private");
        assert_eq!(out, [0x0f, 9, 0x85, 0xae, 0xc3, 0x77, 0x1a, 0x4b]);
    }
}

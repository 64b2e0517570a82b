//! Paths and hosts, between their spelling in a URL (RFC 3986) and the one in an archive.

/// What `%2F` decodes to. It must not separate segments, and no path can otherwise hold a NUL.
pub const ESCAPED_SLASH: u8 = 0;

/// The path does not start with a slash, or holds a bad escape, a NUL, a control byte or a space.
#[derive(Debug, PartialEq, Eq)]
pub struct BadPath;

/// Decodes `raw` once, resolves dot segments and merges repeated slashes.
///
/// Nearly every path needs none of this and is returned as it is; the others are built in `scratch`.
#[inline]
pub fn decode_path<'a>(raw: &'a [u8], scratch: &'a mut Vec<u8>) -> Result<&'a [u8], BadPath> {
    if is_canonical(raw) {
        return Ok(raw);
    }
    canonicalise(raw, scratch)?;
    Ok(scratch)
}

/// True for a path that [`decode_path`] leaves alone and that has no query or fragment.
#[inline]
pub fn is_canonical(raw: &[u8]) -> bool {
    // Each byte's traits meet those that the byte before it forbids. There is no branch to mispredict.
    let (mut found, mut forbidden) = (0, NEEDS_WORK);
    for &byte in raw {
        let (traits, forbids) = PATH_TRAITS[usize::from(byte)];
        (found, forbidden) = (found | traits & forbidden, forbids);
    }
    found == 0 && raw.starts_with(b"/")
}

/// Appends a decoded path, or a part of one, as a URL spells it.
pub fn encode_path(path: &[u8], out: &mut Vec<u8>) {
    encode(path, &IN_PATH, out);
}

/// Appends decoded text so that it stays one value of a query.
pub fn encode_query_value(text: &[u8], out: &mut Vec<u8>) {
    encode(text, &IN_QUERY_VALUE, out);
}

/// Appends text that is already a URL or a query, escaping only what no URL may hold.
pub fn encode_url(url: &[u8], out: &mut Vec<u8>) {
    encode(url, &IN_URL, out);
}

/// Percent-encoded text as a URL pattern that matches it alone, for use inside a quoted string (RFC 9842, section 2.1.1).
pub fn quote_pattern(encoded: &[u8]) -> String {
    let escape = |&byte: &u8| {
        let backslash = if b"*:+?(){}".contains(&byte) { r"\\" } else { "" };
        backslash.chars().chain([char::from(byte)])
    };
    encoded.iter().flat_map(escape).collect()
}

/// True if `authority` has only the bytes of a host and a port (RFC 9110, section 7.2).
#[inline]
pub fn is_authority(authority: &[u8]) -> bool {
    let are_valid =
        |bytes: &[u8]| bytes.iter().fold(true, |valid, &byte| valid & IN_AUTHORITY[usize::from(byte)]);
    // Loops of a known length are unrolled. The last eight bytes may overlap those before.
    match authority.last_chunk::<8>() {
        Some(last) => are_valid(last) && authority.as_chunks::<8>().0.iter().all(|chunk| are_valid(chunk)),
        None => are_valid(authority),
    }
}

/// Appends the host of `authority` without port, letter case or final dot.
pub fn normalise_host(authority: &[u8], out: &mut Vec<u8>) {
    let host = match authority.iter().rposition(|&byte| byte == b':' || byte == b']') {
        Some(colon) if authority[colon] == b':' => &authority[..colon],
        _ => authority,
    };
    out.extend(host.strip_suffix(b".").unwrap_or(host).iter().map(u8::to_ascii_lowercase));
}

fn canonicalise(raw: &[u8], out: &mut Vec<u8>) -> Result<(), BadPath> {
    out.clear();
    out.push(b'/');
    let mut segments = raw.strip_prefix(b"/").ok_or(BadPath)?.split(|&byte| byte == b'/').peekable();
    while let Some(segment) = segments.next() {
        let start = out.len();
        decode_segment(segment, out)?;
        match &out[start..] {
            b"" | b"." => out.truncate(start),
            b".." => out.truncate(memchr::memrchr(b'/', &out[..start - 1]).unwrap_or(0) + 1),
            _ if segments.peek().is_some() => out.push(b'/'),
            _ => {}
        }
    }
    Ok(())
}

/// Appends one segment, or a part of one, decoded.
pub fn decode_segment(segment: &[u8], out: &mut Vec<u8>) -> Result<(), BadPath> {
    let mut bytes = segment.iter().copied();
    while let Some(byte) = bytes.next() {
        let mut digit = || bytes.next().and_then(|digit| char::from(digit).to_digit(16)).ok_or(BadPath);
        out.push(match byte {
            b'%' => match (digit()? << 4 | digit()?) as u8 {
                0 => return Err(BadPath),
                b'/' => ESCAPED_SLASH,
                decoded => decoded,
            },
            ..=b' ' | 0x7f => return Err(BadPath),
            _ => byte,
        });
    }
    Ok(())
}

fn encode(mut text: &[u8], kept: &ByteSet, out: &mut Vec<u8>) {
    const DIGITS: &[u8; 16] = b"0123456789ABCDEF";
    while let Some(at) = text.iter().position(|&byte| !kept[usize::from(byte)]) {
        let byte = if text[at] == ESCAPED_SLASH { b'/' } else { text[at] };
        out.extend_from_slice(&text[..at]);
        out.extend([b'%', DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]]);
        text = &text[at + 1..];
    }
    out.extend_from_slice(text);
}

const NEEDS_WORK: u8 = 1;
const SLASH_OR_DOT: u8 = 2;

/// For each byte, its own traits and those that the next byte of a canonical path cannot have.
static PATH_TRAITS: [(u8, u8); 256] = {
    let mut table = [(0, NEEDS_WORK); 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte].0 = if IN_PATH[byte] { 0 } else { NEEDS_WORK };
        byte += 1;
    }
    table[b'.' as usize].0 = SLASH_OR_DOT;
    table[b'/' as usize] = (SLASH_OR_DOT, NEEDS_WORK | SLASH_OR_DOT);
    table
};

type ByteSet = [bool; 256];

static IN_PATH: ByteSet = unreserved_and(b"/:@!$&'()*+,;=");
static IN_QUERY_VALUE: ByteSet = unreserved_and(b"/:@!$'()*,");
static IN_URL: ByteSet = unreserved_and(b"/:@!$&'()*+,;=?#%[]{}|^");
static IN_AUTHORITY: ByteSet = unreserved_and(b":!$&'()*+,;=%[]");

const fn unreserved_and(mut others: &[u8]) -> ByteSet {
    let mut set = [false; 256];
    let mut byte = 0u8;
    while byte < 128 {
        set[byte as usize] = byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~');
        byte += 1;
    }
    while let [other, rest @ ..] = others {
        set[*other as usize] = true;
        others = rest;
    }
    set
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(raw: &[u8]) -> Result<Vec<u8>, BadPath> {
        decode_path(raw, &mut Vec::new()).map(<[u8]>::to_vec)
    }

    #[test]
    fn a_path_is_decoded_once_and_resolved() {
        for (raw, path) in [
            ("/", "/"),
            ("/a+b", "/a+b"),
            ("/caf%C3%a9", "/café"),
            ("/%2541", "/%41"),
            ("//a///b//", "/a/b/"),
            ("/a/./b/../c", "/a/c"),
            ("/a/b/..", "/a/"),
            ("/a/.", "/a/"),
            ("/../../a", "/a"),
            ("/a/%2e%2E/b", "/b"),
            ("/..%2fa", "/..\0a"),
            ("/.well-known/...", "/.well-known/..."),
        ] {
            assert_eq!(decoded(raw.as_bytes()), Ok(path.into()), "{raw}");
        }
    }

    #[test]
    fn a_malformed_path_is_refused() {
        for raw in ["", "a", "/%", "/%4", "/%zz", "/%+1", "/%00", "/a\0", "/a b", "/a\r\n"] {
            assert_eq!(decoded(raw.as_bytes()), Err(BadPath), "{raw:?}");
        }
    }

    #[test]
    fn a_decoded_path_is_canonical_and_survives_encoding() {
        let pieces = ["/", ".", "..", "a", "%2e", "%2F", "%25", "%0d", "\\", "é", "%3f", "+"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let tail: String = (0..random.usize(..9)).filter_map(|_| random.choice(pieces)).collect();
            let raw = format!("/{tail}");
            let path = decoded(raw.as_bytes()).unwrap();
            let mut slow = Vec::new();
            canonicalise(raw.as_bytes(), &mut slow).unwrap();
            assert_eq!(path, slow, "{raw}");
            assert!(path.split(|&byte| byte == b'/').all(|name| name != b"." && name != b".."), "{raw}");

            let mut encoded = Vec::new();
            encode_path(&path, &mut encoded);
            assert!(encoded.iter().all(|&byte| byte.is_ascii_graphic() && byte != b'\\'), "{raw}");
            assert!(!encoded.starts_with(b"//"), "{raw}");
            assert_eq!(decoded(&encoded), Ok(path), "{raw}");
        }
    }

    #[test]
    fn a_host_loses_its_port_case_and_final_dot() {
        for (authority, host) in
            [("A.Test.:8443", "a.test"), ("[::1]:80", "[::1]"), ("[::1]", "[::1]"), ("", "")]
        {
            let mut out = Vec::new();
            normalise_host(authority.as_bytes(), &mut out);
            assert_eq!(out, host.as_bytes());
        }
    }
}

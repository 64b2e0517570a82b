//! Answers several ranges with one `multipart/byteranges` body (RFC 9110, section 14.6).

use bytes::Bytes;
use shared::headers::Block;

use crate::http::body::Body;

/// How much longer than the whole content the answer may be, so that tiny ranges cannot multiply it.
const MAX_EXCESS: usize = 1 << 10;

/// The header block and the body, or nothing if the whole content should be sent instead.
///
/// `digest` is that of `whole`. It serves as the boundary, since no content can hold its own.
#[cold]
pub(super) fn compose(
    block: Block,
    whole: &Bytes,
    digest: Option<&[u8; 64]>,
    ranges: &[(u64, u64)],
) -> Option<(Vec<u8>, Body)> {
    // A client would take the encoding to be that of the multipart body.
    let mut headers = Some(block.decode()).filter(|it| it.get("Content-Encoding").is_none())?;
    let digits = digest.and_then(|digits| str::from_utf8(&digits[..32]).ok());
    let digits = digits.filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()));
    // The Go program's archives may have no digests.
    let boundary = digits.map_or_else(|| format!("kawipiko-byteranges-{}", whole.len()), str::to_owned);
    let media_type =
        headers.get("Content-Type").map(|it| format!("Content-Type: {it}\r\n")).unwrap_or_default();

    let mut pieces = Vec::with_capacity(2 * ranges.len() + 1);
    for &(first, last) in ranges {
        let length = whole.len();
        let head =
            format!("\r\n--{boundary}\r\n{media_type}Content-Range: bytes {first}-{last}/{length}\r\n\r\n");
        pieces.extend([head.into(), whole.slice_ref(whole.get(first as usize..=last as usize)?)]);
    }
    pieces.push(format!("\r\n--{boundary}--\r\n").into());
    let body: Body = pieces.into_iter().collect();
    headers.set("Content-Type", &format!("multipart/byteranges; boundary={boundary}"));
    (body.len() <= whole.len().saturating_add(MAX_EXCESS)).then(|| (headers.encode(), body))
}

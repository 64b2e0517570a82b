//! Serves a site below a path: the one of `--base-path`, and the one that a proxy says it has taken off.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use shared::url;

use crate::http::request::Request;
use crate::proxy::Proxies;

/// Longer than any that an operator would write.
const MAX_PREFIX: usize = 1024;

/// Decoded, and without a final slash, so that the root is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BasePath(Vec<u8>);

impl BasePath {
    /// The rest of a decoded path: empty for the base itself without its slash, and nothing for a path outside.
    #[inline(always)]
    pub(super) fn strip<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        if self.0.is_empty() {
            return Some(path);
        }
        path.strip_prefix(self.0.as_slice()).filter(|rest| matches!(rest, [] | [b'/', ..]))
    }

    pub(super) fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// The path below which the client sees the site, percent-encoded.
    #[cold]
    pub(super) fn prefix(&self, proxies: &Proxies, request: &Request, peer: SocketAddr) -> Vec<u8> {
        let mut prefix = Vec::new();
        write_forwarded(proxies, request, peer, &mut prefix);
        url::encode_path(&self.0, &mut prefix);
        prefix
    }

    /// Whatever `raw` is, the result begins with one slash and has no dot segment, so it names no other host.
    fn parse(raw: &[u8]) -> Option<Self> {
        if raw.len() > MAX_PREFIX || raw.starts_with(b"//") || raw.iter().any(|byte| b"?#\\".contains(byte)) {
            return None;
        }
        let mut scratch = Vec::new();
        let path = url::decode_path(raw, &mut scratch).ok()?;
        Some(Self(path.strip_suffix(b"/").unwrap_or(path).to_vec()))
    }
}

/// As a URL has it, without a final slash.
impl fmt::Display for BasePath {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut encoded = Vec::new();
        url::encode_path(&self.0, &mut encoded);
        formatter.write_str(&String::from_utf8_lossy(&encoded))
    }
}

impl FromStr for BasePath {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text.as_bytes()).ok_or("expected a path as a URL has it, such as /docs")
    }
}

/// Appends the path that a trusted proxy has taken off the front of the target, if any.
pub(super) fn write_forwarded(
    proxies: &Proxies,
    request: &Request,
    peer: SocketAddr,
    location: &mut Vec<u8>,
) {
    if let Some(prefix) = proxies.claims(request, peer).and_then(|claims| BasePath::parse(claims.prefix?)) {
        url::encode_path(&prefix.0, location);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_segments_are_stripped() {
        let base: BasePath = "/caf%C3%A9/docs/".parse().unwrap();
        assert_eq!(base, "/café/docs".parse().unwrap());
        let strip =
            |path: &'static str| base.strip(path.as_bytes()).map(|rest| str::from_utf8(rest).unwrap());
        let paths = ["/café/docs/a", "/café/docs/", "/café/docs", "/café/docs2", "/café/"];
        assert_eq!(paths.map(strip), [Some("/a"), Some("/"), Some(""), None, None]);
        assert_eq!("/".parse(), Ok(BasePath::default()));
    }

    #[test]
    fn no_prefix_leads_to_another_host_or_out_of_the_header() {
        let pieces =
            ["/", "/", "\\", ".", "..", "a", "%2F", "%5C", "%0d%0a", "%2e", "\r", "\t", ":", "@", "?", "é"];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: String = (0..rng.usize(..7)).map(|_| rng.choice(pieces).unwrap()).collect();
            let Ok(prefix) = text.parse::<BasePath>() else { continue };
            let mut location = Vec::new();
            url::encode_path(&prefix.0, &mut location);
            location.extend(b"/page");
            assert!(location.starts_with(b"/") && !location.starts_with(b"//"), "{text}");
            assert!(location.iter().all(|byte| byte.is_ascii_graphic() && !b"\\?#".contains(byte)), "{text}");
        }
    }
}

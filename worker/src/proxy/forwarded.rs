//! Reads `Forwarded` (RFC 7239) and `X-Forwarded-For`, `-Proto` and `-Prefix`.
//!
//! Each proxy appends to what it was sent, so only the end of a value can be believed, and it is read from there.
//! Nothing that the client wrote further left can change how that part is understood.

use std::net::{IpAddr, SocketAddr};

use crate::http::request::{Field, Request};

pub(crate) struct Claims<'a> {
    pub client: Option<IpAddr>,
    pub is_https: Option<bool>,
    /// The path that the proxy took off the front of the target, unchecked.
    pub prefix: Option<&'a [u8]>,
}

/// Most proxies write the `X-` headers and pass on a client's `Forwarded` untouched, so those come first.
#[inline(never)]
pub(super) fn read<'a>(request: &'a Request, is_proxy: impl Fn(IpAddr) -> bool) -> Claims<'a> {
    let list = |field| request.get(field).into_iter().flat_map(|value| from_the_end(value, b','));
    let standard = || list(Field::Forwarded).filter(|_| request.get(Field::XForwardedFor).is_none());
    let nodes =
        list(Field::XForwardedFor).map(Some).chain(standard().map(|element| parameter(element, "for")));

    // How many hops lie between the peer and the proxy that the client spoke to.
    let (mut client, mut depth) = (None, 0);
    for (hops, node) in nodes.enumerate() {
        let address = node.and_then(address);
        (client, depth) = (address.or(client), hops);
        if !address.is_some_and(&is_proxy) {
            break;
        }
    }
    // An inner proxy may pass a value on rather than add its own.
    let outermost = |field| list(field).take(depth + 1).last();
    let scheme = outermost(Field::XForwardedProto).or_else(|| parameter(standard().nth(depth)?, "proto"));
    let is_https = scheme.and_then(|scheme| {
        [("http", false), ("https", true)]
            .into_iter()
            .find(|(name, _)| scheme.eq_ignore_ascii_case(name.as_bytes()))
    });
    Claims {
        client,
        is_https: is_https.map(|(_, is_https)| is_https),
        prefix: outermost(Field::XForwardedPrefix),
    }
}

/// The value of one parameter of an element, without its quotes.
fn parameter<'a>(element: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let value = from_the_end(element, b';').find_map(|pair| {
        let (key, rest) = pair.split_at_checked(name.len())?;
        rest.strip_prefix(b"=").filter(|_| key.eq_ignore_ascii_case(name.as_bytes()))
    })?;
    Some(value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value))
}

/// An address, with or without brackets and a port. `unknown` and an obfuscated name give nothing.
fn address(node: &[u8]) -> Option<IpAddr> {
    let node = str::from_utf8(node).ok()?;
    let node = node.split_once(":_").map_or(node, |(host, _obfuscated_port)| host);
    let bare = node.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(node);
    let address: IpAddr = bare.parse().or_else(|_| node.parse().map(|it: SocketAddr| it.ip())).ok()?;
    Some(address.to_canonical()).filter(|address| !address.is_unspecified())
}

/// The parts of `text` that are not empty, the last first. A separator between quotes separates nothing.
fn from_the_end(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let (mut before, mut is_quoted) = (text, false);
    let parts = text.rsplit(move |&byte| {
        before.split_off_last();
        if byte == b'"' {
            let backslashes = before.iter().rev().take_while(|&&byte| byte == b'\\').count();
            is_quoted ^= backslashes.is_multiple_of(2);
        }
        byte == separator && !is_quoted
    });
    parts.map(<[u8]>::trim_ascii).filter(|part| !part.is_empty())
}

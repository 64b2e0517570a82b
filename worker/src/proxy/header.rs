//! Parses the header of HAProxy's PROXY protocol, versions 1 and 2, with which a proxy begins a connection.

use std::net::{IpAddr, SocketAddr};

use crate::http::request::decimal;

/// Version 2 allows 64 KiB, but proxies send a few hundred bytes, and the header waits in the socket until it is whole.
pub const MAX_LENGTH: usize = 4096;

const MAX_LINE: usize = 107;
const TEXT_SIGNATURE: &[u8] = b"PROXY ";
const BINARY_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

/// The extension that describes the client's TLS, and its flag for "there was some".
const TYPE_SSL: u8 = 0x20;
const CLIENT_SSL: u8 = 0x01;

#[derive(Debug, PartialEq, Eq)]
pub struct Header {
    pub length: usize,
    /// The client's address and the one that it connected to. A proxy's own health check has none.
    pub addresses: Option<(SocketAddr, SocketAddr)>,
    /// The proxy says that it ended the client's TLS, which only version 2 can.
    pub had_tls: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Error {
    Incomplete,
    Malformed,
}

/// Reads the header at the start of `input`.
pub fn parse(input: &[u8]) -> Result<Header, Error> {
    if input.starts_with(TEXT_SIGNATURE) {
        match memchr::memmem::find(&input[..input.len().min(MAX_LINE)], b"\r\n") {
            Some(end) => text(&input[..end]).ok_or(Error::Malformed),
            None => Err(if input.len() < MAX_LINE { Error::Incomplete } else { Error::Malformed }),
        }
    } else if let Some(rest) = input.strip_prefix(BINARY_SIGNATURE) {
        let (&[command, family, high, low], rest) = rest.split_first_chunk().ok_or(Error::Incomplete)?;
        let size = usize::from(u16::from_be_bytes([high, low]));
        let length = BINARY_SIGNATURE.len() + 4 + size;
        if length > MAX_LENGTH {
            return Err(Error::Malformed);
        }
        binary(command, family, rest.get(..size).ok_or(Error::Incomplete)?, length).ok_or(Error::Malformed)
    } else if TEXT_SIGNATURE.starts_with(input) || BINARY_SIGNATURE.starts_with(input) {
        Err(Error::Incomplete)
    } else {
        Err(Error::Malformed)
    }
}

/// `PROXY TCP4 192.0.2.1 192.0.2.2 56324 443`
fn text(line: &[u8]) -> Option<Header> {
    let mut words = line.split(|&byte| byte == b' ').skip(1);
    let header = |addresses| Header { length: line.len() + 2, addresses, had_tls: false };
    let is_ipv4 = match words.next()? {
        b"UNKNOWN" => return Some(header(None)),
        b"TCP4" => true,
        b"TCP6" => false,
        _ => return None,
    };
    let [source, destination, source_port, destination_port] = [(); 4].map(|()| words.next());
    let address = |ip: &[u8], port: &[u8]| {
        let ip = str::from_utf8(ip).ok()?.parse().ok().filter(|ip: &IpAddr| ip.is_ipv4() == is_ipv4)?;
        Some(SocketAddr::new(ip, decimal(port)?.try_into().ok()?))
    };
    let addresses = (address(source?, source_port?)?, address(destination?, destination_port?)?);
    words.next().is_none().then(|| header(Some(addresses)))
}

fn binary(command: u8, family: u8, mut body: &[u8], length: usize) -> Option<Header> {
    let addresses = match (command, family) {
        // LOCAL, or an unspecified family: the rest is to be ignored.
        (0x20, _) | (0x21, 0x00) => return Some(Header { length, addresses: None, had_tls: false }),
        // PROXY for a stream or, as for a client on QUIC, for datagrams.
        (0x21, 0x11 | 0x12) => Some(take_addresses::<4>(&mut body)?),
        (0x21, 0x21 | 0x22) => Some(take_addresses::<16>(&mut body)?),
        // Two paths of Unix sockets.
        (0x21, 0x31 | 0x32) => body.split_off(..216).map(|_| None)?,
        _ => return None,
    };
    let mut had_tls = false;
    while !body.is_empty() {
        let [kind, high, low] = take(&mut body)?;
        let value = body.split_off(..usize::from(u16::from_be_bytes([high, low])))?;
        had_tls |= kind == TYPE_SSL && value.first().is_some_and(|flags| flags & CLIENT_SSL != 0);
    }
    Some(Header { length, addresses, had_tls })
}

fn take_addresses<const N: usize>(body: &mut &[u8]) -> Option<(SocketAddr, SocketAddr)>
where
    IpAddr: From<[u8; N]>,
{
    let (source, destination) = (take::<N>(body)?, take::<N>(body)?);
    let mut with_port = |ip: [u8; N]| Some(SocketAddr::new(ip.into(), u16::from_be_bytes(take(body)?)));
    Some((with_port(source)?, with_port(destination)?))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

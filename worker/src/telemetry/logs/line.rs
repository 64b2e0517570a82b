//! Formats one line of the access log. Whatever a client sends comes out as printable ASCII.

use std::io::Write;
use std::net::IpAddr;

use time::OffsetDateTime;

use crate::http::request::{Field, Kind, Peer, Request, Version, decimal};
use crate::proxy::UNIX_PEER;

/// The most bytes that each field takes in a line; the rest is cut. A line must fit a datagram on any system.
const MAX_METHOD: usize = 32;
const MAX_HOST: usize = 256;
const MAX_TARGET: usize = 4096;
const MAX_REFERRER: usize = 2048;
const MAX_AGENT: usize = 1024;
pub const MAX_LINE: usize = MAX_METHOD + MAX_HOST + MAX_TARGET + MAX_REFERRER + MAX_AGENT + 512;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AccessFormat {
    Combined,
    Json,
}

/// A request, or as much of it as could be read, and its answer.
pub struct Exchange<'a> {
    pub request: &'a Request<'a>,
    pub peer: &'a Peer,
    pub status: u16,
    pub body_length: usize,
}

pub struct Formatter {
    format: AccessFormat,
    /// This makes Apache's `vhost_combined` of the combined format.
    with_hosts: bool,
    /// The text of `second`.
    time: Vec<u8>,
    second: Option<u64>,
}

impl Formatter {
    pub fn new(format: AccessFormat, with_hosts: bool) -> Self {
        Self { format, with_hosts, time: Vec::with_capacity(32), second: None }
    }

    pub fn write(&mut self, exchange: &Exchange, second: u64, output: &mut Vec<u8>) {
        if self.second.replace(second) != Some(second) {
            self.time.clear();
            match self.format {
                AccessFormat::Combined => common_log_time(second, &mut self.time),
                AccessFormat::Json => rfc3339(second, &mut self.time),
            }
        }
        let line = Line { output, format: self.format, time: &self.time };
        match self.format {
            AccessFormat::Combined if self.with_hosts => line.host(exchange).combined(exchange),
            AccessFormat::Combined => line.combined(exchange),
            AccessFormat::Json => line.json(exchange),
        }
    }
}

/// Writes a time as `2026-01-31T23:59:59Z`.
pub fn rfc3339(second: u64, output: &mut Vec<u8>) {
    let time = calendar(second);
    let ((year, month, day), (hour, minute, second)) = (time.to_calendar_date(), time.to_hms());
    let _ = write!(output, "{year}-{:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z", month as u8);
}

/// Writes a time as `31/Jan/2026:23:59:59 +0000`.
fn common_log_time(second: u64, output: &mut Vec<u8>) {
    let time = calendar(second);
    let ((year, month, day), (hour, minute, second)) = (time.to_calendar_date(), time.to_hms());
    let month = &"JanFebMarAprMayJunJulAugSepOctNovDec"[3 * (month as usize - 1)..][..3];
    let _ = write!(output, "{day:02}/{month}/{year}:{hour:02}:{minute:02}:{second:02} +0000");
}

fn calendar(second: u64) -> OffsetDateTime {
    let time = i64::try_from(second).ok().and_then(|second| OffsetDateTime::from_unix_timestamp(second).ok());
    time.unwrap_or(OffsetDateTime::UNIX_EPOCH)
}

struct Line<'a> {
    output: &'a mut Vec<u8>,
    format: AccessFormat,
    time: &'a [u8],
}

impl Line<'_> {
    /// Any host but a plain name is written as `-`, since a space or a colon would shift the other fields.
    fn host(mut self, &Exchange { request, peer, .. }: &Exchange) -> Self {
        let authority = request.get(Field::Host).unwrap_or_default();
        let mut parts = authority.splitn(2, |&byte| byte == b':');
        let (name, port) = (parts.next().unwrap_or_default(), parts.next().and_then(decimal));
        let name = name.strip_suffix(b".").unwrap_or(name);
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._".contains(byte);
        let name = Some(name).filter(|it| (1..MAX_HOST).contains(&it.len()) && it.iter().all(is_plain));
        self.output.extend(name.unwrap_or(b"-").iter().map(u8::to_ascii_lowercase));
        let port = port.and_then(|port| u16::try_from(port).ok());
        self.text(":").number(port.unwrap_or(if peer.kind == Kind::Tls { 443 } else { 80 })).text(" ");
        self
    }

    fn combined(mut self, &Exchange { request, peer, status, body_length }: &Exchange) {
        self.address(peer.address.ip()).text(" - - [").time().text("] \"");
        if request.method.is_empty() {
            self.text("-");
        } else {
            self.escaped(request.method, MAX_METHOD).text(" ").escaped(request.target, MAX_TARGET);
            self.text(" ").text(protocol(request.version));
        }
        self.text("\" ").number(status).text(" ").number(body_length);
        self.text(" \"").escaped(request.get(Field::Referer).unwrap_or(b"-"), MAX_REFERRER);
        self.text("\" \"").escaped(request.get(Field::UserAgent).unwrap_or(b"-"), MAX_AGENT).text("\"\n");
    }

    fn json(mut self, &Exchange { request, peer, status, body_length }: &Exchange) {
        let field = |field| request.get(field).unwrap_or_default();
        self.text(r#"{"time":""#).time();
        self.text(r#"","client":""#).address(peer.address.ip());
        self.text(r#"","scheme":""#).text(if peer.kind == Kind::Tls { "https" } else { "http" });
        self.text(r#"","protocol":""#).text(protocol(request.version));
        self.text(r#"","method":""#).escaped(request.method, MAX_METHOD);
        self.text(r#"","host":""#).escaped(field(Field::Host), MAX_HOST);
        self.text(r#"","target":""#).escaped(request.target, MAX_TARGET);
        self.text(r#"","status":"#).number(status);
        self.text(r#","bytes":"#).number(body_length);
        self.text(r#","referer":""#).escaped(field(Field::Referer), MAX_REFERRER);
        self.text(r#"","user_agent":""#).escaped(field(Field::UserAgent), MAX_AGENT).text("\"}\n");
    }

    #[inline]
    fn text(&mut self, text: &str) -> &mut Self {
        self.output.extend_from_slice(text.as_bytes());
        self
    }

    #[inline]
    fn time(&mut self) -> &mut Self {
        self.output.extend_from_slice(self.time);
        self
    }

    #[inline]
    fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.text(itoa::Buffer::new().format(number))
    }

    fn address(&mut self, address: IpAddr) -> &mut Self {
        match address.to_canonical() {
            address if address == UNIX_PEER.ip() => self.text("unix:"),
            // The formatting machinery would cost as much as the rest of the line.
            IpAddr::V4(address) => {
                let [a, b, c, d] = address.octets();
                self.number(a).text(".").number(b).text(".").number(c).text(".").number(d)
            }
            IpAddr::V6(address) => {
                let _ = write!(self.output, "{address}");
                self
            }
        }
    }

    fn escaped(&mut self, bytes: &[u8], limit: usize) -> &mut Self {
        let bytes = bytes.get(..limit).unwrap_or(bytes);
        // Without an early exit, the compiler checks many bytes at a time.
        if bytes.iter().fold(true, |all, &byte| all & is_harmless(byte)) {
            self.output.extend_from_slice(bytes);
            return self;
        }
        let escape = if self.format == AccessFormat::Json { "\\u00" } else { "\\x" };
        let end = self.output.len() + limit;
        for &byte in bytes {
            let before = self.output.len();
            if is_harmless(byte) {
                self.output.push(byte);
            } else {
                let digits = [byte >> 4, byte & 15].map(|digit| b"0123456789ABCDEF"[usize::from(digit)]);
                self.text(escape).output.extend(digits);
            }
            if self.output.len() > end {
                self.output.truncate(before);
                break;
            }
        }
        self
    }
}

fn is_harmless(byte: u8) -> bool {
    matches!(byte, b' '..=b'~') & (byte != b'"') & (byte != b'\\')
}

fn protocol(version: Version) -> &'static str {
    match version {
        Version::Http10 => "HTTP/1.0",
        Version::Http11 => "HTTP/1.1",
        Version::Http2 => "HTTP/2.0",
        Version::Http3 => "HTTP/3.0",
    }
}

//! Finds one whole request at the start of the input, and refuses any whose end is in doubt.

use std::mem::MaybeUninit;

use httparse::Status;

use super::Incomplete::{self, Partial, Refused};
use super::chunked;
use crate::http::request::{Field, Request, Version, decimal, is_named, members};
use crate::limits::{MAX_BODY, MAX_FIELDS, MAX_HEAD, MAX_TARGET};

pub(super) struct Message {
    /// Of the head and the body.
    pub length: usize,
    pub persistence: Persistence,
    /// Stands for the target where that was a URL without a path.
    pub rooted_target: Option<Vec<u8>>,
}

/// What becomes of the connection after the answer (RFC 9112, section 9.3).
#[derive(Clone, Copy)]
pub(super) enum Persistence {
    Implied,
    /// By an HTTP/1.0 client, which must be told that it was granted.
    Requested,
    Close,
    /// The client waits for `100 Continue`, and may or may not send its body on getting the final answer.
    Abandon,
}

/// Fills in `request` as far as it can be read.
#[inline]
pub(super) fn message<'a>(input: &'a [u8], request: &mut Request<'a>) -> Result<Message, Incomplete> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut head = httparse::Request::new(&mut []);
    let status = head.parse_with_uninit_headers(&input[..input.len().min(MAX_HEAD)], &mut fields);
    request.method = head.method.unwrap_or_default().as_bytes();
    request.target = head.path.unwrap_or_default().as_bytes();
    let head_length = match status {
        Ok(Status::Complete(length)) => length,
        other => return Err(diagnose(input, request, other.err())),
    };
    if head.version == Some(0) {
        request.version = Version::Http10;
    }

    let mut framing = Framing::default();
    for field in head.headers.iter() {
        match Field::named(field.name.as_bytes()) {
            Some(Field::Host) if request.get(Field::Host).is_some() => return Err(Refused(400)),
            Some(known) => request.add(known, field.value),
            None => framing.note(field.name.as_bytes(), field.value)?,
        }
    }
    if request.version == Version::Http11 && request.get(Field::Host).is_none() {
        return Err(Refused(400));
    }
    let rooted_target = if request.target.starts_with(b"/") { None } else { take_authority(request) };

    let (body_length, persistence) = match framing.body_length(&input[head_length..], request.version) {
        Err(Partial) if framing.expects_continue && request.version == Version::Http11 => {
            (0, Persistence::Abandon)
        }
        length => (length?, framing.persistence(request.version)),
    };
    Ok(Message { length: head_length + body_length, persistence, rooted_target })
}

/// Why a head is not complete. What follows an error has no say, since it may or may not have arrived.
#[cold]
fn diagnose(input: &[u8], request: &Request, error: Option<httparse::Error>) -> Incomplete {
    if error.is_none() && input.len() < MAX_HEAD {
        return Partial;
    }
    let head = &input[..input.len().min(MAX_HEAD)];
    let start_line = head.trim_ascii_start().split(|&byte| byte == b'\n').next().unwrap_or_default();
    let mut words = start_line.trim_ascii_end().split(|&byte| byte == b' ').skip(1);
    match (error, words.next(), words.next()) {
        (None, Some(target), _) if target.len() > MAX_TARGET => Refused(414),
        _ if request.target.len() > MAX_TARGET => Refused(414),
        (None | Some(httparse::Error::TooManyHeaders), ..) => Refused(431),
        (Some(httparse::Error::Version), _, Some([b'H', b'T', b'T', b'P', b'/', b'0'..=b'9', ..])) => {
            Refused(505)
        }
        _ => Refused(400),
    }
}

/// The host in a URL overrides `Host` (RFC 9112, section 3.2.2). Other targets are left for `respond` to refuse.
#[cold]
fn take_authority(request: &mut Request) -> Option<Vec<u8>> {
    let rest = [&b"http://"[..], b"https://"].into_iter().find_map(|scheme| {
        let (start, rest) = request.target.split_at_checked(scheme.len())?;
        start.eq_ignore_ascii_case(scheme).then_some(rest)
    })?;
    let end = memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len());
    let (authority, target) = rest.split_at_checked(end).filter(|_| end > 0)?;
    request.set(Field::Host, authority);
    request.target = target;
    (!target.starts_with(b"/")).then(|| [b"/", target].concat())
}

/// What the fields say of the message rather than of the resource.
#[derive(Default)]
struct Framing {
    content_length: Option<u64>,
    /// How many transfer codings there are, and whether the last is `chunked`.
    codings: Option<(usize, bool)>,
    close: bool,
    keep_alive: bool,
    expects_continue: bool,
}

impl Framing {
    #[inline]
    fn note(&mut self, name: &[u8], value: &[u8]) -> Result<(), Incomplete> {
        let lists = |token: &str| members(value).any(|member| member.eq_ignore_ascii_case(token.as_bytes()));
        if is_named(name, "connection") {
            self.close |= lists("close");
            self.keep_alive |= lists("keep-alive");
        } else if is_named(name, "content-length") {
            let length = decimal(value).ok_or(Refused(400))?;
            if *self.content_length.get_or_insert(length) != length {
                return Err(Refused(400));
            }
        } else if is_named(name, "transfer-encoding") {
            let add = |(count, _), coding: &[u8]| (count + 1, coding.eq_ignore_ascii_case(b"chunked"));
            self.codings = Some(members(value).fold((self.codings.unwrap_or_default().0, false), add));
        } else if is_named(name, "expect") {
            self.expects_continue |= lists("100-continue");
        }
        Ok(())
    }

    /// RFC 9112, section 6.3.
    #[inline]
    fn body_length(&self, body: &[u8], version: Version) -> Result<usize, Incomplete> {
        match (self.content_length, self.codings, version) {
            (None, None, _) => Ok(0),
            (Some(length), None, _) if length > MAX_BODY as u64 => Err(Refused(413)),
            (Some(length), None, _) => {
                Some(length as usize).filter(|&length| length <= body.len()).ok_or(Partial)
            }
            (None, Some((1, true)), Version::Http11) => chunked::length(body),
            (None, Some((_, true)), Version::Http11) => Err(Refused(501)),
            _ => Err(Refused(400)),
        }
    }

    #[inline]
    fn persistence(&self, version: Version) -> Persistence {
        match (version, self.close, self.keep_alive) {
            (Version::Http11, false, _) => Persistence::Implied,
            (_, false, true) => Persistence::Requested,
            _ => Persistence::Close,
        }
    }
}

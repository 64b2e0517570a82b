//! Turns a decoded field section into a request, by the rules that HTTP/2 and HTTP/3 share
//! (RFC 9113, sections 8.2 and 8.3; RFC 9114, sections 4.2 and 4.3).

use std::mem::replace;

use crate::http::request::{self, Request, Version, decimal};
use crate::limits::{MAX_BODY, MAX_FIELDS, MAX_HEAD, MAX_TARGET};

/// What both protocols add to the length of each field when they weigh a head.
pub(crate) const FIELD_OVERHEAD: usize = 32;

/// Collects the fields of one section.
pub(crate) struct Section<'a> {
    /// As much of it as has been added.
    pub request: Request<'a>,
    /// Indexed by [`Pseudo`].
    has_pseudo: [bool; 4],
    has_host: bool,
    has_cookie: bool,
    expects: bool,
    malformed: bool,
    content_length: Option<u64>,
    regular_fields: usize,
    size: usize,
}

/// What a protocol must know of a head, beyond its request.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Head {
    /// The status to refuse it with, if it is over a limit.
    pub refusal: Option<u16>,
    pub content_length: Option<u64>,
    /// The client may wait for an answer before it sends any content.
    pub awaits_answer: bool,
}

/// A stream error.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Malformed;

impl<'a> Section<'a> {
    #[inline]
    pub fn new(version: Version) -> Self {
        Self {
            request: Request::new(version),
            has_pseudo: [false; 4],
            has_host: false,
            has_cookie: false,
            expects: false,
            malformed: false,
            content_length: None,
            regular_fields: 0,
            size: 0,
        }
    }

    #[inline(always)]
    pub fn add(&mut self, Field { name, value, valid, size }: Field<'a>) {
        self.size = self.size.saturating_add(size);
        if !valid {
            self.malformed = true;
        }
        match name {
            Name::Pseudo(pseudo) => return self.add_pseudo(pseudo, value),
            Name::Used(field) => self.request.add(field, value),
            Name::Host => {
                let authority = self.request.get(request::Field::Host).unwrap_or(value);
                self.malformed |= replace(&mut self.has_host, true) || !authority.eq_ignore_ascii_case(value);
                self.request.set(request::Field::Host, value);
            }
            Name::ContentLength => {
                let earlier = replace(&mut self.content_length, decimal(value));
                self.malformed |= earlier.is_some() && earlier != self.content_length;
            }
            Name::Expect => self.expects = true,
            // A browser sends each cookie on its own, where HTTP/1.1 has one field for all.
            Name::Cookie if self.has_cookie => return,
            Name::Cookie => self.has_cookie = true,
            Name::Te | Name::Unused | Name::Forbidden => {}
        }
        self.regular_fields += 1;
    }

    /// Judges the section as the head of a request.
    #[inline]
    pub fn finish(&self) -> Result<Head, Malformed> {
        if self.is_too_large() {
            let status = if self.request.target.len() > MAX_TARGET { 414 } else { 431 };
            return Ok(Head { refusal: Some(status), ..Head::default() });
        }
        let Request { method, target, .. } = self.request;
        let tunnel = method == b"CONNECT";
        let complete = match self.has_pseudo {
            [true, true, has_authority, true] if !tunnel => has_authority || self.has_host,
            [true, false, true, false] => tunnel,
            _ => false,
        };
        if self.malformed || !complete || target == b"*" && method != b"OPTIONS" {
            return Err(Malformed);
        }
        let refusal = self.content_length.is_some_and(|length| length > MAX_BODY as u64).then_some(413);
        Ok(Head { refusal, content_length: self.content_length, awaits_answer: tunnel || self.expects })
    }

    /// Judges the section as trailers, and gives the status to refuse the request with, if any.
    pub fn finish_trailers(&self) -> Result<Option<u16>, Malformed> {
        if self.malformed || self.has_pseudo.contains(&true) {
            return Err(Malformed);
        }
        Ok(self.is_too_large().then_some(431))
    }

    /// Once it is, no further field changes the verdict on a head.
    #[inline]
    pub fn is_too_large(&self) -> bool {
        self.size > MAX_HEAD || self.regular_fields > MAX_FIELDS
    }

    #[inline(always)]
    fn add_pseudo(&mut self, pseudo: Pseudo, value: &'a [u8]) {
        if replace(&mut self.has_pseudo[pseudo as usize], true) || self.regular_fields > 0 {
            self.malformed = true;
        }
        match pseudo {
            Pseudo::Method => self.request.method = value,
            Pseudo::Scheme => {}
            Pseudo::Authority => self.request.set(request::Field::Host, value),
            Pseudo::Path => self.request.target = value,
        }
    }
}

/// A field that has been examined.
#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    pub name: Name,
    /// May be left empty unless [`Name::value_matters`].
    pub value: &'a [u8],
    pub valid: bool,
    /// Its weight against [`MAX_HEAD`].
    pub size: usize,
}

impl<'a> Field<'a> {
    pub fn new(name: &[u8], value: &'a [u8]) -> Self {
        let size = name.len() + value.len() + FIELD_OVERHEAD;
        let name = Name::of(name);
        Self { name, value, valid: name.allows(value), size }
    }
}

/// All that we need to know of a field's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Name {
    Pseudo(Pseudo),
    /// One that the response or the log depends on.
    Used(request::Field),
    Host,
    ContentLength,
    Expect,
    Cookie,
    Te,
    Unused,
    /// Not a lower-case token, or one that belongs to HTTP/1.1 connections.
    Forbidden,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pseudo {
    Method,
    Scheme,
    Authority,
    Path,
}

impl Name {
    pub fn of(name: &[u8]) -> Self {
        match name {
            b":method" => Self::Pseudo(Pseudo::Method),
            b":scheme" => Self::Pseudo(Pseudo::Scheme),
            b":authority" => Self::Pseudo(Pseudo::Authority),
            b":path" => Self::Pseudo(Pseudo::Path),
            b"host" => Self::Host,
            b"content-length" => Self::ContentLength,
            b"expect" => Self::Expect,
            b"cookie" => Self::Cookie,
            b"te" => Self::Te,
            b"connection" | b"keep-alive" | b"proxy-connection" | b"transfer-encoding" | b"upgrade" => {
                Self::Forbidden
            }
            _ if !is_token(name) || name.iter().any(u8::is_ascii_uppercase) => Self::Forbidden,
            _ => request::Field::named(name).map_or(Self::Unused, Self::Used),
        }
    }

    #[inline]
    pub fn allows(self, value: &[u8]) -> bool {
        match self {
            Self::Pseudo(Pseudo::Path) => matches!(value, [b'/', ..] | [b'*']) && is_value(value),
            Self::Pseudo(Pseudo::Method | Pseudo::Scheme) => is_token(value),
            Self::Pseudo(Pseudo::Authority) => !value.is_empty() && !value.contains(&b'@') && is_value(value),
            Self::ContentLength => decimal(value).is_some(),
            Self::Te => value.eq_ignore_ascii_case(b"trailers"),
            Self::Used(_) | Self::Host | Self::Expect | Self::Cookie | Self::Unused => is_value(value),
            Self::Forbidden => false,
        }
    }

    #[inline]
    pub fn value_matters(self) -> bool {
        matches!(self, Self::Pseudo(_) | Self::Used(_) | Self::Host | Self::ContentLength)
    }
}

fn is_token(text: &[u8]) -> bool {
    !text.is_empty()
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-!#$%&'*+.^_`|~".contains(byte))
}

#[inline]
fn is_value(value: &[u8]) -> bool {
    let padded = matches!(value, [b' ' | b'\t', ..] | [.., b' ' | b'\t']);
    // Hardly any value has so much as a tab.
    !padded && (!may_have_controls(value) || memchr::memchr3(0, b'\r', b'\n', value).is_none())
}

/// Looks at eight bytes at a time, of which the last eight may overlap those before.
#[inline]
fn may_have_controls(text: &[u8]) -> bool {
    let Some(last) = text.last_chunk() else { return text.iter().any(|&byte| byte < b' ') };
    // Only a byte below a space borrows, and so gains a top bit that it lacked.
    let borrows = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        word.wrapping_sub(0x2020_2020_2020_2020) & !word & 0x8080_8080_8080_8080 != 0
    };
    borrows(last) || text.as_chunks().0.iter().any(borrows)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GET: &str = ":method=GET,:scheme=https,:authority=a.test,:path=/";

    /// Takes `name=value` pairs between commas.
    fn section(fields: &str) -> Section<'_> {
        let mut section = Section::new(Version::Http2);
        for (name, value) in fields.split(',').filter_map(|field| field.split_once('=')) {
            section.add(Field::new(name.as_bytes(), value.as_bytes()));
        }
        section
    }

    fn refusal(fields: &str) -> Result<Option<u16>, Malformed> {
        section(fields).finish().map(|head| head.refusal)
    }

    #[test]
    fn a_line_break_or_nul_is_found_anywhere_in_a_value() {
        for (length, byte) in (3..27).flat_map(|length| (0..=255).map(move |byte| (length, byte))) {
            for (at, filler) in (1..length - 1).flat_map(|at| [(at, b'!'), (at, 0xff)]) {
                let mut value = vec![filler; length];
                value[at] = byte;
                assert_eq!(is_value(&value), !b"\0\r\n".contains(&byte), "{value:?}");
            }
        }
    }

    #[test]
    fn well_formed_heads_pass() {
        for fields in [
            ":path=/,:scheme=https,:method=GET,host=a.test",
            ":method=OPTIONS,:scheme=https,:authority=a.test,:path=*",
            ":method=CONNECT,:authority=a.test:443",
            &format!(
                "{GET},host=A.test,te=trailers,x-empty=,x-text=a\tb é,content-length=0,content-length=0"
            ),
        ] {
            assert_eq!(refusal(fields), Ok(None), "{fields}");
        }
    }

    #[test]
    fn wrong_pseudo_fields_are_malformed() {
        for (right, wrong) in [
            (":method=GET", ""),
            (":scheme=https", ""),
            (":authority=a.test", ""),
            (":path=/", ""),
            (":path=/", ":path="),
            (":path=/", ":path=*"),
            (":path=/", ":path=https://b.test/"),
            (":path=/", ":path=/,:path=/"),
            (":path=/", "accept=*/*,:path=/"),
            (":path=/", ":path=/,:status=200"),
            ("GET", "G T"),
            ("GET", "CONNECT"),
            ("a.test", "user@a.test"),
        ] {
            assert_eq!(refusal(&GET.replace(right, wrong)), Err(Malformed), "{right} -> {wrong}");
        }
        assert_eq!(section("x-sum=1").finish_trailers(), Ok(None));
        assert_eq!(section(":path=/").finish_trailers(), Err(Malformed));
    }

    #[test]
    fn wrong_regular_fields_are_malformed() {
        let names = ["Accept=a", "a b=c", "=a", "connection=close", "transfer-encoding=chunked"];
        let values = ["a= b", "a=b\t", "a=b\r\nc", "cookie=\0", "te=gzip", "host=b.test"];
        let lengths = ["content-length=+1", "content-length=", "content-length=1,content-length=2"];
        for field in [&names[..], &values, &lengths].concat() {
            assert_eq!(refusal(&format!("{GET},{field}")), Err(Malformed), "{field}");
        }
    }

    #[test]
    fn the_limits_are_exact_and_cookies_count_as_one_field() {
        assert_eq!(refusal(&format!("{GET}{}{}", ",a=b".repeat(127), ",cookie=c".repeat(180))), Ok(None));
        assert_eq!(refusal(&format!("{GET}{}", ",a=b".repeat(129))), Ok(Some(431)));
        assert_eq!(refusal(&format!("{GET},content-length=16384")), Ok(None));
        assert_eq!(refusal(&format!("{GET},content-length=16385")), Ok(Some(413)));
        let room = MAX_HEAD - section(&format!("{GET},a=")).size;
        assert_eq!(refusal(&format!("{GET},a={}", "b".repeat(room))), Ok(None));
        assert_eq!(refusal(&format!("{GET},a={}", "b".repeat(room + 1))), Ok(Some(431)));
    }
}

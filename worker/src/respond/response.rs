//! A response, and its fields in any dialect.

use std::borrow::Cow;
use std::io::Write;
use std::time::SystemTime;

use shared::archive::{Encoding, dcz};
use shared::fields::{Dialect, Name};
use shared::headers::{Block, Headers};

use crate::http::body::Body;
use crate::http::fields::encoder::{Coding, Encoder, Group, Vary};

pub(super) const ALLOWED_METHODS: &str = "GET, HEAD, OPTIONS";

pub(crate) struct Response<'a> {
    pub status: u16,
    /// A header [`Block`], which is owned only where rules had to be applied to a miss.
    pub(super) headers: Cow<'a, [u8]>,
    pub(super) detail: Detail<'a>,
    pub body: Body,
}

/// What the fields that are not stored are computed from.
pub(super) enum Detail<'a> {
    None,
    Stored(Representation<'a>),
    Location(Vec<u8>),
    /// The length of the body that a range lies beyond.
    Unsatisfiable(u64),
}

pub(super) struct Representation<'a> {
    pub coding: Coding,
    pub vary: Vary,
    pub etag: ETag<'a>,
    /// Where the body starts in the whole, and the length of the whole.
    pub part: Option<(u64, u64)>,
}

/// The digits, without quotes.
pub(super) type ETag<'a> = Option<&'a [u8; 64]>;

impl<'a> Response<'a> {
    pub(super) fn redirect(status: u16, headers: Cow<'a, [u8]>, location: Vec<u8>) -> Self {
        Self { status, headers, detail: Detail::Location(location), body: Body::default() }
    }

    /// The answer to `OPTIONS` for what has these headers.
    #[cold]
    pub(super) fn options(mut headers: Headers) -> Self {
        headers.set("Allow", ALLOWED_METHODS);
        Self { status: 204, headers: headers.encode().into(), detail: Detail::None, body: Body::default() }
    }

    /// Puts `now` in the place of a `Last-Modified` that is later (RFC 9110, section 8.8.2.1).
    pub(super) fn limit_date(&mut self, now: SystemTime) {
        let date = Block(&self.headers).date().and_then(|it| str::from_utf8(it).ok());
        if date.and_then(|it| httpdate::parse_http_date(it).ok()).is_some_and(|date| date > now) {
            let mut headers = Block(&self.headers).decode();
            headers.set_date(&httpdate::fmt_http_date(now));
            self.headers = headers.encode().into();
        }
    }

    /// The server's default headers that this response sets or removes.
    #[inline(always)]
    pub fn suppressed(&self) -> u8 {
        Block(&self.headers).suppressed()
    }

    /// Its header block, and the address of that if it stays there.
    #[inline(always)]
    pub fn headers(&self) -> (Block<'_>, Option<usize>) {
        let address = matches!(self.headers, Cow::Borrowed(_)).then(|| self.headers.as_ptr().addr());
        (Block(&self.headers), address)
    }

    #[inline(always)]
    pub fn write_fields<D: Dialect>(&self, encoder: &mut impl Encoder<Dialect = D>, out: &mut Vec<u8>) {
        let has_content = !matches!(self.status, 204 | 304);
        let stored = Block(&self.headers).fields::<D>(has_content);
        let write = |out: &mut Vec<u8>| out.extend_from_slice(stored);
        match self.headers {
            Cow::Borrowed(_) => encoder.group(Group::Stored(stored.as_ptr().addr()), out, write),
            Cow::Owned(_) => write(out),
        }
        if has_content {
            D::computed(out, Name::CONTENT_LENGTH, itoa::Buffer::new().format(self.body.len()).as_bytes());
        }
        match &self.detail {
            Detail::None => {}
            Detail::Stored(representation) => self.write_representation(representation, encoder, out),
            Detail::Location(location) => D::computed(out, Name::LOCATION, location),
            Detail::Unsatisfiable(length) => write_content_range::<D>(format_args!("*/{length}"), out),
        }
    }

    #[inline(always)]
    fn write_representation<D: Dialect>(
        &self,
        representation: &Representation,
        encoder: &mut impl Encoder<Dialect = D>,
        out: &mut Vec<u8>,
    ) {
        let coding = Some(representation.coding)
            .filter(|&it| it != Coding::Ordinary(Encoding::Identity) && self.status != 304);
        let (vary, ranges) = (representation.vary, matches!(self.status, 200 | 206));
        encoder.group(
            Group::Representation { coding, vary, ranges },
            out,
            #[inline(always)]
            |out| {
                match coding {
                    None => {}
                    Some(Coding::Ordinary(it)) => {
                        D::computed(out, Name::CONTENT_ENCODING, it.token().as_bytes())
                    }
                    Some(Coding::Delta) => D::computed(out, Name::CONTENT_ENCODING, dcz::TOKEN.as_bytes()),
                }
                match vary {
                    Vary::Nothing => {}
                    Vary::Encoding => D::computed(out, Name::VARY, b"Accept-Encoding"),
                    Vary::EncodingAndDictionary => {
                        D::computed(out, Name::VARY, b"Accept-Encoding, Available-Dictionary")
                    }
                }
                if ranges {
                    D::computed(out, Name::ACCEPT_RANGES, b"bytes");
                }
            },
        );
        if let Some(digits) = representation.etag {
            let mut quoted = [b'"'; 66 + 17];
            quoted[1..65].copy_from_slice(digits);
            if let Some(suffix) = Block(&self.headers).etag_suffix() {
                quoted[65] = b'-';
                quoted[66..82].copy_from_slice(suffix);
                D::computed(out, Name::ETAG, &quoted);
            } else {
                D::computed(out, Name::ETAG, &quoted[..66]);
            }
        }
        if let Some((first, length)) = representation.part {
            let last = first + self.body.len() as u64 - 1;
            write_content_range::<D>(format_args!("{first}-{last}/{length}"), out);
        }
    }
}

fn write_content_range<D: Dialect>(range: std::fmt::Arguments, out: &mut Vec<u8>) {
    // Room for three numbers of twenty digits.
    let mut value = std::io::Cursor::new([0; 72]);
    let _ = write!(value, "bytes {range}");
    D::computed(out, Name::CONTENT_RANGE, &value.get_ref()[..value.position() as usize]);
}

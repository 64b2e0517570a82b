//! A request as every protocol hands it over: borrowed from the input, and only what an answer depends on.

use std::borrow::Cow;
use std::net::SocketAddr;

pub struct Request<'a> {
    pub version: Version,
    pub method: &'a [u8],
    /// The path and query as sent.
    pub target: &'a [u8],
    fields: [Option<Cow<'a, [u8]>>; Field::COUNT],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    Http10,
    Http11,
    Http2,
    Http3,
}

/// The fields that are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    /// Or `:authority`.
    Host,
    AcceptEncoding,
    Range,
    IfRange,
    IfMatch,
    IfNoneMatch,
    IfModifiedSince,
    IfUnmodifiedSince,
    AvailableDictionary,
    SecFetchSite,
    SecFetchMode,
    Origin,
    Priority,
    Referer,
    UserAgent,
}

/// Who is asking, and at which kind of listener.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plain,
    /// Over TCP or in QUIC.
    Tls,
    Metrics,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(version: Version) -> Self {
        Self { version, method: b"", target: b"", fields: Default::default() }
    }

    #[inline]
    pub fn get(&self, field: Field) -> Option<&[u8]> {
        self.fields[field as usize].as_deref()
    }

    /// A repeated field is joined with commas (RFC 9110, section 5.3), which no valid `Host` survives.
    #[inline]
    pub fn add(&mut self, field: Field, value: &'a [u8]) {
        match &mut self.fields[field as usize] {
            Some(earlier) => join(earlier, value),
            empty => *empty = Some(Cow::Borrowed(value)),
        }
    }

    /// Replaces any earlier value.
    #[inline]
    pub fn set(&mut self, field: Field, value: &'a [u8]) {
        self.fields[field as usize] = Some(Cow::Borrowed(value));
    }
}

#[cold]
fn join(earlier: &mut Cow<[u8]>, value: &[u8]) {
    earlier.to_mut().extend(b", ".iter().chain(value));
}

impl Field {
    const COUNT: usize = Self::UserAgent as usize + 1;

    /// `name` is a token, in any letter case.
    #[inline(always)]
    pub fn named(name: &[u8]) -> Option<Self> {
        let is = |known, field| is_named(name, known).then_some(field);
        match name.len() {
            4 => is("host", Self::Host),
            5 => is("range", Self::Range),
            6 => is("origin", Self::Origin),
            7 => is("referer", Self::Referer),
            8 => is("if-range", Self::IfRange)
                .or_else(|| is("if-match", Self::IfMatch))
                .or_else(|| is("priority", Self::Priority)),
            10 => is("user-agent", Self::UserAgent),
            13 => is("if-none-match", Self::IfNoneMatch),
            14 => {
                is("sec-fetch-site", Self::SecFetchSite).or_else(|| is("sec-fetch-mode", Self::SecFetchMode))
            }
            15 => is("accept-encoding", Self::AcceptEncoding),
            17 => is("if-modified-since", Self::IfModifiedSince),
            19 => is("if-unmodified-since", Self::IfUnmodifiedSince),
            20 => is("available-dictionary", Self::AvailableDictionary),
            _ => None,
        }
    }
}

/// Whether a field's name, which is a token, is `known`, which has only small letters and dashes.
///
/// Setting one bit folds the case, and turns no other byte of a token into a letter or a dash.
#[inline(always)]
pub(crate) fn is_named(name: &[u8], known: &str) -> bool {
    let differences = |all, (byte, wanted): (&u8, u8)| all | (byte | 0x20) ^ wanted;
    name.len() == known.len() && name.iter().zip(known.bytes()).fold(0, differences) == 0
}

/// The members of a comma-separated field value (RFC 9110, section 5.6.1).
#[inline]
pub(crate) fn members(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// One or more digits and nothing else. A number too large to hold is as good as the largest.
pub(crate) fn decimal(digits: &[u8]) -> Option<u64> {
    digits.first()?;
    digits.iter().try_fold(0u64, |number, digit| {
        digit.is_ascii_digit().then(|| number.saturating_mul(10).saturating_add(u64::from(digit - b'0')))
    })
}

//! A request as every protocol hands it over: borrowed from the input, and only what an answer depends on.

use std::net::SocketAddr;

pub struct Request<'a> {
    pub version: Version,
    pub method: &'a [u8],
    /// The path and query as sent.
    pub target: &'a [u8],
    /// The first value of each.
    fields: [Option<&'a [u8]>; Field::COUNT],
    /// A bit for each that has one.
    present: u32,
    /// The whole value of those that came more than once. Keeping these apart leaves the others nothing to drop.
    joined: Vec<(Field, Vec<u8>)>,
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
    Forwarded,
    XForwardedFor,
    XForwardedProto,
    XForwardedPrefix,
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
        Self {
            version,
            method: b"",
            target: b"",
            fields: [None; Field::COUNT],
            present: 0,
            joined: Vec::new(),
        }
    }

    #[inline(always)]
    pub fn get(&self, field: Field) -> Option<&[u8]> {
        let first = self.fields[field as usize]?;
        Some(if self.joined.is_empty() { first } else { self.joined(field).unwrap_or(first) })
    }

    #[inline(always)]
    pub fn has_any<const N: usize>(&self, fields: [Field; N]) -> bool {
        self.present & fields.into_iter().fold(0, |bits, field| bits | 1 << field as u32) != 0
    }

    #[cold]
    fn joined(&self, field: Field) -> Option<&[u8]> {
        self.joined.iter().find(|(known, _)| *known == field).map(|(_, whole)| &whole[..])
    }

    /// A repeated field is joined with commas (RFC 9110, section 5.3), which no valid `Host` survives.
    #[inline]
    pub fn add(&mut self, field: Field, value: &'a [u8]) {
        self.present |= 1 << field as u32;
        match self.fields[field as usize] {
            Some(first) => self.join(field, first, value),
            None => self.fields[field as usize] = Some(value),
        }
    }

    /// Replaces any earlier value.
    #[inline]
    pub fn set(&mut self, field: Field, value: &'a [u8]) {
        (self.fields[field as usize], self.present) = (Some(value), self.present | 1 << field as u32);
        if !self.joined.is_empty() {
            self.joined.retain(|(known, _)| *known != field);
        }
    }

    #[cold]
    fn join(&mut self, field: Field, first: &[u8], value: &[u8]) {
        match self.joined.iter_mut().find(|(known, _)| *known == field) {
            Some((_, whole)) => whole.extend(b", ".iter().chain(value)),
            None => self.joined.push((field, [first, b", ", value].concat())),
        }
    }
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
            9 => is("forwarded", Self::Forwarded),
            10 => is("user-agent", Self::UserAgent),
            13 => is("if-none-match", Self::IfNoneMatch),
            14 => {
                is("sec-fetch-site", Self::SecFetchSite).or_else(|| is("sec-fetch-mode", Self::SecFetchMode))
            }
            15 => is("accept-encoding", Self::AcceptEncoding)
                .or_else(|| is("x-forwarded-for", Self::XForwardedFor)),
            17 => is("if-modified-since", Self::IfModifiedSince)
                .or_else(|| is("x-forwarded-proto", Self::XForwardedProto)),
            18 => is("x-forwarded-prefix", Self::XForwardedPrefix),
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

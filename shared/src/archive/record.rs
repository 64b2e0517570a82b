//! The records that say how a path is answered, in both directions.

use std::borrow::Cow;

use crate::wire::{Reader, put_counted};

/// What the key of a path holds. The kinds differ in when the server tries them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry<'a> {
    /// A file, under its own name or another.
    File(Action<'a>),
    /// A rule for this exact path, neither forced nor for one host.
    Rule(Action<'a>),
    Listing(Action<'a>),
    /// Marks a path that a rule answers, so that its form with or without a final slash redirects here.
    Marker,
}

/// The value of a pattern in a tree of rules.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule<'a> {
    /// The pattern as a person would write it, for listings.
    pub source: &'a [u8],
    pub action: Action<'a>,
}

/// How to answer. A target is made of [`Piece`](crate::pattern::Piece)s.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action<'a> {
    Serve {
        status: u16,
        headers: Span,
        variants: Variants<'a>,
    },
    /// The target is a percent-encoded URL.
    Redirect {
        status: u16,
        headers: Span,
        target: Cow<'a, [u8]>,
    },
    /// Serves the file at a decoded path that depends on the request, with that file's `Content-Type`.
    Rewrite {
        status: u16,
        headers: Span,
        target: Cow<'a, [u8]>,
    },
}

/// Internal: what the target of an [`Action::Rewrite`] stands for.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rewrite<'a> {
    /// The file at this path. If there is none, the request is passed on.
    Path(&'a [u8]),
    /// Whatever is stored for the path that was asked for. If nothing is, the request is passed on.
    OwnEntry,
    /// Passes the request on, past so many of the following patterns.
    Skip(usize),
}

/// The stored encodings of one body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Variants<'a>(Cow<'a, [u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variant {
    pub encoding: Encoding,
    pub body: Body,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Encoding {
    Identity = 0,
    Gzip = 1,
    Brotli = 2,
    /// Found only in the Go program's archives.
    Deflate = 3,
}

/// Where a body lies, and the 64 hex digits that name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Body {
    pub span: Span,
    /// The offset of the digits, or 0 where an archive of the Go program has none.
    pub(super) digest: u64,
}

/// A range of the archive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Span {
    pub offset: u64,
    pub length: u64,
}

impl<'a> Entry<'a> {
    pub fn action(&self) -> Option<&Action<'a>> {
        match self {
            Self::File(action) | Self::Rule(action) | Self::Listing(action) => Some(action),
            Self::Marker => None,
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.push(match self {
            Self::File(_) => b'F',
            Self::Rule(_) => b'R',
            Self::Listing(_) => b'L',
            Self::Marker => b'M',
        });
        if let Some(action) = self.action() {
            action.encode(out);
        }
    }

    #[inline(always)]
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (kind, action) = bytes.split_first()?;
        match (kind, Action::decode(action)) {
            (b'F', action) => action.map(Self::File),
            (b'R', action) => action.map(Self::Rule),
            (b'L', action) => action.map(Self::Listing),
            (b'M', None) => Some(Self::Marker),
            _ => None,
        }
    }
}

impl<'a> Rule<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_counted(&mut out, self.source);
        self.action.encode(&mut out);
        out
    }

    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        Some(Self { source: reader.counted()?, action: Action::decode(reader.0)? })
    }
}

impl<'a> Action<'a> {
    pub fn status(&self) -> u16 {
        let (Self::Serve { status, .. } | Self::Redirect { status, .. } | Self::Rewrite { status, .. }) =
            self;
        *status
    }

    pub fn headers(&self) -> Span {
        let (Self::Serve { headers, .. } | Self::Redirect { headers, .. } | Self::Rewrite { headers, .. }) =
            self;
        *headers
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let (kind, rest) = match self {
            Self::Serve { variants, .. } => (b'S', &variants.0),
            Self::Redirect { target, .. } => (b'R', target),
            Self::Rewrite { target, .. } => (b'W', target),
        };
        out.push(kind);
        out.extend_from_slice(&self.status().to_le_bytes());
        self.headers().encode(out);
        out.extend_from_slice(rest);
    }

    #[inline(always)]
    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let (kind, status, headers) = (reader.u8()?, reader.u16()?, Span::decode(&mut reader)?);
        let rest = Cow::Borrowed(reader.0);
        // Any other status could change how a response is framed.
        match (kind, status) {
            (b'S', 200 | 400..600) => Some(Self::Serve { status, headers, variants: Variants(rest) }),
            (b'R', 301..=303 | 307 | 308) => Some(Self::Redirect { status, headers, target: rest }),
            (b'W', 200 | 400..600) => Some(Self::Rewrite { status, headers, target: rest }),
            _ => None,
        }
    }
}

impl<'a> Rewrite<'a> {
    pub fn encode(self) -> Vec<u8> {
        match self {
            Self::Path(path) => path.into(),
            Self::OwnEntry => Vec::new(),
            Self::Skip(count) => format!("+{count}").into(),
        }
    }

    pub fn decode(target: &'a [u8]) -> Self {
        match target {
            [] => Self::OwnEntry,
            [b'+', count @ ..] => {
                Self::Skip(str::from_utf8(count).ok().and_then(|it| it.parse().ok()).unwrap_or(0))
            }
            path => Self::Path(path),
        }
    }
}

impl Variants<'_> {
    const WIDTH: usize = 1 + 3 * 8;

    /// In place of an [`Encoding`], marks a body in [`dcz`](super::dcz).
    const DELTA: u8 = 4;

    /// Skips the deltas, and encodings that this version does not know.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Variant> + Clone {
        self.0.as_chunks().0.iter().filter_map(Self::decode)
    }

    /// The bodies that need a dictionary. Each is smaller than any other variant.
    #[inline]
    pub fn deltas(&self) -> impl Iterator<Item = Body> {
        let records = self.0.as_chunks::<{ Variants::WIDTH }>().0.iter();
        records.filter_map(|bytes| Body::decode(&mut Reader(bytes.strip_prefix(&[Self::DELTA])?)))
    }

    /// Adds a body in [`dcz`](super::dcz), which [requires](super::Writer::require_2026b) `kawipiko-2026b`.
    pub fn push_delta(&mut self, body: Body) {
        let out = self.0.to_mut();
        out.push(Self::DELTA);
        body.encode(out);
    }

    /// The variant, if no other is stored.
    #[inline(always)]
    pub fn sole(&self) -> Option<Variant> {
        Self::decode(self.0[..].try_into().ok()?)
    }

    #[inline(always)]
    fn decode(bytes: &[u8; Variants::WIDTH]) -> Option<Variant> {
        let mut reader = Reader(bytes);
        let encoding = *Encoding::ALL.get(usize::from(reader.u8()?))?;
        Some(Variant { encoding, body: Body::decode(&mut reader)? })
    }
}

impl FromIterator<Variant> for Variants<'static> {
    fn from_iter<I: IntoIterator<Item = Variant>>(variants: I) -> Self {
        let mut out = Vec::with_capacity(2 * Self::WIDTH);
        for Variant { encoding, body } in variants {
            out.push(encoding as u8);
            body.encode(&mut out);
        }
        Self(Cow::Owned(out))
    }
}

impl Encoding {
    pub const ALL: [Self; 4] = [Self::Identity, Self::Gzip, Self::Brotli, Self::Deflate];

    /// The name in `Accept-Encoding` and `Content-Encoding`.
    pub fn token(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Gzip => "gzip",
            Self::Brotli => "br",
            Self::Deflate => "deflate",
        }
    }
}

impl Body {
    fn encode(self, out: &mut Vec<u8>) {
        self.span.encode(out);
        out.extend_from_slice(&self.digest.to_le_bytes());
    }

    #[inline(always)]
    fn decode(reader: &mut Reader) -> Option<Self> {
        Some(Self { span: Span::decode(reader)?, digest: reader.u64()? })
    }
}

impl Span {
    pub(super) fn new(offset: usize, length: usize) -> Self {
        Self { offset: offset as u64, length: length as u64 }
    }

    /// These bytes of `whole`, if they are all in it.
    #[inline]
    pub(super) fn of(self, whole: &[u8]) -> Option<&[u8]> {
        whole.get(usize::try_from(self.offset).ok()?..)?.get(..usize::try_from(self.length).ok()?)
    }

    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.offset.to_le_bytes());
        out.extend_from_slice(&self.length.to_le_bytes());
    }

    #[inline]
    pub(super) fn decode(reader: &mut Reader) -> Option<Self> {
        Some(Self { offset: reader.u64()?, length: reader.u64()? })
    }
}

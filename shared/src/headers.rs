//! The headers of a path: the list that `_headers` rules edit, and the block in which it is stored.

use std::borrow::Cow;

use sha2::{Digest, Sha256};

use crate::fields::{Dialect, Hpack, Http1, Qpack};
use crate::pattern::{Match, Piece, Tree};
use crate::url;
use crate::wire::{Reader, put_counted, put_size};

/// Headers that the server adds by itself, unless a path sets or removes them.
///
/// The order is part of the archive format: it numbers the bits of [`Block::suppressed`].
pub const SERVER_DEFAULTS: [&str; 7] = [
    "Referrer-Policy",
    "X-Content-Type-Options",
    "X-XSS-Protection",
    "X-Frame-Options",
    "Strict-Transport-Security",
    "Content-Security-Policy",
    "Alt-Svc",
];

/// A list of headers. Names are tokens and values hold no control bytes; whoever reads them from a user checks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Headers {
    fields: Vec<(String, String)>,
    /// Whether the server sends the digest of the body as its `ETag`.
    pub etag: bool,
    /// Whether `Last-Modified` is the archiver's, which follows the content, and not one from a rule.
    is_dated: bool,
    suppressed: u8,
    /// What follows the body's digest in the `ETag`.
    etag_suffix: Option<Suffix>,
    /// Internal: whether a rule that applies also [extends the `ETag`](Self::extend_etag).
    #[doc(hidden)]
    pub rules_extend_etag: bool,
}

/// Hex digits.
type Suffix = [u8; 16];

impl Headers {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.fields.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Gives `name` this value alone.
    pub fn set(&mut self, name: &str, value: &str) {
        self.remove(name);
        self.fields.push((name.into(), value.into()));
    }

    /// Sets `Last-Modified` to a date that is sure to change with the content, so that it can validate.
    pub fn set_date(&mut self, date: &str) {
        self.set("Last-Modified", date);
        self.is_dated = true;
    }

    /// Internal: makes the `ETag` stand for these headers too. A 304 cannot take a header away or correct a type.
    #[doc(hidden)]
    pub fn extend_etag(&mut self) {
        self.etag_suffix = Some(self.digest());
    }

    /// Internal: stands for all of these headers but the date, and for whether but not which dictionary they offer.
    #[doc(hidden)]
    pub fn digest(&self) -> [u8; 16] {
        let line = |(name, value): (&str, &str)| {
            let link = value.rsplit_once('<').filter(|_| value.ends_with("rel=\"compression-dictionary\""));
            [name, ":", link.map_or(value, |(others, _)| others), "\n"].concat()
        };
        let mut lines: Vec<_> =
            self.iter().filter(|it| !(self.is_dated && it.0 == "Last-Modified")).map(line).collect();
        // A stored block has them in another order.
        lines.sort_unstable();
        let digest = Sha256::new_with_prefix([self.suppressed, self.etag.into()])
            .chain_update(lines.concat())
            .finalize();
        std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at] & 15)])
    }

    pub(crate) fn is_dated(&self) -> bool {
        self.is_dated
    }

    /// Applies every block of `rules` that matches `path`, in the order in which they were written.
    ///
    /// Returns whether there was one.
    pub fn apply(&mut self, rules: Tree, path: &[u8]) -> bool {
        let matching = rules.all(path);
        let mut written: Vec<&str> = Vec::new();
        for &id in &matching {
            for (kind, name, value) in stored_edits(rules.value(id).unwrap_or_default()) {
                let value =
                    if kind == JOIN { filled(value, || rules.first_from(id, path)) } else { value.into() };
                match kind {
                    REMOVE => self.remove(name),
                    _ if !is_among(name, &written) => {
                        self.set(name, &value);
                        written.push(name);
                    }
                    JOIN => self.join(name, &value),
                    _ => self.append(name, &value),
                }
            }
        }
        if self.rules_extend_etag && !matching.is_empty() {
            self.extend_etag();
        }
        !matching.is_empty()
    }

    /// Makes these the headers of a response with `status`: whatever the rules say, an error is never cached.
    pub fn for_status(mut self, status: u16) -> Self {
        if status >= 400 {
            self.set("Cache-Control", "no-store");
        }
        self.etag &= status == 200;
        self
    }

    /// The bytes of a [`Block`].
    pub fn encode(&self) -> Vec<u8> {
        let suffix = self.etag_suffix.filter(|_| self.etag);
        let flags = u8::from(self.etag) * (HAS_ETAG + u8::from(self.rules_extend_etag) * RULES_EXTEND_ETAG)
            + u8::from(self.is_dated) * IS_DATED
            + u8::from(suffix.is_some()) * HAS_SUFFIX;
        let mut out = vec![flags, self.suppressed];
        let renderings = [self.render::<Http1>(), self.render::<Hpack>(), self.render::<Qpack>()];
        let mut start = BLOCK_PREAMBLE;
        for (fields, content_fields) in &renderings {
            for offset in [0, *content_fields, fields.len()] {
                put_size(&mut out, start + offset);
            }
            start += fields.len();
        }
        out.extend(renderings.iter().flat_map(|(fields, _)| fields));
        out.extend(suffix.iter().flatten());
        out
    }

    /// Every field, those that describe the content first, and where those end.
    fn render<D: Dialect>(&self) -> (Vec<u8>, usize) {
        let describes =
            |name: &str| is_among(name, &["Content-Type", "Content-Language", "Content-Encoding"]);
        let (content, others): (Vec<_>, Vec<_>) = self.iter().partition(|(name, _)| describes(name));
        let mut out = Vec::new();
        content.iter().for_each(|(name, value)| D::stored(&mut out, name, value.as_bytes()));
        let content_fields = out.len();
        others.iter().for_each(|(name, value)| D::stored(&mut out, name, value.as_bytes()));
        (out, content_fields)
    }

    pub fn remove(&mut self, name: &str) {
        self.fields.retain(|(known, _)| !known.eq_ignore_ascii_case(name));
        self.etag &= !name.eq_ignore_ascii_case("ETag");
        self.is_dated &= !name.eq_ignore_ascii_case("Last-Modified");
        if let Some(bit) = SERVER_DEFAULTS.iter().position(|known| known.eq_ignore_ascii_case(name)) {
            self.suppressed |= 1 << bit;
        }
    }

    /// Adds `value` to whatever `name` has.
    pub fn append(&mut self, name: &str, value: &str) {
        match self.fields.iter_mut().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            Some((_, earlier)) if is_among(name, &["Cache-Control", "Content-Type"]) => {
                *earlier = value.into()
            }
            _ => self.join(name, value),
        }
    }

    fn join(&mut self, name: &str, value: &str) {
        match self.fields.iter_mut().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            // Cookies cannot be joined (RFC 9110, section 5.3).
            Some((_, earlier)) if !is_among(name, &["Set-Cookie"]) => earlier.extend([", ", value]),
            _ => self.fields.push((name.into(), value.into())),
        }
    }
}

fn is_among(name: &str, names: &[&str]) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// One indented line of `_headers`. A list of them is the value of a pattern in the header tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edit<'a> {
    Set(&'a str, &'a str),
    Remove(&'a str),
}

/// The kinds of a stored edit.
const REMOVE: u8 = 0;
const SET: u8 = 1;
const JOIN: u8 = 2;

impl<'a> Edit<'a> {
    pub fn encode(edits: impl IntoIterator<Item = Self>) -> Vec<u8> {
        let encode = |edit| match edit {
            Self::Remove(name) => encode_edit(REMOVE, name, b""),
            Self::Set(name, value) => encode_edit(SET, name, value.as_bytes()),
        };
        edits.into_iter().flat_map(encode).collect()
    }

    /// Like [`Edit::Set`], but the value never replaces an earlier rule's, and is made of [`Piece`]s.
    ///
    /// Only an archive of schema `kawipiko-2026b` may hold this. It is decoded as `Set`.
    pub fn encode_join(name: &str, value: &[u8]) -> Vec<u8> {
        encode_edit(JOIN, name, value)
    }

    pub fn decode(bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        stored_edits(bytes).map(
            |(kind, name, value)| if kind == REMOVE { Self::Remove(name) } else { Self::Set(name, value) },
        )
    }
}

fn encode_edit(kind: u8, name: &str, value: &[u8]) -> Vec<u8> {
    let mut out = vec![kind];
    put_counted(&mut out, name.as_bytes());
    put_counted(&mut out, value);
    out
}

fn stored_edits(bytes: &[u8]) -> impl Iterator<Item = (u8, &str, &str)> {
    let mut reader = Reader(bytes);
    std::iter::from_fn(move || {
        Some((reader.u8()?, str::from_utf8(reader.counted()?).ok()?, str::from_utf8(reader.counted()?).ok()?))
    })
}

/// Fills in what a pattern captured. That is percent-encoded, so no path can break out of the header.
fn filled<'a, 'tree, 'path>(
    value: &'a str,
    found: impl FnOnce() -> Option<Match<'tree, 'path>>,
) -> Cow<'a, str> {
    let Some(found) = value.contains('\0').then(found).flatten() else { return value.into() };
    let mut text = Vec::new();
    for piece in Piece::decode(value.as_bytes()) {
        match piece {
            Piece::Literal(literal) => text.extend_from_slice(literal),
            Piece::Capture(number) => url::encode_path(found.capture(number), &mut text),
        }
    }
    String::from_utf8_lossy(text.trim_ascii()).into_owned().into()
}

/// The bits of a block's first byte.
const HAS_ETAG: u8 = 1;
const IS_DATED: u8 = 2;
const HAS_SUFFIX: u8 = 4;
const RULES_EXTEND_ETAG: u8 = 8;

/// Two bytes of flags, then three offsets for each of the three dialects.
const BLOCK_PREAMBLE: usize = 2 + 3 * BLOCK_OFFSETS;
const BLOCK_OFFSETS: usize = 3 * 4;

/// Stored [`Headers`], ready to be copied into a response in any dialect.
///
/// A damaged block reads as one without fields.
#[derive(Clone, Copy, Default)]
pub struct Block<'a>(pub &'a [u8]);

impl<'a> Block<'a> {
    #[inline]
    pub fn has_etag(self) -> bool {
        self.has(HAS_ETAG)
    }

    /// Internal: what follows the body's digest and a dash in the `ETag`.
    #[doc(hidden)]
    #[inline]
    pub fn etag_suffix(self) -> Option<&'a [u8; 16]> {
        self.has(HAS_SUFFIX).then(|| self.0.last_chunk())?
    }

    /// The value of `Last-Modified`, if it [follows the content](Headers::set_date).
    pub fn date(self) -> Option<&'a [u8]> {
        self.has(IS_DATED).then(|| self.get("Last-Modified"))?
    }

    /// Internal: whether a file with these headers, and which begins with `start`, can be in `encoding` already.
    #[doc(hidden)]
    pub fn could_be_in(self, encoding: &str, start: &[u8]) -> bool {
        // Only gzip has a mark. But compressed bytes are never UTF-8, and pages and images are stored as they are.
        let media_type = self.get("Content-Type").unwrap_or_default();
        let is_plain = media_type.ends_with(b"charset=utf-8")
            || [&b"text/html"[..], b"image/"].iter().any(|start| media_type.starts_with(start));
        if encoding.eq_ignore_ascii_case("gzip") { start.starts_with(b"\x1f\x8b") } else { !is_plain }
    }

    /// The first value of a field.
    pub fn get(self, name: &str) -> Option<&'a [u8]> {
        self.fields::<Http1>(true).split(|&byte| byte == b'\n').find_map(|line| {
            let (known, rest) = line.split_at_checked(name.len())?;
            rest.strip_prefix(b": ")
                .filter(|_| known.eq_ignore_ascii_case(name.as_bytes()))?
                .strip_suffix(b"\r")
        })
    }

    #[inline]
    fn has(self, flag: u8) -> bool {
        self.0.first().is_some_and(|flags| flags & flag != 0)
    }

    /// A bit for each of [`SERVER_DEFAULTS`] that the server must leave out.
    #[inline]
    pub fn suppressed(self) -> u8 {
        self.0.get(1).copied().unwrap_or(0)
    }

    /// The encoded fields. A 304 leaves out those that describe the content (RFC 9110, section 15.4.5).
    #[inline]
    pub fn fields<D: Dialect>(self, describe_content: bool) -> &'a [u8] {
        let locate = || {
            let mut offsets = Reader::at(self.0, 2 + D::SLOT * BLOCK_OFFSETS)?;
            let (start, past_content, end) = (offsets.size()?, offsets.size()?, offsets.size()?);
            self.0.get(if describe_content { start } else { past_content }..end)
        };
        locate().unwrap_or_default()
    }

    pub fn decode(self) -> Headers {
        let text = String::from_utf8_lossy(self.fields::<Http1>(true));
        let fields = text.lines().filter_map(|line| line.split_once(": "));
        Headers {
            fields: fields.map(|(name, value)| (name.into(), value.into())).collect(),
            etag: self.has_etag(),
            is_dated: self.has(IS_DATED),
            suppressed: self.suppressed(),
            etag_suffix: self.etag_suffix().copied(),
            rules_extend_etag: self.has(RULES_EXTEND_ETAG),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pattern::{Token, TreeBuilder};

    fn after(blocks: &[&[Edit]]) -> Headers {
        let mut tree = TreeBuilder::default();
        for edits in blocks {
            tree.add(&[Token::Star], Edit::encode(edits.iter().copied()));
        }
        let mut headers = Headers { etag: true, ..Headers::default() };
        headers.set("Content-Type", "text/plain");
        headers.set("Cache-Control", "default");
        assert!(headers.apply(Tree::new(&tree.finish()), b"/a"));
        headers
    }

    #[test]
    fn later_values_are_joined_but_a_later_cache_control_replaces() {
        let headers = after(&[
            &[Edit::Set("cache-control", "no-cache"), Edit::Set("Link", "a"), Edit::Set("Set-Cookie", "a=1")],
            &[
                Edit::Set("Cache-Control", "immutable"),
                Edit::Set("link", "b"),
                Edit::Set("Set-Cookie", "b=2"),
            ],
        ]);
        assert_eq!(headers.get("Cache-Control"), Some("immutable"));
        assert_eq!(headers.get("Link"), Some("a, b"));
        assert_eq!(headers.iter().filter(|(name, _)| *name == "Set-Cookie").count(), 2);
        assert_eq!(headers.for_status(404).get("Cache-Control"), Some("no-store"));
    }

    #[test]
    fn a_block_keeps_the_list_and_what_it_suppresses() {
        let headers = after(&[&[Edit::Remove("x-frame-options"), Edit::Remove("etag"), Edit::Set("X", "")]]);
        let bytes = headers.encode();
        let block = Block(&bytes);
        assert_eq!((block.has_etag(), block.suppressed()), (false, 1 << 3));
        assert_eq!(block.fields::<Http1>(false), b"Cache-Control: default\r\nX: \r\n");
        assert_eq!(block.decode(), headers);
    }
}

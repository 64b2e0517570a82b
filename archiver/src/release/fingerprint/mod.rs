//! Finds in a path what could be a hash of the file's content, and says how much the name alone proves.
//!
//! A fingerprinted file is cached for a year, so a wrong yes costs far more than a wrong no. Dates, versions,
//! identifiers and words must not pass, wherever they lie: people put files in a build tool's folder too.

mod random;

use std::ops::Range;

use crate::site::{has_extension, is_page_name};

/// A path, with the hash taken out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Family<'a> {
    pub before: &'a [u8],
    pub after: &'a [u8],
}

/// A part of a path that has the shape of a hash.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Token<'a> {
    pub text: &'a str,
    pub family: Family<'a>,
    pub shape: Shape,
    pub evidence: Evidence,
}

/// What the tokens that one tool makes have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    pub is_hex: bool,
    is_base32: bool,
    length: usize,
    starts_name: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Evidence {
    /// It reads as words or as a date, as a hash does now and then.
    None,
    /// It may be a hash, or an identifier.
    Weak,
    /// It is a hash if the files beside it have such tokens too.
    Fair,
    /// Nobody names a file so.
    Strong,
}

const CODE: [&str; 6] = ["js", "mjs", "cjs", "css", "map", "wasm"];

const FONTS: [&str; 5] = ["eot", "otf", "ttf", "woff", "woff2"];

const MEDIA: [&str; 15] = [
    "apng", "avif", "gif", "ico", "jpeg", "jpg", "jxl", "png", "svg", "webp", "mp3", "mp4", "ogg", "wav",
    "webm",
];

/// What a script fetches.
const DATA: [&str; 8] = ["bin", "data", "glb", "gltf", "json", "ktx2", "vtt", "webmanifest"];

/// Pagefind's index, whose names always end in a hash.
const PAGEFIND: [&str; 4] = ["pf_filter", "pf_fragment", "pf_index", "pf_meta"];

/// The length of the hashes of Rollup and esbuild, and the least of those in hex.
const SHORT_HASH: usize = 8;

/// That of Turbopack's, which have no capitals.
const TURBOPACK_HASH: usize = 13;

/// Those of the names that webpack and Next make of a hash alone.
const BARE_HASHES: [usize; 2] = [16, 20];

/// The likeliest hash in `path`. People link to pages, so their names outlive their content and have none.
pub(crate) fn token(path: &[u8]) -> Option<Token<'_>> {
    let text = str::from_utf8(path).ok().filter(|_| !is_page_name(path))?;
    let start = text.rfind('/')? + 1;
    let name = Name { whole: &path[start..], stem: text[start..].rsplit_once('.')?.0 };
    let in_name = name.parts().filter_map(|part| name.hash(part)).chain(name.hugo_hash());
    let in_name = in_name.map(|(hash, evidence)| (start + hash.start..start + hash.end, evidence));
    let (hash, evidence) = build_folder(&text[..start]).into_iter().chain(in_name).max_by_key(|it| it.1)?;
    let family = Family { before: &path[..hash.start], after: &path[hash.end..] };
    let (text, starts_name) = (&text[hash.clone()], hash.start == start && hash.len() != TURBOPACK_HASH);
    let is_hex = is_hex(text);
    let length = if is_hex || text.len() == TURBOPACK_HASH { text.len() } else { SHORT_HASH };
    Some(Token {
        text,
        family,
        shape: Shape { is_hex, is_base32: !is_hex && random::is_base32(text), length, starts_name },
        evidence,
    })
}

impl Token<'_> {
    /// Whether it speaks for the tokens of its shape beside it.
    pub fn is_unmistakable(&self) -> bool {
        self.evidence >= Evidence::Fair && random::is_unmistakable(self.text)
    }
}

/// What the other releases of the file at `path` share.
pub(crate) fn family(path: &[u8]) -> Option<Family<'_>> {
    token(path).map(|token| token.family)
}

/// Whether a page loads such a file, as it does not a source map, a document or a download.
pub(crate) fn is_loaded(path: &[u8]) -> bool {
    let path = path.strip_suffix(b".gz").or(path.strip_suffix(b".br")).unwrap_or(path);
    [&CODE[..], &FONTS, &MEDIA, &DATA, &PAGEFIND].iter().any(|kind| has_extension(path, kind))
        && ![&b".map"[..], b".map.json"].iter().any(|ending| path.ends_with(ending))
}

/// A folder that is named for one build, as in Next's `_next/static/<id>/`. It says nothing of a file's content.
fn build_folder(folder: &str) -> Option<(Range<usize>, Evidence)> {
    let is_random = |name: &str| match name.get(..2 * SHORT_HASH) {
        Some(_) if is_hex(name) => random::is_random_hex(name),
        Some(start) if is_base64(name) => random::is_identifier(start),
        _ => false,
    };
    ranges(folder, '/').find(|name| is_random(&folder[name.clone()])).map(|name| (name, Evidence::Weak))
}

struct Name<'a> {
    whole: &'a [u8],
    /// Without the last extension.
    stem: &'a str,
}

impl Name<'_> {
    /// What lies between the dots of the stem.
    fn parts(&self) -> impl Iterator<Item = Range<usize>> {
        ranges(self.stem, '.')
    }

    fn hash(&self, part: Range<usize>) -> Option<(Range<usize>, Evidence)> {
        self.short_hash(&part).into_iter().chain(self.hex_hash(&part)).max_by_key(|it| it.1)
    }

    /// As in `main.3f9a8b7c.js`, `main-3f9a8b7c.css`, Hugo's `main.min.<SHA-256>.css` and Pagefind's `de_4be19a7`.
    fn hex_hash(&self, part: &Range<usize>) -> Option<(Range<usize>, Evidence)> {
        let text = &self.stem[part.clone()];
        if text.len() == 36 && text.split('-').all(is_hex) {
            // A UUID.
            return Some((part.clone(), Evidence::Weak));
        }
        let is_indexed = self.is(&PAGEFIND);
        let is_shaped =
            |digits: &&str| is_hex(digits) && digits.len() + usize::from(is_indexed) >= SHORT_HASH;
        let last = text.rsplit(['-', '_']).next().filter(is_shaped).map(|it| part.end - it.len()..part.end);
        // As Next names a font.
        let first = text.split('-').next().filter(is_shaped).map(|it| part.start..part.start + it.len());
        let hash = last.or(first.filter(|_| part.start == 0 && self.is(&FONTS)))?;
        let (before, digits) = (&self.stem[..hash.start], &self.stem[hash.clone()]);
        let is_media = self.is(&MEDIA) || self.is(&FONTS);
        let evidence = match before.strip_suffix('-') {
            _ if is_indexed => Evidence::Weak,
            _ if !random::is_random_hex(digits) && random::starts_with_date(digits) => Evidence::None,
            _ if !random::is_random_hex(digits) && self.is(&CODE) => Evidence::Weak,
            _ if !random::is_random_hex(digits) => Evidence::None,
            // Doxygen puts the digest of a name there.
            _ if before.ends_with('_') => Evidence::Weak,
            _ if before.is_empty() && self.is(&CODE) && BARE_HASHES.contains(&digits.len()) => {
                Evidence::Strong
            }
            _ if before.is_empty() && is_media && digits.len() == BARE_HASHES[1] => Evidence::Strong,
            _ if before.is_empty() && (self.is(&CODE) || self.is(&FONTS)) => Evidence::Fair,
            _ if before.is_empty() => Evidence::Weak,
            None => Evidence::Strong,
            Some(_) if self.is(&CODE) => Evidence::Strong,
            // Several groups of digits are a UUID, or a photo's number.
            Some(rest) if rest.rsplit('-').next().is_some_and(|it| it.len() >= 4 && is_hex(it)) => {
                Evidence::Weak
            }
            Some(_) if is_media => Evidence::Strong,
            Some(_) => Evidence::Weak,
        };
        // As in `rhythm-c16c16c4.png` and `theme-ff00aa33.css`.
        let is_repetitive = random::distinct_digits(digits) == 4;
        Some((hash, if is_repetitive { evidence.min(Evidence::Fair) } else { evidence }))
    }

    /// As in Vite's `index-BxK3j_9a.js`, esbuild's `chunk-5INURTSO.js` and Astro's `photo.BxK3j_9a_Z1fQk2.webp`.
    fn short_hash(&self, part: &Range<usize>) -> Option<(Range<usize>, Evidence)> {
        let text = Some(&self.stem[part.clone()]).filter(|text| text.len() >= SHORT_HASH)?;
        let (before, ending) = text.split_at_checked(text.len() - SHORT_HASH)?;
        let is_image = part.start > 0 && self.is(&MEDIA) && text.len() <= 2 * SHORT_HASH;
        let long = text.len().checked_sub(TURBOPACK_HASH).and_then(|at| text.split_at_checked(at));
        let long = long.filter(|(before, _)| before.is_empty() || before.ends_with('-'));
        let (hash, evidence) =
            if let Some(evidence) = long.and_then(|(_, ending)| random::rate_base38(ending)) {
                (part.end - TURBOPACK_HASH..part.end, evidence)
            } else if is_image && text.as_bytes().get(SHORT_HASH) == Some(&b'_') && is_base64(text) {
                (part.clone(), random::rate_base64(&text[..SHORT_HASH]))
            } else if (before.is_empty() || before.ends_with('-')) && is_base64(ending) && !is_hex(ending) {
                (part.end - SHORT_HASH..part.end, random::rate_base64(ending))
            } else {
                return None;
            };
        let most = match (self.is(&CODE), hash.start) {
            (true, 1..) => Evidence::Strong,
            // Photo and video services give out identifiers that look just like hashes.
            (false, 0) => Evidence::Weak,
            _ => Evidence::Fair,
        };
        Some((hash, evidence.min(most)))
    }

    /// An image that Hugo has processed, as in `photo_hu_3f9a8b7c1d2e4f50.webp`.
    fn hugo_hash(&self) -> Option<(Range<usize>, Evidence)> {
        let start = self.stem.rfind("_hu").filter(|_| self.is(&MEDIA))? + "_hu".len();
        let digits = self.stem[start..].trim_start_matches('_').split('_').next()?;
        (digits.len() >= 14 && is_hex(digits)).then_some((start..self.stem.len(), Evidence::Strong))
    }

    fn is(&self, extensions: &[&str]) -> bool {
        has_extension(self.whole, extensions)
    }
}

/// Where the pieces of `text` lie.
fn ranges(text: &str, separator: char) -> impl Iterator<Item = Range<usize>> {
    text.split(separator).scan(0, |next, piece| {
        let start = std::mem::replace(next, *next + piece.len() + 1);
        Some(start..start + piece.len())
    })
}

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn is_base64(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
}

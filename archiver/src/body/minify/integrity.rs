//! The hashes by which a site pins content, in `integrity` attributes, import maps and `Content-Security-Policy`.
//!
//! They are looked for anywhere, without regard to which URL they go with: content is pinned if its hash occurs.

use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use foldhash::HashSet;
use memchr::memmem;
use rayon::prelude::*;
use sha2::{Digest, Sha256, Sha384, Sha512};
use shared::cli::Result;

use crate::body::content::MAX_IN_MEMORY;
use crate::site::split_extension;
use crate::sources::walk::Source;

/// The extensions of the files that can name a hash.
const SEARCHED: [&str; 7] = ["html", "htm", "xhtml", "js", "mjs", "json", "importmap"];

/// Enough of a hash to tell it from others.
const KEY_LENGTH: usize = 16;

/// The first letters and digits of a hash in base64. Its `+` and `/` are left out, since there are many ways to
/// escape them.
type Key = [u8; KEY_LENGTH];

#[derive(Default)]
pub(super) struct Hashes(HashSet<Key>);

impl Hashes {
    pub fn find<'a>(sources: impl Iterator<Item = Source<'a>>, rules: &[u8]) -> Result<Self> {
        let is_searched = |source: &Source| {
            let extension = split_extension(&source.file.name).1;
            SEARCHED.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(extension))
        };
        let sources: Vec<_> = sources.filter(is_searched).collect();
        let found: Vec<_> = sources
            .par_iter()
            .map(|it| in_file(it).or_else(|error| it.fail(error)))
            .collect::<Result<_>>()?;
        Ok(Self(found.into_iter().flatten().chain(keys(rules)).collect()))
    }

    pub fn cover(&self, content: &[u8]) -> bool {
        let is_known =
            |digest: &[u8]| key(STANDARD.encode(digest).as_bytes()).is_some_and(|it| self.0.contains(&it));
        !self.0.is_empty()
            && (is_known(&Sha256::digest(content))
                || is_known(&Sha384::digest(content))
                || is_known(&Sha512::digest(content)))
    }
}

fn in_file(source: &Source) -> std::io::Result<Vec<Key>> {
    /// Each piece of a large file starts with so much of the one before, which is more than a hash takes.
    const OVERLAP: usize = 256;
    let (mut file, mut piece, mut found) = (source.open()?, Vec::new(), Vec::new());
    while file.by_ref().take(MAX_IN_MEMORY).read_to_end(&mut piece)? > 0 {
        found.extend(keys(&piece));
        piece.drain(..piece.len().saturating_sub(OVERLAP));
    }
    Ok(found)
}

fn keys(text: &[u8]) -> impl Iterator<Item = Key> {
    memmem::find_iter(text, "sha").filter_map(|at| {
        let rest = &text[at + "sha".len()..];
        key([b"256-", b"384-", b"512-"].iter().find_map(|&bits| rest.strip_prefix(bits))?)
    })
}

fn key(mut text: &[u8]) -> Option<Key> {
    let mut key = Vec::with_capacity(KEY_LENGTH);
    while key.len() < KEY_LENGTH {
        let skipped = match text {
            [b'&', ..] => text.iter().take(8).position(|&byte| byte == b';')? + 1,
            [b'\\', b'u', ..] => r"\u002b".len(),
            [b'+' | b'/' | b'-' | b'_' | b'\\', ..] => 1,
            [digit, ..] if digit.is_ascii_alphanumeric() => {
                key.push(*digit);
                1
            }
            _ => return None,
        };
        text = text.get(skipped..)?;
    }
    key.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_is_found_however_it_is_escaped() {
        for content in (0..60).map(|number| format!("content {number}")) {
            let hash = STANDARD.encode(Sha384::digest(&content));
            for (plus, slash) in [("+", "/"), ("&#43;", "&#x2F;"), (r"\u002b", r"\/"), ("-", "_")] {
                let escaped = hash.replace('/', slash).replace('+', plus);
                let hashes = Hashes(
                    keys(format!("shall sha256-short integrity='sha384-{escaped}'").as_bytes()).collect(),
                );
                assert!(hashes.cover(content.as_bytes()) && !hashes.cover(b"other"), "{escaped}");
            }
        }
    }
}

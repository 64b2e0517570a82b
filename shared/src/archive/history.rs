//! What a pack leaves for the next one to know. The server never reads it.

use std::collections::{BTreeMap, BTreeSet};

use crate::wire::{Reader, put_counted};

/// What the entries of an archive do not tell of earlier releases. All paths are decoded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct History {
    /// The files that only earlier releases had, each with how many releases ago it was last in the site.
    pub kept: BTreeMap<Vec<u8>, u32>,
    /// The files whose names look fingerprinted, but whose content has been seen to change.
    pub mutable: BTreeSet<Vec<u8>>,
    /// The site's dictionary, and the thousandths of their size that pages took with it when it was new.
    pub dictionary: Option<(Vec<u8>, u32)>,
    /// The compressors that made the bodies, with their versions and levels.
    pub recipes: BTreeSet<String>,
    /// Internal: when each kept file left the site, in seconds since 1970.
    #[doc(hidden)]
    pub departures: BTreeMap<Vec<u8>, u32>,
}

impl History {
    /// Whether it says anything of the site, and not only how to save work.
    pub fn is_needed(&self) -> bool {
        !self.kept.is_empty() || !self.mutable.is_empty() || self.dictionary.is_some()
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let kept = self.kept.iter().map(|(path, &age)| (b'K', age, &path[..]));
        let mutable = self.mutable.iter().map(|path| (b'M', 0, &path[..]));
        let dictionary = self.dictionary.iter().map(|(path, ratio)| (b'D', *ratio, &path[..]));
        let recipes = self.recipes.iter().map(|recipe| (b'R', 0, recipe.as_bytes()));
        encode(kept.chain(mutable).chain(dictionary).chain(recipes))
    }

    pub(super) fn encode_departures(&self) -> Vec<u8> {
        encode(self.departures.iter().map(|(path, &time)| (b'T', time, &path[..])))
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut reader, mut history) = (Reader(bytes), Self::default());
        while let Some(kind) = reader.u8() {
            let (number, path) = (reader.u32()?, reader.counted()?.to_vec());
            match kind {
                b'K' => history.kept.extend([(path, number)]),
                b'T' => history.departures.extend([(path, number)]),
                b'M' => history.mutable.extend([path]),
                b'D' => history.dictionary = Some((path, number)),
                b'R' => history.recipes.extend([String::from_utf8(path).ok()?]),
                _ => return None,
            }
        }
        Some(history)
    }
}

fn encode<'a>(items: impl Iterator<Item = (u8, u32, &'a [u8])>) -> Vec<u8> {
    let mut out = Vec::new();
    for (kind, number, path) in items {
        out.push(kind);
        out.extend_from_slice(&number.to_le_bytes());
        put_counted(&mut out, path);
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_history_is_read_back_and_no_part_of_it_passes_for_the_whole() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..200 {
            let count = random.usize(..4);
            let mut item = || ((0..random.usize(..9)).map(|_| random.u8(..)).collect(), random.u32(..));
            let history = History {
                departures: (0..count).map(|_| item()).collect(),
                kept: (0..count).map(|_| item()).collect(),
                mutable: (count..3).map(|_| item().0).collect(),
                dictionary: count.is_multiple_of(2).then(item),
                recipes: (0..count).map(|level| format!("gzip {level}")).collect(),
            };
            let bytes = [history.encode(), history.encode_departures()].concat();
            assert_eq!(History::decode(&bytes).as_ref(), Some(&history));
            assert!((0..bytes.len()).all(|end| History::decode(&bytes[..end]).as_ref() != Some(&history)));
        }
    }
}

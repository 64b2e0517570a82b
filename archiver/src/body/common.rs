//! Finds the text that many pages have, to make a dictionary of.
//!
//! Pages are compared by *shingles*: from the start of each word to the first end of a word that is [`SHINGLE`] bytes
//! on. A dictionary holds only runs in which every shingle is common, so it tells nothing of any one page.

use foldhash::{HashMap, HashSet};
use rayon::prelude::*;

/// A shorter match saves next to nothing.
const SHINGLE: usize = 24;

/// Parts the runs of a dictionary. It also ends a word.
const SEPARATOR: u8 = 0;

pub(crate) struct CommonText<'a> {
    pages: &'a [Vec<u8>],
    /// For each shingle, how many pages have it, and the last of them.
    counts: HashMap<&'a [u8], (u16, u16)>,
}

impl<'a> CommonText<'a> {
    /// There are at most some hundreds of `pages`, and no two are the same.
    pub fn new(pages: &'a [Vec<u8>]) -> Self {
        let mut counts = HashMap::default();
        for (number, page) in (1..).zip(pages) {
            for (start, end) in shingles(page) {
                let (count, last) = counts.entry(&page[start..end]).or_insert((0, 0));
                (*count, *last) = (*count + u16::from(*last != number), number);
            }
        }
        Self { pages, counts }
    }

    /// Up to `size` bytes of what at least `least` pages have. The commonest comes last, where it is cheapest to refer to.
    pub fn dictionary(&self, least: usize, size: usize) -> Vec<u8> {
        let (mut taken, mut runs) = (HashSet::default(), Vec::new());
        for page in self.pages {
            let rate = |(start, end)| {
                let count = self.count(&page[start..end]);
                (start, end, if count >= least && taken.insert(&page[start..end]) { count } else { 0 })
            };
            let rated: Vec<_> = shingles(page).map(rate).collect();
            for run in rated.chunk_by(|a, b| (a.2 > 0) == (b.2 > 0)).filter(|run| run[0].2 > 0) {
                let mean = run.iter().map(|it| it.2).sum::<usize>() / run.len();
                runs.push((mean, &page[run[0].0..run[run.len() - 1].1]));
            }
        }
        runs.sort_by_key(|&(mean, _)| mean);
        let mut room = size;
        let fits = |run: &&[u8]| room.checked_sub(run.len() + 1).map(|rest| room = rest).is_some();
        let runs: Vec<_> = runs.iter().rev().map(|&(_, run)| run).filter(fits).collect();
        // The first byte also keeps it from starting with Zstandard's mark for a dictionary.
        runs.into_iter().rev().flat_map(|run| [&[SEPARATOR], run]).flatten().copied().collect()
    }

    fn count(&self, shingle: &[u8]) -> usize {
        self.counts.get(shingle).map_or(0, |&(count, _)| count.into())
    }
}

/// Whether at least `least` of `pages` still have each part of a `dictionary`, and it has nothing else.
///
/// Every pack asks this, so it counts only the shingles of the dictionary.
pub(crate) fn is_common(dictionary: &[u8], pages: &[Vec<u8>], least: usize) -> bool {
    let runs = || dictionary.split(|&byte| byte == SEPARATOR);
    let wanted: HashSet<_> =
        runs().flat_map(|run| shingles(run).map(|(start, end)| &run[start..end])).collect();
    let find = |page: &Vec<u8>| -> HashSet<_> {
        shingles(page).filter_map(|(start, end)| wanted.get(&page[start..end]).copied()).collect()
    };
    let mut counts = HashMap::<_, usize>::default();
    for shingle in pages.par_iter().map(find).collect::<Vec<_>>().into_iter().flatten() {
        *counts.entry(shingle).or_default() += 1;
    }
    runs().all(|run| shingles(run).last().map_or(0, |(_, end)| end) == run.len())
        && counts.values().filter(|&&count| count >= least).count() == wanted.len()
}

/// Where each starts and ends.
fn shingles(text: &[u8]) -> impl Iterator<Item = (usize, usize)> {
    let ends_word =
        |&at: &usize| matches!(text[at - 1], b' ' | b'\n' | b'>' | b'"' | b';' | b',' | SEPARATOR);
    let mut ends = (1..=text.len()).filter(ends_word).peekable();
    let starts = [0].into_iter().chain((1..text.len()).filter(ends_word));
    starts.map_while(move |start| {
        while ends.next_if(|&end| end < start + SHINGLE).is_some() {}
        Some((start, *ends.peek()?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dictionary_has_what_many_pages_have_and_stands_only_while_they_do() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut words = |count| (0..count).map(|_| format!("w{:x} ", random.u32(..))).collect::<String>();
        for _ in 0..20 {
            let (head, foot, rare) = (words(40), words(40), words(9));
            let own: Vec<_> = (0..10).map(|number| words(20) + if number < 2 { &rare } else { "" }).collect();
            let pages =
                |foot: &str| own.iter().map(|own| [&head, own, foot].concat().into()).collect::<Vec<_>>();
            let (before, after) = (pages(&foot), pages(&foot.replacen('w', "x", 20)));
            let dictionary = CommonText::new(&before).dictionary(3, 1 << 10);
            let text = String::from_utf8(dictionary.clone()).unwrap();
            assert!(text.contains(&head) && text.contains(&foot));
            assert!(own.iter().flat_map(|own| own.split_whitespace()).all(|word| !text.contains(word)));
            assert!(is_common(&dictionary, &before, 3) && !is_common(&dictionary, &after, 3));
        }
    }
}

//! Times four ways from a path to its entry: the shipped index, CDB probing, a dense-range trie and `HashMap`.
//!
//! The last two are given every advantage: they lead to entries that are decoded already.

use std::collections::HashMap;
use std::hint::black_box;
use std::time::Instant;

use kawipiko_shared::archive::{Action, Archive, Encoding, Entry, Residence, Variant, Writer};
use kawipiko_shared::headers::Headers;

const LOOKUPS: usize = 1_000_000;
const ROUNDS: usize = 7;

fn main() {
    println!("| paths | path index | CDB probing | dense-range trie | HashMap |");
    println!("| --- | --- | --- | --- | --- |");
    for count in [1_000, 1_000_000] {
        let mut random = fastrand::Rng::with_seed(count);
        let mut paths: Vec<_> = (0..count).map(|number| path(number, &mut random)).collect();
        paths.sort_unstable();
        // End to end, as requests lie in a buffer, so that fetching them is no part of the figure.
        let requests: Vec<_> = (0..LOOKUPS).map(|_| paths[random.usize(..paths.len())].as_str()).collect();
        let requests = requests.join(" ");
        let requests: Vec<_> = requests.split(' ').map(str::as_bytes).collect();

        let file = pack(&paths);
        let open = || Archive::from_file(file.try_clone().unwrap(), Residence::Mapped).unwrap();
        let (probed, mut indexed) = (open(), open());
        indexed.index().unwrap();
        let entries: Vec<_> = probed.entries().map(Result::unwrap).collect();
        let trie = Trie::new(&entries);
        let map: HashMap<Box<[u8]>, _> =
            entries.iter().map(|(path, entry)| ((*path).into(), entry.clone())).collect();

        let status = |entry: &Entry| entry.action().map(Action::status);
        let rounds = [(); ROUNDS].map(|()| {
            [
                time(&requests, |path| status(&indexed.entry(path).ok()??)),
                time(&requests, |path| status(&probed.entry(path).ok()??)),
                time(&requests, |path| status(&entries[trie.find(path)?].1)),
                time(&requests, |path| status(map.get(path)?)),
            ]
        });
        let medians = [0, 1, 2, 3].map(|way| {
            let mut times = rounds.map(|round| round[way]);
            times.sort_by(f64::total_cmp);
            format!("{:.1} ns", times[ROUNDS / 2])
        });
        println!("| {count} | {} |", medians.join(" | "));
    }
}

/// Nanoseconds for each.
fn time(requests: &[&[u8]], find: impl Fn(&[u8]) -> Option<u16>) -> f64 {
    let start = Instant::now();
    for path in requests {
        assert_eq!(find(black_box(path)), Some(200));
    }
    start.elapsed().as_nanos() as f64 / requests.len() as f64
}

/// Shaped like the paths of generated documentation.
fn path(number: u64, random: &mut fastrand::Rng) -> String {
    let section = random.choice(["assets", "blog", "docs/reference", "docs/guide", "images"]).unwrap();
    let name: String = (0..random.usize(4..16)).map(|_| random.lowercase()).collect();
    format!("/{section}/{}/{name}-{number}.html", number / 100)
}

fn pack(paths: &[String]) -> std::fs::File {
    let file = tempfile::tempfile().unwrap();
    let mut writer = Writer::new(file.try_clone().unwrap()).unwrap();
    let headers = writer.headers(&Headers::default()).unwrap();
    let body = writer.body(&[0; 32], b"").unwrap();
    let variants = [Variant { encoding: Encoding::Identity, body }].into_iter().collect();
    let entry = Entry::File(Action::Serve { status: 200, headers, variants });
    paths.iter().for_each(|path| writer.entry(path.as_bytes(), &entry).unwrap());
    writer.finish().unwrap();
    file
}

/// A flat trie that skips the bytes on which keys agree, and whose nodes hold one dense range of bytes.
///
/// A node is the position that it tests, its lowest byte, the size of its range, and then its children.
struct Trie<'a> {
    words: Vec<u32>,
    root: u32,
    entries: &'a [(&'a [u8], Entry<'a>)],
}

impl<'a> Trie<'a> {
    const LEAF: u32 = 1 << 31;

    /// The entries are sorted by path.
    fn new(entries: &'a [(&'a [u8], Entry<'a>)]) -> Self {
        let mut trie = Self { words: Vec::new(), root: 0, entries };
        trie.root = trie.add(0, entries.len());
        trie
    }

    fn add(&mut self, start: usize, end: usize) -> u32 {
        let entries = self.entries;
        if end - start <= 1 {
            // An empty range leads to some other key, which the final comparison rejects.
            return Self::LEAF | start.min(entries.len() - 1) as u32;
        }
        let (first, last) = (entries[start].0, entries[end - 1].0);
        let position = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        let (low, high) = (byte_at(first, position), byte_at(last, position));
        let bound =
            |byte| start + entries[start..end].partition_point(|(path, _)| byte_at(path, position) < byte);
        let children: Vec<_> = (low..=high).map(|byte| self.add(bound(byte), bound(byte + 1))).collect();
        let node = self.words.len() as u32;
        self.words.extend([position as u32, low, high - low + 1].into_iter().chain(children));
        node
    }

    fn find(&self, path: &[u8]) -> Option<usize> {
        let mut node = self.root;
        while node & Self::LEAF == 0 {
            let (&[position, low, size], children) = self.words[node as usize..].split_first_chunk()?;
            node =
                *children[..size as usize].get(byte_at(path, position as usize).checked_sub(low)? as usize)?;
        }
        Some((node & !Self::LEAF) as usize).filter(|&number| self.entries[number].0 == path)
    }
}

fn byte_at(path: &[u8], position: usize) -> u32 {
    path.get(position).map_or(0, |&byte| byte.into())
}

//! Matches a path against a stored radix tree of patterns; kawipiko-archive(5) gives the layout.

use super::MAX_WILDCARDS;
use crate::wire::Reader;

/// Stored patterns, each with a value. The bytes are not trusted: damage makes patterns fail to match.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Tree<'a>(&'a [u8]);

/// The pattern that won, and what its wildcards stood for.
pub struct Match<'tree, 'path> {
    pub id: usize,
    pub value: &'tree [u8],
    captures: Captures<'path>,
}

type Captures<'path> = [&'path [u8]; MAX_WILDCARDS];

impl<'path> Match<'_, 'path> {
    pub fn capture(&self, number: u8) -> &'path [u8] {
        self.captures.get(usize::from(number)).copied().unwrap_or_default()
    }
}

impl<'a> Tree<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    /// The matching pattern with the lowest id.
    pub fn first<'path>(self, path: &'path [u8]) -> Option<Match<'a, 'path>> {
        self.first_from(0, path)
    }

    /// The same among the patterns whose id is at least `least`.
    pub fn first_from<'path>(self, least: usize, path: &'path [u8]) -> Option<Match<'a, 'path>> {
        let mut best: Option<(usize, Captures)> = None;
        self.search(path, |mut ids, captured| {
            let id = std::iter::from_fn(|| ids.size()).find(|&id| id >= least);
            if let Some(id) = id.filter(|&id| best.is_none_or(|(earlier, _)| id < earlier)) {
                best = Some((
                    id,
                    std::array::from_fn(|number| captured.get(number).copied().unwrap_or_default()),
                ));
            }
        });
        let (id, captures) = best?;
        Some(Match { id, value: self.value(id)?, captures })
    }

    /// The ids of all matching patterns, in order.
    pub fn all(self, path: &[u8]) -> Vec<usize> {
        let mut all = Vec::new();
        self.search(path, |mut ids, _| all.extend(std::iter::from_fn(|| ids.size())));
        all.sort_unstable();
        all.dedup();
        all
    }

    pub fn value(self, id: usize) -> Option<&'a [u8]> {
        let mut table = Reader(self.0);
        table.size().filter(|&count| id < count)?;
        table.bytes(id.checked_mul(4)?)?;
        Reader::at(self.0, table.size()?)?.counted()
    }

    /// Every value, in the order of the ids.
    pub fn values(self) -> impl Iterator<Item = &'a [u8]> {
        (0..).map_while(move |id| self.value(id))
    }

    fn search<'path>(self, path: &'path [u8], found: impl FnMut(Reader<'a>, &[&'path [u8]])) {
        let Some((nodes, root)) = self.0.split_last_chunk() else { return };
        let mut search = Search { found, captures: Captures::default(), spent_stars: Vec::new() };
        if let Some(root) = Node::at(nodes, u32::from_le_bytes(*root) as usize) {
            search.descend(root, path, 0, false);
        }
    }
}

struct Search<'path, F> {
    found: F,
    captures: Captures<'path>,
    /// Stars below other stars that have been tried. The first try is at the earliest place in the path and so
    /// covers all later ones; skipping those keeps a pattern with several stars linear.
    spent_stars: Vec<usize>,
}

impl<'a, 'path, F: FnMut(Reader<'a>, &[&'path [u8]])> Search<'path, F> {
    /// Follows literal edges from `node`, and branches at each wildcard. The result only serves `?`.
    fn descend(
        &mut self,
        mut node: Node<'a>,
        mut path: &'path [u8],
        captured: usize,
        starred: bool,
    ) -> Option<()> {
        loop {
            path = path.strip_prefix(node.label)?;
            if path.is_empty() {
                (self.found)(Reader(node.ids), self.captures.get(..captured)?);
            }
            if let Some(child) = Node::at(node.before, node.segment) {
                let end = memchr::memchr(b'/', path).unwrap_or(path.len());
                if end > 0 {
                    self.capture(child, path.split_at(end), captured, starred);
                }
            }
            if let Some(child) =
                Node::at(node.before, node.star).filter(|_| !self.spent_stars.contains(&node.star))
            {
                if starred {
                    self.spent_stars.push(node.star);
                }
                let shortest = if child.ends_every_pattern() { path.len() } else { 0 };
                for end in shortest..=path.len() {
                    self.capture(child, path.split_at(end), captured, true);
                }
            }
            node = node.child(*path.split_off_first()?)?;
        }
    }

    fn capture(
        &mut self,
        child: Node<'a>,
        (taken, rest): (&'path [u8], &'path [u8]),
        number: usize,
        starred: bool,
    ) {
        if let Some(capture) = self.captures.get_mut(number) {
            *capture = taken;
            self.descend(child, rest, number + 1, starred);
        }
    }
}

#[derive(Clone, Copy)]
struct Node<'a> {
    /// All that precedes this node. Children are looked for there alone, so a damaged tree cannot loop.
    before: &'a [u8],
    label: &'a [u8],
    segment: usize,
    star: usize,
    bytes: &'a [u8],
    children: &'a [u8],
    ids: &'a [u8],
}

impl<'a> Node<'a> {
    fn at(nodes: &'a [u8], offset: usize) -> Option<Self> {
        let (before, node) = nodes.split_at_checked(offset).filter(|_| offset != 0)?;
        let mut reader = Reader(node);
        Some(Self {
            before,
            label: reader.counted()?,
            segment: reader.size()?,
            star: reader.size()?,
            bytes: reader.counted()?,
            children: reader.counted()?,
            ids: reader.counted()?,
        })
    }

    fn child(&self, byte: u8) -> Option<Self> {
        let edge = memchr::memchr(byte, self.bytes)?;
        Self::at(self.before, Reader::at(self.children, edge.checked_mul(4)?)?.size()?)
    }

    fn ends_every_pattern(&self) -> bool {
        self.label.is_empty() && self.bytes.is_empty() && self.segment == 0 && self.star == 0
    }
}

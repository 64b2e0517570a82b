//! Compiles patterns into the flat radix tree that [`Tree`](super::Tree) walks.

use super::Token;
use crate::wire::{put_counted, put_size};

/// A byte of a literal, or one of the two wildcards, which sort after every byte.
type Symbol = u16;
const SEGMENT: Symbol = 256;
const STAR: Symbol = 257;

#[derive(Default)]
pub struct TreeBuilder {
    patterns: Vec<(Vec<Symbol>, usize)>,
    values: Vec<Vec<u8>>,
}

impl TreeBuilder {
    /// Adds a pattern and returns its id, which counts from 0. Of two that match, the lower id wins.
    ///
    /// A pattern with more than [`MAX_WILDCARDS`](super::MAX_WILDCARDS) never matches.
    pub fn add(&mut self, pattern: &[Token], value: Vec<u8>) -> usize {
        let mut symbols = Vec::new();
        for token in pattern {
            match token {
                Token::Literal(bytes) => symbols.extend(bytes.iter().copied().map(Symbol::from)),
                Token::Segment => symbols.push(SEGMENT),
                Token::Star => symbols.push(STAR),
            }
        }
        let id = self.values.len();
        self.patterns.push((symbols, id));
        self.values.push(value);
        id
    }

    /// The stored form, which is empty if there are no patterns.
    pub fn finish(mut self) -> Vec<u8> {
        if self.patterns.is_empty() {
            return Vec::new();
        }
        let mut out = Vec::new();
        put_size(&mut out, self.values.len());
        let mut offset = 4 + 4 * self.values.len();
        for value in &self.values {
            put_size(&mut out, offset);
            offset += 4 + value.len();
        }
        self.values.iter().for_each(|value| put_counted(&mut out, value));

        self.patterns.sort_unstable();
        let root = put_node(&mut out, &self.patterns, 0);
        put_size(&mut out, root);
        out
    }
}

/// Writes the node for sorted `patterns` that agree on `depth` symbols, after its children; returns its offset.
fn put_node(out: &mut Vec<u8>, patterns: &[(Vec<Symbol>, usize)], depth: usize) -> usize {
    let (first, last) = (&patterns[0].0[depth..], &patterns[patterns.len() - 1].0[depth..]);
    let label: Vec<u8> =
        first.iter().zip(last).map_while(|(a, b)| u8::try_from(*a).ok().filter(|_| a == b)).collect();
    let depth = depth + label.len();
    let (ending, continuing) =
        patterns.split_at(patterns.partition_point(|(symbols, _)| symbols.len() == depth));

    let (mut bytes, mut children, mut segment, mut star) = (Vec::new(), Vec::new(), 0, 0);
    for group in continuing.chunk_by(|(a, _), (b, _)| a[depth] == b[depth]) {
        let child = put_node(out, group, depth + 1);
        match group[0].0[depth] {
            SEGMENT => segment = child,
            STAR => star = child,
            byte => {
                bytes.push(byte as u8);
                put_size(&mut children, child);
            }
        }
    }
    let mut ids = Vec::new();
    ending.iter().for_each(|(_, id)| put_size(&mut ids, *id));

    let offset = out.len();
    put_counted(out, &label);
    put_size(out, segment);
    put_size(out, star);
    for list in [bytes, children, ids] {
        put_counted(out, &list);
    }
    offset
}

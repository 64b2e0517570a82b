//! Decides which files get the strongest compression, which takes some fifty times as long as a quick one.
//!
//! Only names and sizes count, so the result does not depend on a clock or a cache.

use std::borrow::Cow;
use std::collections::BTreeSet;

use crate::site::{has_extension, is_page_name};

/// So many bytes take the strongest levels about six seconds.
const BUDGET: u64 = 3 << 20;

/// Setting the compressors up for a file costs as much as so many bytes.
const OVERHEAD: u64 = 1 << 10;

/// Starts the line of an archive's recipes that holds its budget.
const BUDGET_LABEL: &str = "strongest below";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Effort {
    Auto,
    Best,
    Quick,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Strength {
    Best,
    Quick,
}

/// For each [`class`] of file, the size from which it is compressed quickly.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Budget([u64; 3]);

impl Effort {
    pub fn parse(name: &str) -> Result<Self, &'static str> {
        match name {
            "auto" => Ok(Self::Auto),
            "best" => Ok(Self::Best),
            "quick" => Ok(Self::Quick),
            _ => Err("expected auto, best or quick"),
        }
    }
}

impl Strength {
    /// How an archive lists a `recipe` that it used at this strength.
    pub fn label(self, recipe: &str) -> Cow<'_, str> {
        match self {
            Self::Best => recipe.into(),
            Self::Quick => format!("quick {recipe}").into(),
        }
    }
}

impl Budget {
    pub const UNLIMITED: Self = Self([u64::MAX; 3]);

    /// `files` are the paths and sizes of those that are to be compressed. Within a class the smallest come first.
    pub fn new(effort: Effort, files: impl Iterator<Item = (Vec<u8>, u64)>) -> Self {
        let mut sizes = [const { Vec::new() }; 3];
        match effort {
            Effort::Best => return Self::UNLIMITED,
            Effort::Quick => return Self([0; 3]),
            Effort::Auto => files.for_each(|(path, size)| sizes[class(&path)].push(size)),
        }
        let mut left = BUDGET;
        Self(sizes.map(|mut sizes| {
            sizes.sort_unstable();
            for alike in sizes.chunk_by(|a, b| a == b) {
                let cost = (alike[0] + OVERHEAD).saturating_mul(alike.len() as u64);
                let Some(rest) = left.checked_sub(cost) else { return alike[0] };
                left = rest;
            }
            u64::MAX
        }))
    }

    /// That of the archive which lists these `recipes`.
    pub fn recall(recipes: &BTreeSet<String>) -> Self {
        let sizes = recipes.iter().find_map(|line| line.strip_prefix(BUDGET_LABEL));
        let mut sizes = sizes.unwrap_or_default().split_whitespace().map(str::parse);
        Self(Self::UNLIMITED.0.map(|unlimited| sizes.next().and_then(Result::ok).unwrap_or(unlimited)))
    }

    /// The line that [`recall`](Self::recall) reads.
    pub fn label(self) -> Option<String> {
        let [shared, pages, others] = self.0;
        (self != Self::UNLIMITED).then(|| format!("{BUDGET_LABEL} {shared} {pages} {others}"))
    }

    /// The most that any file gets.
    pub fn strongest(self) -> Strength {
        if self.0 == [0; 3] { Strength::Quick } else { Strength::Best }
    }

    /// The least that any page gets.
    pub fn weakest(self) -> Strength {
        self.strength(b"/page", u64::MAX - 1)
    }

    pub fn strength(self, path: &[u8], size: u64) -> Strength {
        if size < self.0[class(path)] { Strength::Best } else { Strength::Quick }
    }
}

/// By how many visitors get it: what pages share and the home page, then the other pages, then the rest.
fn class(path: &[u8]) -> usize {
    let is_shared =
        has_extension(path, &["css", "js", "mjs", "wasm"]) || matches!(path, b"/" | b"/index.html");
    // A platform's pages have no extension.
    let is_page =
        is_page_name(path) || !path.rsplit(|&byte| byte == b'/').next().unwrap_or_default().contains(&b'.');
    if is_shared {
        0
    } else if is_page {
        1
    } else {
        2
    }
}

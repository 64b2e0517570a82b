//! A site's rules as the server tries them, whichever dialect they were written in.

use shared::archive::{Routing, Tier};
use shared::pattern::TreeBuilder;

use super::pattern::Pattern;
use super::rule::{Block, Location};
use crate::site::toggle_slash;
use crate::sources::walk::Source;

pub(crate) const NOT_FOUND: &str = "404 Not Found\n";

/// Every route of a site that can apply, and its `_headers`.
pub(crate) struct Rules<'a> {
    /// Unforced routes for one path on any host. A file must not be given any of these paths.
    pub exact: Vec<Route<'a>>,
    /// All the others, each list in the order in which to try it.
    pub tiers: [(Tier, Vec<Route<'a>>); 3],
    /// The tree of [`Tier::Headers`].
    pub headers: Vec<u8>,
    /// What that was made from.
    pub blocks: Vec<Block>,
    /// How many redirect rules and header blocks were written.
    pub count: usize,
    pub routing: Routing,
}

/// One thing to try for the requests that match a pattern.
#[derive(Clone)]
pub(crate) struct Route<'a> {
    pub pattern: Pattern,
    /// Absent for a route that nobody wrote, such as a fallback.
    pub location: Option<Location>,
    /// Whether it redirects one path to the same with, or without, a final slash.
    pub toggles_slash: bool,
    pub status: u16,
    pub answer: Answer<'a>,
}

#[derive(Clone)]
pub(crate) enum Answer<'a> {
    Redirect(Vec<u8>),
    /// The file at a path that depends on the request. If there is none, the request is passed on.
    Rewrite(Vec<u8>),
    File(Source<'a>),
    /// Plain text that is no file of the site.
    Text(&'static str),
    /// Whatever is stored for the path that was asked for. If nothing is, the request is passed on.
    OwnEntry,
    /// Passes the request on, past so many of the following routes.
    Skip(usize),
}

/// A status, and what goes with it.
pub(crate) type Outcome<'a> = (u16, Answer<'a>);

impl<'a> Rules<'a> {
    /// Makes sure that a miss gets a body of the archive, and not the server's own.
    pub fn add_last_resort(&mut self) {
        let routes =
            self.tiers.iter_mut().filter(|(tier, _)| *tier == Tier::Pattern).map(|(_, routes)| routes);
        routes.for_each(|routes| {
            routes.push(Route::new(Pattern::below(b"/"), (404, Answer::Text(NOT_FOUND)), None))
        });
    }

    pub fn routes(&self) -> impl Iterator<Item = &Route<'a>> {
        self.exact.iter().chain(self.tiers.iter().flat_map(|(_, routes)| routes))
    }
}

impl<'a> Route<'a> {
    pub fn new(pattern: Pattern, (status, answer): Outcome<'a>, location: Option<&Location>) -> Self {
        Self { pattern, location: location.cloned(), toggles_slash: false, status, answer }
    }

    /// The routes that try each of `outcomes` for each of `patterns`.
    pub fn each(patterns: &[Pattern], outcomes: &[Outcome<'a>], location: Option<&Location>) -> Vec<Self> {
        let pairs =
            patterns.iter().flat_map(|pattern| outcomes.iter().map(move |outcome| (pattern, outcome)));
        pairs.map(|(pattern, outcome)| Self::new(pattern.clone(), outcome.clone(), location)).collect()
    }

    /// The file that this serves, if that is always the same one.
    pub fn file(&self) -> Option<Source<'a>> {
        if let Answer::File(source) = self.answer { Some(source) } else { None }
    }

    /// The source as a person would write it, decoded. That of an exact route is its key.
    pub fn label(&self) -> Vec<u8> {
        [self.scheme(), &self.pattern.label()].concat()
    }

    /// The key that must have an entry, if only a marker, for slash redirects to go the right way.
    ///
    /// That is the source. But `/a /a/` would loop if `/a/` were sent back, so there it is the target.
    pub fn anchor(&self) -> Option<Vec<u8>> {
        let key = [self.scheme(), self.pattern.anchor()?].concat();
        Some(if self.toggles_slash { toggle_slash(&key) } else { key })
    }

    fn scheme(&self) -> &'static [u8] {
        if self.pattern.has_host() { b"://" } else { b"" }
    }
}

/// The tree in which an archive stores `blocks`. `edits` encodes one, as its dialect means it.
pub(crate) fn header_tree(blocks: &[Block], edits: fn(&Block) -> Vec<u8>) -> Vec<u8> {
    let mut tree = TreeBuilder::default();
    for block in blocks {
        for pattern in &block.patterns {
            tree.add(&pattern.tokens, edits(block));
        }
    }
    tree.finish()
}

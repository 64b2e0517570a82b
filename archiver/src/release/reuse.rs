//! Takes the bodies of an unchanged file from the previous archive, so that it is neither read nor compressed again.
//!
//! That archive is being served, and so is likelier to be in memory than the sources are. A body is checked against
//! its digest on the way, or damage would pass from each release to the next.

use std::fs::File;

use shared::archive::{Body, Digest, Encoding, Span, dcz};

use super::previous::Previous;
use crate::body::content::Content;
use crate::body::delta::Dictionary;
use crate::body::effort::Budget;
use crate::body::stored::StoredFile;
use crate::diagnostics::Diagnostics;

/// A file of the previous archive whose content has not changed.
pub(crate) struct Unchanged<'a> {
    previous: &'a Previous,
    path: Vec<u8>,
    stored: StoredFile<'a>,
    diagnostics: &'a Diagnostics,
}

impl<'a> Unchanged<'a> {
    pub(super) fn find(
        previous: &'a Previous,
        path: &[u8],
        digest: &Digest,
        diagnostics: &'a Diagnostics,
    ) -> Option<Self> {
        previous.file(path).filter(|old| old.has_content(digest)).map(|old| Self {
            previous,
            path: path.into(),
            stored: old.stored,
            diagnostics,
        })
    }

    pub fn content(&self) -> Option<Content> {
        self.load(self.body(Encoding::Identity)?)
    }

    /// Where [`content`](Self::content) is read from.
    pub fn place(&self) -> Option<(&'a File, Span)> {
        Some((self.stored.archive.file()?, self.body(Encoding::Identity)?.span))
    }

    /// The body in `encoding`, if it was made by `recipe`. The content has `size` bytes.
    pub fn compressed(&self, encoding: Encoding, recipe: &str, size: u64) -> Option<Content> {
        self.load(self.body(encoding).filter(|_| self.was_made_by(recipe, size))?)
    }

    /// The same for the delta from `dictionary`.
    pub fn delta(&self, dictionary: &Dictionary, recipe: &str, size: u64) -> Option<Content> {
        let has_dictionary =
            |&body: &Body| self.stored.bytes(body).ok().and_then(dcz::dictionary) == Some(&dictionary.digest);
        let recipes = &self.previous.history.recipes;
        let is_alike = match dictionary.is_shared() {
            true => self.was_made_by(recipe, size),
            false => recipes.contains(&*Budget::recall(recipes).strongest().label(recipe)),
        };
        self.load(self.stored.variants.deltas().find(has_dictionary).filter(|_| is_alike)?)
    }

    fn was_made_by(&self, recipe: &str, size: u64) -> bool {
        let recipes = &self.previous.history.recipes;
        recipes.contains(&*Budget::recall(recipes).strength(&self.path, size).label(recipe))
    }

    fn body(&self, encoding: Encoding) -> Option<Body> {
        self.stored.variants.iter().find(|variant| variant.encoding == encoding).map(|variant| variant.body)
    }

    fn load(&self, body: Body) -> Option<Content> {
        let content = self.stored.load(body, None).ok();
        let sound =
            content.filter(|content| self.stored.digest_of(body).is_ok_and(|named| named == content.digest));
        if sound.is_none() {
            let offset = body.span.offset;
            self.diagnostics.warn(format_args!(
                "the previous archive is damaged at byte {offset}; making that body anew"
            ));
        }
        sound
    }
}

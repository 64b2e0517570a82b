//! Gets a compressed body from the cheapest place that has it: the previous archive, the cache or a compressor.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use shared::archive::Encoding;

use crate::body::compress::{Method, is_worthwhile};
use crate::body::content::{Content, Spool};
use crate::body::delta::{self, Dictionary};
use crate::body::effort::{Budget, Strength};
use crate::cache::Caches;
use crate::load::Loaded;
use crate::release::reuse::Unchanged;

const STRENGTHS: [Strength; 2] = [Strength::Best, Strength::Quick];

pub(crate) struct Encoder<'a> {
    /// For each [`Strength`], the methods with their recipes.
    methods: [Vec<(Method, String)>; 2],
    pub budget: Budget,
    caches: &'a Caches,
    /// The folder for compressed bodies that are too large for memory.
    scratch: &'a Path,
}

impl<'a> Encoder<'a> {
    pub fn new(methods: &[Method], budget: Budget, caches: &'a Caches, scratch: &'a Path) -> Self {
        let at = |strength| methods.iter().map(|it| it.at(strength)).map(|it| (it, it.recipe())).collect();
        Self { methods: STRENGTHS.map(at), budget, caches, scratch }
    }

    /// What an archive lists, so that the next pack can tell how each body was made.
    pub fn recipes(&self) -> BTreeSet<String> {
        let mut recipes = BTreeSet::from_iter(self.budget.label());
        for strength in STRENGTHS.into_iter().take(1 + recipes.len()) {
            let own = self.methods[strength as usize].iter().map(|(_, recipe)| recipe.clone());
            recipes.extend(own.chain([delta::recipe(strength)]).map(|it| strength.label(&it).into_owned()));
        }
        recipes
    }

    /// Each encoding of `loaded` that is worth storing. Its precompressed ones are taken from it, and come first.
    pub fn encodings(
        &self,
        loaded: &mut Loaded,
        strength: Strength,
        old: Option<&Unchanged>,
    ) -> io::Result<Vec<(Encoding, Content)>> {
        let mut encodings = std::mem::take(&mut loaded.precompressed);
        for (method, recipe) in &self.methods[strength as usize] {
            if encodings.iter().any(|(encoding, _)| *encoding == method.encoding()) {
                continue;
            }
            self.caches.note_use(&loaded.content.digest, recipe);
            let reused = old.and_then(|old| old.compressed(method.encoding(), recipe, loaded.content.length));
            let cached = reused.map(Some).or_else(|| self.caches.compressed(&loaded.content.digest, recipe));
            loaded.is_cached |= cached.is_some();
            let kept = cached.map_or_else(|| self.compress(loaded, *method, recipe), Ok)?;
            encodings.extend(kept.map(|content| (method.encoding(), content)));
        }
        Ok(encodings)
    }

    /// The size of the body that a browser without a dictionary would get for `loaded`.
    pub fn smallest(&self, loaded: &mut Loaded, strength: Strength) -> io::Result<u64> {
        let sizes = self.encodings(loaded, strength, None)?.into_iter().map(|(_, content)| content.length);
        Ok(sizes.min().unwrap_or(loaded.content.length))
    }

    /// `content` in `dcz`.
    pub fn delta(
        &self,
        content: &Content,
        dictionary: &Dictionary,
        strength: Strength,
        old: Option<&Unchanged>,
    ) -> io::Result<Content> {
        let recipe = dictionary.recipe(strength);
        self.caches.note_use(&content.digest, &recipe);
        let reused = old.and_then(|old| old.delta(dictionary, &delta::recipe(strength), content.length));
        if let Some(delta) = reused.or_else(|| self.caches.compressed(&content.digest, &recipe)?) {
            return Ok(delta);
        }
        let delta = Content::from_bytes(dictionary.compress(&content.bytes()?, strength)?, None);
        self.caches.remember_compressed(&content.digest, &recipe, Some(&delta))?;
        Ok(delta)
    }

    /// The same image as this `png`, if that is smaller.
    #[cfg(feature = "webp")]
    pub fn webp(&self, png: &Content) -> io::Result<Option<Content>> {
        use crate::body::webp::{RECIPE, convert};
        self.caches.note_use(&png.digest, RECIPE);
        if let Some(cached) = self.caches.compressed(&png.digest, RECIPE) {
            return Ok(cached);
        }
        let kept = convert(&png.bytes()?)?.map(|bytes| Content::from_bytes(bytes, None));
        let kept = kept.filter(|it| is_worthwhile(png.length, it.length));
        self.caches.remember_compressed(&png.digest, RECIPE, kept.as_ref()).map(|()| kept)
    }

    #[cfg(not(feature = "webp"))]
    pub fn webp(&self, _: &Content) -> io::Result<Option<Content>> {
        Ok(None)
    }

    fn compress(&self, loaded: &Loaded, method: Method, recipe: &str) -> io::Result<Option<Content>> {
        let original = &loaded.content;
        let mut spool = Spool::new(original.length, self.scratch)?;
        method.compress(original.reader()?, original.length, &mut spool)?;
        loaded.check()?;
        let kept = Some(spool.finish(None)?).filter(|it| is_worthwhile(original.length, it.length));
        self.caches.remember_compressed(&original.digest, recipe, kept.as_ref())?;
        Ok(kept)
    }
}

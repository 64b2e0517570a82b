//! The flags that make what is stored differ from a file's own bytes: `--minify` and `--live`.

use std::io;

use shared::cli::Result;

use super::content::{Content, MAX_IN_MEMORY};
use super::live::Live;
#[cfg(feature = "minify")]
use super::minify::Minifier;
use crate::site::media_type::MediaType;
use crate::sources::walk::{Inventory, Source};

pub(crate) struct Editor {
    minifier: Option<Minifier>,
    pub live: Option<Live>,
}

impl Editor {
    /// `live` is the server's base path. The minifier looks for hashes in `sources` and in the header `rules`.
    pub fn new<'a>(
        minify: bool,
        live: Option<&str>,
        inventory: &Inventory,
        sources: impl Iterator<Item = Source<'a>>,
        rules: &[u8],
    ) -> Result<Self> {
        Ok(Self {
            minifier: minify.then(|| Minifier::new(sources, rules)).transpose()?,
            live: live.map(|base_path| Live::new(inventory, base_path)),
        })
    }

    /// Whether it leaves every file as it is.
    pub fn is_idle(&self) -> bool {
        self.minifier.is_none() && self.live.is_none()
    }

    /// What to store in place of the `content` of the file at `path`, if anything. One that `is_pinned` is not minified.
    pub fn edit(
        &self,
        path: &[u8],
        content: &Content,
        is_pinned: impl Fn() -> bool,
    ) -> io::Result<Option<Content>> {
        if self.is_idle() || content.length > MAX_IN_MEMORY {
            return Ok(None);
        }
        let (media_type, bytes) = (MediaType::of(path, content)?.essence, content.bytes()?);
        let minifier = self.minifier.as_ref().filter(|_| !is_pinned());
        let minified = minifier.and_then(|minifier| minifier.minify(media_type, &bytes));
        let live = self.live.as_ref().filter(|_| media_type == "text/html");
        let injected = live.and_then(|live| live.inject(minified.as_deref().unwrap_or(&bytes)));
        Ok(injected.or(minified).map(|bytes| Content::from_bytes(bytes, None)))
    }
}

#[cfg(not(feature = "minify"))]
enum Minifier {}

#[cfg(not(feature = "minify"))]
impl Minifier {
    fn new(_: impl Iterator, _: &[u8]) -> Result<Self> {
        Err(shared::cli::Error::usage("--minify needs a build with the cargo feature `minify`"))
    }

    fn minify(&self, _: &str, _: &[u8]) -> Option<Vec<u8>> {
        match *self {}
    }
}

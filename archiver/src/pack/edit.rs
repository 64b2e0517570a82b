//! The flags that make what is stored differ from a file's own bytes: `--minify` and `--live`.

use std::io;

use shared::cli::Result;

use super::files::Files;
use crate::Options;
use crate::body::content::{Content, MAX_IN_MEMORY};
use crate::body::live::Live;
#[cfg(feature = "minify")]
use crate::body::minify::Minifier;
use crate::release::Release;
use crate::rules::Rules;
use crate::site::media_type::MediaType;

pub(crate) struct Editor {
    minifier: Option<Minifier>,
    pub live: Option<Live>,
}

impl Editor {
    pub(super) fn new(options: &Options, files: &Files, rules: &Rules) -> Result<Self> {
        Ok(Self {
            minifier: options.minify.then(|| Minifier::new(files.all(), &rules.headers)).transpose()?,
            live: options.live.as_ref().map(|base_path| Live::new(files.site.inventory, base_path)),
        })
    }

    /// What to store in place of the `content` of the file at `path`, if anything.
    pub fn edit(&self, path: &[u8], content: &Content, release: &Release) -> io::Result<Option<Content>> {
        if self.minifier.is_none() && self.live.is_none() || content.length > MAX_IN_MEMORY {
            return Ok(None);
        }
        let (media_type, bytes) =
            (MediaType::of(path, content)?.essence, content.part(0, content.length as usize)?);
        // Turning `--minify` on must not change what browsers have been told is immutable.
        let minifier = self.minifier.as_ref().filter(|_| !release.has_published_asset(path, &content.digest));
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

//! Stores what is not in the site's folder: its dictionary, the files that are kept, and the script of `--live`.

use std::io;

use shared::archive::Encoding;
use shared::cli::{Context, Result};
use shared::headers::Headers;

use super::assemble::Assembler;
use super::prepare::Preparer;
use crate::body::content::Content;
use crate::body::live::{self, Live};
use crate::release::{self, Change, Download, KeptFile, Pages, SiteDictionary, Tally};
use crate::sources::walk::Source;

impl Pages for Preparer<'_> {
    fn content(&self, page: Source) -> Result<Content> {
        self.content_of(page).or_else(|error| page.fail(error))
    }

    fn ordinary_size(&self, content: &Content) -> Result<u64> {
        let bytes = content.part(0, content.length as usize);
        let bodies =
            bytes.and_then(|bytes| self.bodies_of(Content::from_bytes(bytes.into(), Some(content.digest))));
        Ok(bodies.context("cannot compress a page")?.smallest())
    }
}

pub(super) fn store_dictionary(
    site: &SiteDictionary,
    preparer: &Preparer,
    assembler: &mut Assembler,
    tally: &mut Tally,
) -> io::Result<()> {
    let content = Content::from_bytes(site.dictionary.bytes.to_vec(), Some(site.dictionary.digest));
    let bodies = preparer.bodies_of(content)?;
    let size = bodies.smallest();
    tally.changes.dictionary = Some((size, site.is_new));
    tally
        .changes
        .download_also(if site.is_new { Change::Added } else { Change::Same }, Download::of(size, &[]));
    let variants = assembler.bodies(&bodies)?;
    assembler.serve(site.path().as_bytes(), &release::dictionary_headers(preparer.options.etag), variants)
}

/// Its bodies are copied as they are, and it gets the headers that it would have if it were still in the site.
pub(super) fn store_kept(file: &KeptFile, preparer: &Preparer, assembler: &mut Assembler) -> io::Result<()> {
    let (old, stored) = (file.old.headers.decode(), &file.old.stored);
    let mut headers = preparer.default_headers(None);
    old.get("Content-Type").inspect(|media_type| headers.set("Content-Type", media_type));
    preparer.release.set_defaults(file.standing(), &mut headers);
    preparer.apply_rules(file.path, &mut headers);
    // This describes the stored bytes, whatever the rules now say.
    match old.get("Content-Encoding") {
        Some(encoding) => headers.set("Content-Encoding", encoding),
        None => headers.remove("Content-Encoding"),
    }
    // Only text, which is worth compressing, has successors that resemble it.
    if stored.variants.iter().any(|variant| variant.encoding != Encoding::Identity) {
        preparer.release.announce(file.path, file.standing(), file.size(), &mut headers);
    }
    let variants = stored.variants.iter().map(|variant| {
        assembler.copy(variant.encoding, &stored.digest_of(variant.body)?, stored.bytes(variant.body)?)
    });
    let variants = variants.collect::<io::Result<_>>()?;
    assembler.serve(file.path, &headers, variants)
}

/// No rule applies to it: it must never be taken from a cache.
pub(super) fn store_script(live: &Live, preparer: &Preparer, assembler: &mut Assembler) -> io::Result<()> {
    let mut headers = Headers::default();
    headers.set("Content-Type", "text/javascript; charset=utf-8");
    headers.set("Cache-Control", "no-store");
    let variants = assembler.bodies(&preparer.bodies_of(Content::from_bytes(live.script().into(), None))?)?;
    assembler.serve(live::SCRIPT_PATH.as_bytes(), &headers, variants)
}

//! Names the stylesheets that a page is certain to import, so that a browser need not find them one after another.

use foldhash::HashMap;
use indexmap::IndexSet;
use memchr::memmem;
use rayon::prelude::*;
use shared::archive::edition;
use shared::cli::Result;
use shared::headers::Headers;

use super::editions::{Edition, EditionBody};
use super::outline::{Outline, Role};
use super::resolve::Base;
use crate::body::content::MAX_IN_MEMORY;
use crate::load::Loader;
use crate::markup::{css, url};
use crate::plan::files::Files;
use crate::site::page::{Policies, allows_own_files};
use crate::site::{charset, has_extension};
use crate::sources::walk::Source;

/// Proxies allow as little as 4 KiB for all of a response's headers.
const MAX_HEADER: usize = 1 << 10;

/// So much of a page is searched for the end of its head.
const MAX_HEAD: usize = 512 << 10;

/// The imports of each stylesheet that has any: those of its edition where the flag is set, else its own.
#[derive(Default)]
pub(crate) struct Preloads<'a>(HashMap<(Source<'a>, bool), Vec<String>>);

impl<'a> Preloads<'a> {
    pub fn find(files: &Files<'a>, loader: &Loader<'a>) -> Result<Self> {
        let is_sheet =
            |it: &Source| has_extension(&it.file.name, &["css"]) && it.file.stamp.size <= MAX_IN_MEMORY;
        let imports = |text: &str| css::leading_imports(text).0;
        let found = files.all().filter(is_sheet).par_bridge().map(|source| {
            let content = loader.content(source)?;
            let own = imports(&charset::decode(&content.bytes().or_else(|error| source.fail(error))?));
            let edited = match loader.optimizer.as_ref().and_then(|it| it.editions.get(source)) {
                Some(Edition { body: EditionBody::Text(text), .. }) => imports(text),
                _ => own.clone(),
            };
            Ok((!own.is_empty()).then_some([((source, false), own), ((source, true), edited)]))
        });
        let found: Vec<_> = found.filter_map(Result::transpose).collect::<Result<_>>()?;
        Ok(Self(found.into_iter().flatten().collect()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds them to the `headers` of the `page` at `path`. They are as relative as the page's own references are.
    pub fn link(&self, files: &Files<'a>, path: &[u8], page: &[u8], headers: &mut Headers) {
        let start = &page[..page.len().min(MAX_HEAD)];
        let head = &start[..memmem::find(start, b"<body").unwrap_or(start.len())];
        let Some(end) = end_of_stylesheets(head) else { return };
        let (outline, base) = (Outline::of(&charset::decode(&head[..end])), Base::at(path));
        // A header's URL is not resolved against `base`.
        let is_resolved =
            |url: &str| outline.base.as_ref().is_none_or(|it| url::is_path(it) && url.starts_with('/'));
        let linked = outline.assets.iter().filter(|it| matches!(it.role, Role::Style | Role::Inlinable(_)));
        let mut sheets: IndexSet<_> =
            linked.map(|it| it.url.clone()).filter(|url| is_resolved(url)).collect();
        let (mut next, mut links) = (0, Vec::new());
        while let Some(outer) = sheets.get_index(next).cloned() {
            next += 1;
            let is_edition =
                outer.split_once('?').is_some_and(|it| edition::hash_in(it.1.as_bytes()).is_some());
            let imports = base.usual(files, &outer).and_then(|(sheet, _)| self.0.get(&(sheet, is_edition)));
            for url in imports.into_iter().flatten().map(|inner| url::rebase(&outer, inner)) {
                let link = format!("<{}>; rel=preload; as=style", url::encode(&url));
                let fits = links.iter().chain([&link]).map(String::len).sum::<usize>() <= MAX_HEADER;
                let is_new = |it: &(Source, _)| {
                    !sheets.iter().any(|known| base.usual(files, known).as_ref() == Some(it))
                };
                if fits && base.usual(files, &url).is_some_and(|it| is_new(&it)) {
                    sheets.insert(url);
                    links.push(link);
                }
            }
        }
        if !links.is_empty() && Policies::of(headers, head).allow("style", allows_own_files) {
            headers.append("Link", &links.join(", "));
        }
    }
}

/// Where the last tag ends that may link one. It spares the parser most of a head, and all that has been inlined.
fn end_of_stylesheets(head: &[u8]) -> Option<usize> {
    let starts = [b"<link", b"<LINK"].into_iter().flat_map(|name| memmem::find_iter(head, name));
    let tags = starts
        .filter_map(|start| Some(start..start + 1 + memchr::memchr2(b'<', b'>', &head[start + 1..])? + 1));
    let is_sheet = |tag: &[u8]| tag.windows(10).any(|word| word.eq_ignore_ascii_case(b"stylesheet"));
    tags.filter(|tag| is_sheet(&head[tag.clone()])).map(|tag| tag.end).max()
}

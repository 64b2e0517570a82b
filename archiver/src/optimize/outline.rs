//! The places in a page that may be edited. It depends on the page alone, so it is cached by its digest.

use std::ops::Range;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::mentions::Mentions;
use crate::markup::html::{self, Event, Tag};
use crate::markup::references::candidates;
use crate::markup::{css, url};

/// In the keys of the cache. It must change with what is found, here or in [`Mentions`].
pub(super) const VERSION: u32 = 3;

/// A browser tries each against every link of the page.
const MAX_LINKS: usize = 400;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Outline {
    /// In the order written.
    pub assets: Vec<Asset>,
    /// Where links lead, each once. One that has a fragment ends in `#`.
    pub links: Vec<String>,
    pub base: Option<String>,
    /// Where its last child would go.
    pub head_end: Option<usize>,
    pub mentions: Mentions,
}

/// A path that is written without escapes.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Asset {
    pub url: String,
    pub start: usize,
    pub role: Role,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Role {
    Image,
    Script,
    /// A stylesheet that a browser may never fetch.
    Optional,
    /// One that it is certain to fetch, but whose tag must stay.
    Style,
    /// One that a `style` can stand in for, with the place of its tag.
    Inlinable(Range<usize>),
}

struct Reader<'a> {
    page: &'a str,
    outline: Outline,
    links: IndexSet<String>,
    is_in_body: bool,
    is_in_noscript: bool,
}

impl Outline {
    pub fn of(page: &str) -> Self {
        let (outline, links) = Default::default();
        let mut reader = Reader { page, outline, links, is_in_body: false, is_in_noscript: false };
        html::scan(page, false, &mut |event| match event {
            Event::Tag(tag) => reader.tag(tag),
            Event::Code(tag, code) if tag.name == "style" => reader.style(code),
            Event::Code(_, code) => reader.outline.mentions.add_script(code.as_bytes()),
            Event::End(b"noscript", _) => reader.is_in_noscript = false,
            Event::End(b"head", at) => reader.leave_head(Some(at)),
            Event::End(..) => {}
        });
        Self { links: reader.links.into_iter().collect(), ..reader.outline }
    }
}

impl Reader<'_> {
    fn tag(&mut self, tag: &Tag) {
        const OF_HEAD: [&str; 10] =
            ["html", "head", "title", "meta", "base", "link", "style", "script", "noscript", "template"];
        if !OF_HEAD.contains(&&*tag.name) && !tag.is_in_template && !self.is_in_noscript {
            self.leave_head((tag.name == "body").then_some(tag.span.start));
        }
        tag.get("style").filter(|code| code.contains('(')).inspect(|code| self.style(code));
        for code in tag.attribute_names().filter(|name| name.starts_with("on")).filter_map(|it| tag.get(it)) {
            self.outline.mentions.add_script(code.as_bytes());
        }
        match &*tag.name {
            _ if tag.is_in_template => {}
            "noscript" => self.is_in_noscript = true,
            // What precedes it has another base. An empty one stands for that, and rules out all edits.
            "base" if self.outline.base.is_none() => {
                self.outline.base =
                    tag.get("href").map(|it| if self.outline.assets.is_empty() { it } else { "" }.into())
            }
            "a" => self.link(tag),
            "img" | "source" | "video" => {
                self.asset(tag, if tag.name == "img" { "src" } else { "poster" }, Role::Image);
                let Some((list, start)) = tag.find("srcset") else { return };
                candidates(list).for_each(|(offset, url)| self.add(url, start + offset, Role::Image));
            }
            // A module that is asked for by a second URL runs a second time.
            "script" if tag.get("type").is_none_or(|it| it.ends_with("/javascript")) => {
                self.asset(tag, "src", Role::Script)
            }
            "link" if tag.lists("rel", "stylesheet") => self.asset(tag, "href", self.role_of_sheet(tag)),
            // Under a second URL, these would be fetched a second time.
            "link" | "image"
                if tag.name == "image"
                    || ["preload", "prefetch", "icon"].iter().any(|it| tag.lists("rel", it)) =>
            {
                let set = candidates(tag.get("imagesrcset").unwrap_or_default()).map(|(_, url)| url);
                set.chain(tag.get("href")).for_each(|url| self.outline.mentions.add_url(url));
            }
            _ => {}
        }
    }

    /// Any further attribute, such as `id` or `title`, is probably there for a script that switches it.
    fn role_of_sheet(&self, tag: &Tag) -> Role {
        let is_for_screen = tag.get("media").is_none_or(|it| matches!(it, "all" | "screen" | ""));
        let is_off = tag.lists("rel", "alternate") || tag.get("disabled").is_some();
        if self.is_in_noscript
            || is_off
            || !is_for_screen
            || tag.get("type").is_some_and(|it| it != "text/css")
        {
            Role::Optional
        } else if self.is_in_body
            || tag.attribute_names().any(|it| !["rel", "href", "type", "as"].contains(&it))
        {
            Role::Style
        } else {
            Role::Inlinable(tag.span.clone())
        }
    }

    fn asset(&mut self, tag: &Tag, attribute: &str, role: Role) {
        let Some((url, start)) = tag.find(attribute) else { return };
        if tag.get("integrity").is_some() {
            self.outline.mentions.add_url(url);
        }
        self.add(url, start, role);
    }

    fn add(&mut self, url: &str, start: usize, role: Role) {
        if url::is_path(url)
            && !url.ends_with(' ')
            && self.page.get(start..).is_some_and(|it| it.starts_with(url))
        {
            self.outline.assets.push(Asset { url: url.into(), start, role });
        }
    }

    fn link(&mut self, tag: &Tag) {
        let Some(href) = tag.get("href").filter(|_| self.links.len() < MAX_LINKS) else { return };
        let start = &href[..href.find('#').map_or(href.len(), |at| at + 1)];
        let is_plain = url::is_path(start) && !start.contains(['?', '\'', '"', '<']);
        if is_plain && tag.get("download").is_none() && !self.links.contains(start) {
            self.links.insert(start.into());
        }
    }

    /// A policy may hold the hash of this code, so it stays as it is, and so do the URLs in it.
    fn style(&mut self, code: &str) {
        let mentions = &mut self.outline.mentions;
        mentions.add_selectors(code.as_bytes());
        css::scan(code, &mut |found| {
            if url::is_path(found.url) {
                mentions.add_url(found.url);
                mentions.pins_stylesheets |=
                    found.place == css::Place::Variable && !found.url.starts_with('/');
            }
        });
    }

    fn leave_head(&mut self, end: Option<usize>) {
        if !std::mem::replace(&mut self.is_in_body, true) {
            self.outline.head_end = end;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_are_those_of_the_text_in_any_markup() {
        let mut random = fastrand::Rng::with_seed(2);
        let parts = [
            "<link rel=stylesheet href=a.css>",
            "<img src='é.png' srcset=\"b 1x,c\">",
            "<script src=\"a&amp;b\">",
            "</script>",
            "</head>",
            "<body>",
            "<!--",
            "-->",
            "\r\n",
            "\0",
            "é",
            "<",
            "'",
            "<noscript>",
            "\u{feff}",
        ];
        let mut found = 0;
        for _ in 0..3_000 {
            let page: String = (0..random.usize(..12)).map(|_| parts[random.usize(..parts.len())]).collect();
            let outline = Outline::of(&page);
            assert!(outline.head_end.is_none_or(|at| page[at..].starts_with('<')), "{page:?}");
            for Asset { url, start, role } in &outline.assets {
                assert!(page[*start..].starts_with(url), "{page:?}");
                if let Role::Inlinable(tag) = role {
                    assert!(
                        page[tag.clone()].starts_with("<link") && page[..tag.end].ends_with('>'),
                        "{page:?}"
                    );
                    found += 1;
                }
            }
        }
        assert!(found > 300, "{found}");
    }
}

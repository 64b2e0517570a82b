//! What a page or a stylesheet refers to, and where a link can point within a page.

use std::io;

use serde::{Deserialize, Serialize};

use super::css::{self, Place};
use super::html::{self, Event, Tag};
use super::url::is_web;
use crate::body::content::Content;
use crate::cache::Caches;
use crate::site::charset;

/// In the keys of the cache. It must change with what is found.
const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Syntax {
    Html,
    Xhtml,
    Css,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct References {
    /// In the order written.
    pub all: Vec<Reference>,
    pub base: Option<String>,
    pub canonical: Option<String>,
    /// Each `id`, and each `name` of an `a`.
    pub anchors: Vec<String>,
}

/// Its kind, its line, and the URL as written but without escapes.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reference(pub Kind, pub u32, pub String);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// It may lead to anything.
    Link,
    /// A script, a style, a font, an image or the like, for which no page will do.
    Asset,
}

struct Collector {
    found: References,
    line_ends: Vec<usize>,
}

impl Syntax {
    pub fn of(media_type: &str) -> Option<Self> {
        match &*media_type.split(';').next()?.trim().to_ascii_lowercase() {
            "text/html" => Some(Self::Html),
            "application/xhtml+xml" => Some(Self::Xhtml),
            "text/css" => Some(Self::Css),
            _ => None,
        }
    }
}

impl References {
    /// From the cache, if it has them.
    pub fn load(content: &Content, syntax: Syntax, caches: &Caches) -> io::Result<Self> {
        let find = || Ok(Self::find(&charset::decode(&content.bytes()?), syntax));
        caches.finding(&content.digest, &format!("references {VERSION} {syntax:?}"), find)
    }

    pub fn find(text: &str, syntax: Syntax) -> Self {
        let ends =
            memchr::memchr2_iter(b'\n', b'\r', text.as_bytes()).filter(|&at| !text[at..].starts_with("\r\n"));
        let mut collector = Collector { found: Self::default(), line_ends: ends.collect() };
        if syntax == Syntax::Css {
            css::scan(text, &mut |it| collector.add(Kind::Asset, collector.line(it.span.start), it.url));
        } else {
            html::scan(text, syntax == Syntax::Xhtml, &mut |event| match event {
                Event::Tag(tag) => collector.tag(tag),
                Event::Code(tag, code)
                    if tag.name == "style" && tag.get("type").is_none_or(|it| it == "text/css") =>
                {
                    collector.style(code, tag.span.end)
                }
                Event::Code(..) | Event::End(..) => {}
            });
        }
        collector.found
    }
}

impl Collector {
    fn tag(&mut self, tag: &Tag) {
        let (before, name) = (self.found.all.len(), tag.get("name").filter(|_| tag.name == "a"));
        self.found.anchors.extend([tag.get("id"), name].into_iter().flatten().map(String::from));
        for &(attribute, kind) in url_attributes(tag) {
            tag.find(attribute).into_iter().for_each(|(url, at)| self.add(kind, self.line(at), url));
        }
        for (list, at) in ["srcset", "imagesrcset"].into_iter().filter_map(|name| tag.find(name)) {
            for (offset, url) in candidates(list) {
                self.add(Kind::Asset, self.line(at) + count_lines(&list[..offset]), url);
            }
        }
        tag.find("style")
            .filter(|(code, _)| code.contains('('))
            .into_iter()
            .for_each(|(code, at)| self.style(code, at));
        let href = || tag.get("href").filter(|_| !tag.is_in_template).map(String::from);
        match &*tag.name {
            "base" if self.found.base.is_none() => self.found.base = href(),
            "link" if tag.lists("rel", "canonical") => self.found.canonical = href(),
            "meta" if tag.lists("http-equiv", "refresh") => {
                let target =
                    tag.find("content").and_then(|(content, at)| Some((refresh_target(content)?, at)));
                target.into_iter().for_each(|(url, at)| self.add(Kind::Link, self.line(at), url));
            }
            _ => {}
        }
        if tag.is_in_template {
            let has_blank = |it: &mut Reference| it.2.contains('{') || it.2.contains("[[");
            self.found.all.extract_if(before.., has_blank).for_each(drop);
        }
    }

    /// For code that starts at this place in a page.
    fn style(&mut self, code: &str, start: usize) {
        let (mut line, mut counted) = (self.line(start), 0);
        css::scan(code, &mut |found| {
            line += count_lines(&code[std::mem::replace(&mut counted, found.span.start)..found.span.start]);
            if found.place != Place::Variable || found.url.starts_with('/') {
                self.add(Kind::Asset, line, found.url);
            }
        });
    }

    /// An asset that is only a fragment, or nothing, is not fetched.
    fn add(&mut self, kind: Kind, line: u32, url: &str) {
        let url = url.trim_matches(|it| it <= ' ');
        if is_web(url) && !url.is_empty() && (kind == Kind::Link || !url.starts_with('#')) {
            self.found.all.push(Reference(kind, line, url.into()));
        }
    }

    fn line(&self, offset: usize) -> u32 {
        1 + self.line_ends.partition_point(|&end| end < offset) as u32
    }
}

/// Those of `tag` that hold one URL.
fn url_attributes(tag: &Tag) -> &'static [(&'static str, Kind)] {
    use Kind::{Asset, Link};
    let lists = |name, words: &[&str]| words.iter().any(|word| tag.lists(name, word));
    match &*tag.name {
        "a" => &[("href", Link), ("xlink:href", Link)],
        "area" => &[("href", Link)],
        "link" if lists("rel", &["preconnect", "dns-prefetch"]) => &[],
        "link"
            if lists(
                "rel",
                &["stylesheet", "icon", "apple-touch-icon", "mask-icon", "manifest", "modulepreload"],
            ) =>
        {
            &[("href", Asset)]
        }
        "link" if lists("as", &["script", "style", "font", "image"]) => &[("href", Asset)],
        "link" => &[("href", Link)],
        "img" | "script" | "source" | "audio" | "track" => &[("src", Asset)],
        "input" if tag.lists("type", "image") => &[("src", Asset)],
        "video" => &[("src", Asset), ("poster", Asset)],
        "image" | "use" => &[("href", Asset), ("xlink:href", Asset)],
        "iframe" | "frame" | "embed" => &[("src", Link)],
        "object" => &[("data", Link)],
        "form" if !lists("method", &["post", "dialog"]) => &[("action", Link)],
        "blockquote" | "q" | "ins" | "del" => &[("cite", Link)],
        "body" | "table" | "td" | "th" => &[("background", Asset)],
        _ => &[],
    }
}

/// The URLs of a `srcset`, each with its place. One may hold commas, but no space.
pub(crate) fn candidates(list: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut rest = list;
    std::iter::from_fn(move || {
        let start = rest.trim_start_matches(|it: char| it == ',' || it.is_ascii_whitespace());
        let (url, after) =
            start.split_at(start.find(|it: char| it.is_ascii_whitespace()).unwrap_or(start.len()));
        rest = if url.ends_with(',') { after } else { after.split_once(',').map_or("", |(_, next)| next) };
        (!url.is_empty()).then(|| (list.len() - start.len(), url.trim_end_matches(',')))
    })
}

/// From `0; url=there`.
fn refresh_target(content: &str) -> Option<&str> {
    let rest = content.split_once([';', ','])?.1.trim_start();
    let named = rest.split_once('=').filter(|(name, _)| name.trim_end().eq_ignore_ascii_case("url"));
    Some(named.map_or(rest, |(_, url)| url).trim().trim_matches(['\'', '"']))
}

fn count_lines(text: &str) -> u32 {
    text.matches('\n').count() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn urls(text: &str, syntax: Syntax) -> String {
        let all = References::find(text, syntax)
            .all
            .into_iter()
            .map(|Reference(_, line, url)| format!("{line}:{url}"));
        all.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_page_refers_to_what_a_browser_would_fetch_or_follow() {
        for (page, expected) in [
            ("<A\r\nHREF = 'a&amp;b' href=no>\r<img src=c/>", "2:a&b 3:c/"),
            ("<img srcset='a,b.png 1x,c.png,\n d.png 2x'>", "1:a,b.png 1:c.png 2:d.png"),
            ("<!-- <a href=no> --><script>'<a href=no>'</script><textarea><a href=no></textarea>", ""),
            ("<noscript><img src=a></noscript><template><a href={{b}}><a href=c></template>", "1:a 1:c"),
            ("<svg><title/><use href=#no /><image href=a /></svg><script src=b /><a href=no>", "1:a 1:b"),
            ("<style>\na{b:url(a)}</style><p style='--b:url(no);c:url( \"b\" )'></p href=no>", "2:a 2:b"),
            (
                "<meta http-equiv=Refresh content=\"0;URL='a'\"><form method=POST action=no><a href=tel:1>",
                "1:a",
            ),
        ] {
            assert_eq!(urls(page, Syntax::Html), expected, "{page}");
        }
        assert_eq!(urls("<script src='a'/><a href='b'/>", Syntax::Xhtml), "1:a 1:b");
    }

    #[test]
    fn a_stylesheet_refers_to_its_imports_images_and_fonts() {
        let sheet = r#"@import "a" supports(x: url(no)); @IMPORT url("b"); @namespace url(no); /* url(no) */
            @supports (a: url(no)) { p { content: "no"; a: url(c\.png), image-set("d" 1x type("no"), url(e)) } }
            @font-face { src: local("no"), url(f) format("no") } p { fill: url(#no); a: url(data:no) }"#;
        assert_eq!(urls(sheet, Syntax::Css), "1:a 1:b 2:c.png 2:d 2:e 3:f");
    }

    #[test]
    fn no_text_is_an_error_and_each_line_is_one_of_its_own() {
        let pieces = "<a href=|<img srcset=|<style>|</style>|<svg>|<p style=|url(|@import|\"|'|>|/|(|{|)|,| |\n|\r|é|&#|\0|\\|a";
        let (pieces, mut random) = (pieces.split('|').collect::<Vec<_>>(), fastrand::Rng::with_seed(1));
        for _ in 0..5_000 {
            let text: String =
                (0..random.usize(..20)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            for Reference(_, line, _) in
                [Syntax::Html, Syntax::Css].into_iter().flat_map(|it| References::find(&text, it).all)
            {
                assert!(line as usize <= text.split(['\n', '\r']).count(), "{text:?}");
            }
        }
    }
}

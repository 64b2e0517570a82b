//! Minifies HTML: drops comments for people and the indentation between blocks, and minifies inline code.
//!
//! Tags and text are copied as they are, since only the styles and scripts could tell whether white space matters.

use std::ops::Range;

use html5gum::{DefaultEmitter, Error, StartTag, Token, Tokenizer};

use super::integrity::Hashes;
use super::{css, is_source, js};

/// White space shows in these, or their content is no HTML.
const VERBATIM: [&str; 14] = [
    "pre",
    "code",
    "listing",
    "textarea",
    "xmp",
    "plaintext",
    "script",
    "style",
    "iframe",
    "noembed",
    "noframes",
    "noscript",
    "template",
    "text",
];

/// Spaces between two of these make a blank line or nothing, whatever `white-space` is.
const BLOCKS: &str = "article aside base blockquote body dd details div dl dt fieldset figcaption figure footer form \
    h1 h2 h3 h4 h5 h6 head header hr html li link main meta nav ol p script section style summary table tbody td \
    tfoot th thead title tr ul";

/// React, Vue, Svelte, Lit and Qwik compare such a page with what they would have rendered, down to its comments.
const HYDRATED: [&str; 8] =
    ["<!--lit-", "q:container", "<!--$", "<!-- -->", "<!--[-->", "<!---->", "__NEXT_DATA__", "___gatsby"];

pub(super) fn minify(page: &str, hashes: &Hashes) -> Option<String> {
    if HYDRATED.iter().any(|sign| page.contains(sign)) {
        return None;
    }
    let mut emitter = DefaultEmitter::<usize>::new_with_span();
    emitter.naively_switch_states(true);
    let mut output = Output {
        page,
        hashes,
        out: String::new(),
        read: 0,
        follows_block: true,
        gap: 0,
        verbatim: None,
        code: None,
    };
    for Ok(token) in Tokenizer::new_with_emitter(page, emitter) {
        match token {
            Token::StartTag(tag) => {
                output.tag(tag.span.start..tag.span.end, &tag.name)?;
                output.enter(&tag);
            }
            Token::EndTag(tag) => {
                output.tag(tag.span.start..tag.span.end, &tag.name)?;
                output.leave(&tag.name);
            }
            Token::Comment(comment) => output.comment(comment.span.start..comment.span.end)?,
            Token::Doctype(doctype) => output.tag(doctype.span.start..doctype.span.end, b"html")?,
            Token::Error(error) if matches!(error.value, Error::EofInTag | Error::EofInComment) => {
                return None;
            }
            Token::String(_) | Token::Error(_) => {}
        }
    }
    output.text_up_to(page.len())?;
    Some(output.out)
}

struct Output<'a> {
    page: &'a str,
    hashes: &'a Hashes,
    out: String,
    /// How much of the page has been dealt with.
    read: usize,
    /// Whether the last tag was one of [`BLOCKS`], and where in `out` it ends.
    follows_block: bool,
    gap: usize,
    /// The element whose content is being copied as it is, and how many of that name are open.
    verbatim: Option<(Vec<u8>, usize)>,
    /// What the next text is, if it is that of a script or a style.
    code: Option<Code>,
}

#[derive(Clone, Copy)]
enum Code {
    Script,
    Style,
    /// Such as JSON, or a template.
    Data,
}

impl Output<'_> {
    fn tag(&mut self, span: Range<usize>, name: &[u8]) -> Option<()> {
        self.text_up_to(span.start)?;
        let is_block = BLOCKS.split(' ').any(|known| known.as_bytes() == name);
        let gap = &self.out[self.gap..];
        if is_block
            && self.follows_block
            && self.verbatim.is_none()
            && gap.contains('\n')
            && gap.trim_ascii().is_empty()
        {
            let breaks = "\n".repeat(gap.matches('\n').count());
            self.out.replace_range(self.gap.., &breaks);
        }
        self.markup(span)?;
        (self.follows_block, self.gap) = (is_block, self.out.len());
        Some(())
    }

    fn markup(&mut self, span: Range<usize>) -> Option<()> {
        self.text_up_to(span.start)?;
        self.out.push_str(self.page.get(span.clone()).filter(|it| it.starts_with('<') && it.ends_with('>'))?);
        self.read = span.end;
        Some(())
    }

    fn comment(&mut self, span: Range<usize>) -> Option<()> {
        self.text_up_to(span.start)?;
        // Elsewhere the text on its two sides could join into a tag or an entity.
        let stands_apart =
            self.out.chars().next_back().is_none_or(|it| it == '>' || it.is_ascii_whitespace());
        if self.verbatim.is_some() || !stands_apart || !is_prose(self.page.get(span.clone())?) {
            return self.markup(span);
        }
        self.read = span.end;
        Some(())
    }

    /// Fails if the text is code that a `Content-Security-Policy` pins.
    fn text_up_to(&mut self, end: usize) -> Option<()> {
        let text = self.page.get(std::mem::replace(&mut self.read, end)..end)?;
        match self.code.take() {
            // Many a site names the digest of nothing, and many a script tag is empty.
            Some(_) if text.is_empty() => {}
            // A browser hashes the text after it has made all line breaks alike.
            Some(_) if self.hashes.cover(text.replace("\r\n", "\n").replace('\r', "\n").as_bytes()) => {
                return None;
            }
            Some(code) => self.out.push_str(code.minify(text).as_deref().unwrap_or(text)),
            None => self.out.push_str(text),
        }
        Some(())
    }

    fn enter(&mut self, tag: &StartTag<usize>) {
        let attribute =
            |name: &str| tag.attributes.get(name.as_bytes()).map(|it| String::from_utf8_lossy(it));
        self.code = match (&tag.name[..], attribute("type").as_deref()) {
            (b"script", None | Some("module" | "text/javascript")) if !tag.self_closing => Some(Code::Script),
            (b"style", None | Some("text/css")) if !tag.self_closing => Some(Code::Style),
            (b"script" | b"style", _) => Some(Code::Data),
            _ => None,
        };
        // A custom element may read its content as text. The last is how Tailwind asks for `white-space`.
        let keeps_space = tag.name.contains(&b'-')
            || attribute("style").is_some_and(|style| style.contains("white-space"))
            || attribute("class").is_some_and(|class| class.contains("whitespace-"));
        match &mut self.verbatim {
            Some((name, open)) => *open += usize::from(*name == *tag.name),
            None if keeps_space || VERBATIM.iter().any(|name| name.as_bytes() == &tag.name[..]) => {
                self.verbatim = Some((tag.name.to_vec(), 1));
            }
            None => {}
        }
    }

    fn leave(&mut self, closed: &[u8]) {
        if let Some((name, open)) = &mut self.verbatim {
            *open -= usize::from(name == closed);
        }
        self.verbatim.take_if(|(_, open)| *open == 0);
    }
}

impl Code {
    fn minify(self, text: &str) -> Option<String> {
        match self {
            // Inside an SVG, these would be markup.
            _ if !is_source(text) || text.contains("<!") => None,
            Self::Script => js::minify(text),
            Self::Style => css::minify(text),
            Self::Data => None,
        }
    }
}

/// Whether a comment is plainly for people: several words, with a space at each end and no sign of code.
fn is_prose(comment: &str) -> bool {
    let text = comment.strip_prefix("<!--").and_then(|rest| rest.strip_suffix("-->")).unwrap_or_default();
    let words: Vec<_> = text.split_whitespace().collect();
    let is_word = |word: &&str| {
        let word = word.trim_start_matches(['(', '"']).trim_end_matches(['.', ',', '!', '?', ')', '"']);
        word.chars().all(|it| it.is_alphanumeric() || it == '\'') || word == "-"
    };
    text.starts_with(char::is_whitespace)
        && text.ends_with(char::is_whitespace)
        // Knockout's own look like words.
        && matches!(words[..], [first, _, ..] if first != "ko")
        && words.iter().all(is_word)
        && !super::is_legal(comment)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn minified(page: &str) -> Option<String> {
        minify(page, &Hashes::default())
    }

    #[test]
    fn indentation_between_blocks_and_comments_for_people_go() {
        for (page, expected) in [
            (
                "<!DOCTYPE html>\r\n<ul>\n  <!-- The menu. -->\n  <li  a='1  2'>\n  é  b <!-- a note --> c\n</ul>",
                "<!DOCTYPE html>\n<ul>\n\n<li  a='1  2'>\n  é  b  c\n</ul>",
            ),
            (
                "<script> f( '</p>  ' ) </script>\n  <style> a { b: c } </style>",
                "<script>f('</p>  ')</script>\n<style>a{b:c}</style>",
            ),
        ] {
            assert_eq!(minified(page).as_deref(), Some(expected));
        }
    }

    #[test]
    fn what_could_show_or_be_read_by_a_script_stays() {
        for page in [
            "<div class=mermaid>\n  graph\n    a --> b\n  </div><b>a</b>\n  <i>b</i>",
            "<md-block>\n  <p>\n    <!-- a note -->\n  </p></md-block>",
            "<!--qv q:id=1--><!-- ngIf: a --><!-- more --><!--t=3 a--><!-- ko with a --><!-- v-if a -->",
            "<textarea>  <b>  </textarea><code>a  b</code>",
            "<div style='white-space: pre'>  <div> </div>  </div>",
            "<script type=text/template>  a  </script><script>  broken (  </script>",
            "<!--[if IE]> a <![endif]--><!--astro:end--><!-- ko if: a --><!-- /ko -->&am<!-- a b -->p;",
        ] {
            assert_eq!(minified(page).as_deref(), Some(page));
        }
        for page in [
            "<p>a<!-- -->b  c",
            "<!--lit-part AEmR7W+R0Ak=--><!-- a note -->",
            "<p>  <a href='open",
            "<p>  <!-- open",
        ] {
            assert_eq!(minified(page), None);
        }
    }
}

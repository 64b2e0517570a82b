//! Minifies HTML: drops comments, shrinks each run of white space to one character, and minifies inline code.
//!
//! Tags are copied as they are, and no run goes altogether, since only the styles could tell whether it shows.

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

/// React, Vue and Svelte compare such a page with what they would have rendered, down to its comments.
const HYDRATED: [&str; 6] = ["<!--$", "<!-- -->", "<!--[-->", "<!---->", "__NEXT_DATA__", "___gatsby"];

pub(super) fn minify(page: &str, hashes: &Hashes) -> Option<String> {
    if HYDRATED.iter().any(|sign| page.contains(sign)) {
        return None;
    }
    let mut emitter = DefaultEmitter::<usize>::new_with_span();
    emitter.naively_switch_states(true);
    let mut output = Output { page, hashes, out: String::new(), read: 0, verbatim: None, code: None };
    for Ok(token) in Tokenizer::new_with_emitter(page, emitter) {
        match token {
            Token::StartTag(tag) => {
                output.markup(tag.span.start..tag.span.end)?;
                output.enter(&tag);
            }
            Token::EndTag(tag) => {
                output.markup(tag.span.start..tag.span.end)?;
                output.leave(&tag.name);
            }
            Token::Comment(comment) => output.comment(comment.span.start..comment.span.end)?,
            Token::Doctype(doctype) => output.markup(doctype.span.start..doctype.span.end)?,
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
            // A browser hashes the text after it has made all line breaks alike.
            Some(_) if self.hashes.cover(text.replace("\r\n", "\n").replace('\r', "\n").as_bytes()) => {
                return None;
            }
            Some(code) => self.out.push_str(code.minify(text).as_deref().unwrap_or(text)),
            None if self.verbatim.is_some() => self.out.push_str(text),
            None => text.chars().for_each(|character| self.push_collapsed(character)),
        }
        Some(())
    }

    fn push_collapsed(&mut self, character: char) {
        let follows_space = self.out.ends_with([' ', '\n']);
        match character {
            '\n' | '\r' if follows_space => self.out.replace_range(self.out.len() - 1.., "\n"),
            '\n' | '\r' => self.out.push('\n'),
            ' ' | '\t' if follows_space => {}
            ' ' | '\t' => self.out.push(' '),
            _ => self.out.push(character),
        }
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
        // The second is how Tailwind asks for the same.
        let keeps_space = attribute("style").is_some_and(|style| style.contains("white-space"))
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

/// Whether a comment is for people. Conditions, notices, includes and the markers of libraries are not.
fn is_prose(comment: &str) -> bool {
    let Some(text) = comment.strip_prefix("<!--").and_then(|rest| rest.strip_suffix("-->")) else {
        return false;
    };
    let is_marker =
        ["[", "<![", "!", "#", "/", "ko "].iter().any(|start| text.trim_start().starts_with(start));
    text.contains(char::is_whitespace) && !is_marker && !super::is_legal(comment)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn minified(page: &str) -> Option<String> {
        minify(page, &Hashes::default())
    }

    #[test]
    fn white_space_shrinks_and_comments_go() {
        for (page, expected) in [
            (
                "<!DOCTYPE html>\r\n\r\n<p  a='1  2'>\n  é &amp;  b <!-- note --> c\n</p>",
                "<!DOCTYPE html>\n<p  a='1  2'>\né &amp; b c\n</p>",
            ),
            ("<b>a</b>  <i>b\u{a0}\u{a0}</i>  1 <  2", "<b>a</b> <i>b\u{a0}\u{a0}</i> 1 < 2"),
            (
                "<script> f( '</p>  ' ) </script>  <style> a { b: c } </style>",
                "<script>f('</p>  ')</script> <style>a{b:c}</style>",
            ),
            ("<pre> a  <pre></pre>  b</pre>  c", "<pre> a  <pre></pre>  b</pre> c"),
        ] {
            assert_eq!(minified(page).as_deref(), Some(expected));
        }
    }

    #[test]
    fn what_could_show_or_be_read_by_a_script_stays() {
        for page in [
            "<textarea>  <b>  </textarea><code>a  b</code>",
            "<div style='white-space: pre'>  <div> </div>  </div>",
            "<script type=text/template>  a  </script><script>  broken (  </script>",
            "<!--[if IE]> a <![endif]--><!--astro:end--><!-- ko if: a --><!-- /ko -->&am<!-- a b -->p;",
        ] {
            assert_eq!(minified(page).as_deref(), Some(page));
        }
        for page in ["<p>a<!-- -->b  c", "<p>  <a href='open", "<p>  <!-- open"] {
            assert_eq!(minified(page), None);
        }
    }
}

//! A stylesheet, taken apart so that its URLs can be replaced.

use std::ops::Range;

use super::mentions::Mentions;
use crate::markup::css::{self, Place};
use crate::markup::url;

pub(super) struct Sheet {
    /// Without a byte-order mark.
    pub text: String,
    /// Those that are paths, in the order written.
    pub urls: Vec<(Range<usize>, String)>,
    /// The imports that are certain.
    pub imports: Vec<String>,
    /// What follows those, without the note of a source map.
    pub rules: Range<usize>,
    /// Whether its rules mean the same in a `style`.
    pub can_move: bool,
}

impl Sheet {
    pub fn new(text: &str, mentions: &mut Mentions) -> Self {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        let (imports, start) = css::leading_imports(text);
        let (mut urls, mut can_move) = (Vec::new(), true);
        css::scan(text, &mut |found| {
            let is_path = url::is_path(found.url);
            let stays =
                found.url.is_empty() || found.url.starts_with(['#', '/']) || url::has_scheme(found.url);
            can_move &= (is_path || stays) && (found.place != Place::Import || found.span.start < start);
            match found.place {
                Place::Variable => mentions.pins_stylesheets |= !stays,
                _ if is_path => urls.push((found.span, found.url.to_owned())),
                _ => {}
            }
        });
        mentions.add_selectors(text.as_bytes());
        let map = text.rfind("/*# sourceMappingURL=").filter(|&at| {
            at >= start && text[at..].split_once("*/").is_some_and(|(_, rest)| rest.trim().is_empty())
        });
        let closes = |(at, _): (usize, _)| {
            text.as_bytes()[at..].get(2..7).is_some_and(|it| it.eq_ignore_ascii_case(b"style"))
        };
        can_move &= !text.match_indices("</").any(closes) && !text.contains('\0');
        Self { text: text.into(), urls, imports, rules: start..map.unwrap_or(text.len()), can_move }
    }

    /// That `part` of its text, with what `replace` gives for each URL.
    pub fn render(&self, part: Range<usize>, mut replace: impl FnMut(&str) -> String) -> String {
        let (mut out, mut copied) = (String::with_capacity(part.len()), part.start);
        for (span, url) in
            self.urls.iter().filter(|(span, _)| part.start <= span.start && span.end <= part.end)
        {
            let new = replace(url);
            if new != *url {
                let is_string = self.text[span.start..].starts_with(['"', '\'']);
                let mut string = String::new();
                let _ = cssparser::serialize_string(&new, &mut string);
                let (open, close) = if is_string { ("", "") } else { ("url(", ")") };
                out.extend([&self.text[copied..span.start], open, &string.replace('<', "\\3c "), close]);
                copied = span.end;
            }
        }
        out + &self.text[copied..part.end]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replaced_urls_are_read_back_and_no_other_appears() {
        let mut random = fastrand::Rng::with_seed(3);
        let parts = [
            "@import 'a.css';",
            "@import url(b) print;",
            "@charset \"x\";",
            "a{b:url( c.png )}",
            "url(\"d\\\"é\")",
            "{",
            "}",
            "/*",
            "*/",
            "--v:",
            ";",
            "url(#f)",
            "\n",
            "/*# sourceMappingURL=m */",
            "url(data:,)",
        ];
        let parse = |text: &str| Sheet::new(text, &mut Mentions::default());
        for _ in 0..3_000 {
            let text: String = (0..random.usize(..10)).map(|_| parts[random.usize(..parts.len())]).collect();
            let sheet = parse(&text);
            let rendered = parse(&sheet.render(0..text.len(), |url| format!("<'\"/{url}")));
            let urls = rendered.urls.iter().map(|(_, url)| &url[4..]);
            assert!(urls.eq(sheet.urls.iter().map(|(_, url)| url)), "{text:?}");
            assert_eq!(sheet.render(sheet.rules.clone(), str::to_owned), text[sheet.rules]);
        }
    }
}

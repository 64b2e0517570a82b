//! Takes comments and needless white space out of HTML, CSS and JavaScript.
//!
//! Nothing is renamed or rewritten: compression finds most of what that would save, and it is where minifiers break
//! sites. Libraries find the tokens. A file that they cannot read stays as it is.

mod css;
mod html;
mod integrity;
mod js;

use shared::cli::Result;

use self::integrity::Hashes;
use crate::sources::walk::Source;

/// A file whose lines are this long on average has been minified already.
const MINIFIED_LINE: usize = 500;

pub(crate) struct Minifier {
    hashes: Hashes,
}

impl Minifier {
    /// Looks for hashes of content, which must then not change, in `sources` and in the site's header `rules`.
    pub fn new<'a>(sources: impl Iterator<Item = Source<'a>>, rules: &[u8]) -> Result<Self> {
        Ok(Self { hashes: Hashes::find(sources, rules)? })
    }

    /// A smaller text that means the same, if there is one for a file of this media type.
    pub fn minify(&self, media_type: &str, bytes: &[u8]) -> Option<Vec<u8>> {
        let text = || str::from_utf8(bytes).ok().filter(|_| !self.hashes.cover(bytes));
        let smaller = match media_type {
            "text/html" => html::minify(text()?, &self.hashes),
            "text/css" => text().filter(|text| is_source(text)).and_then(css::minify),
            "text/javascript" => text().filter(|text| is_source(text)).and_then(js::minify),
            _ => None,
        };
        smaller.map(String::into_bytes).filter(|smaller| smaller.len() < bytes.len())
    }
}

/// Whether a script or style is as a person wrote it. One with a source map must keep its positions.
fn is_source(text: &str) -> bool {
    text.len() < MINIFIED_LINE * text.lines().count() && !text.contains("sourceMappingURL=")
}

/// Whether a comment is a notice that must stay with the code.
fn is_legal(comment: &str) -> bool {
    comment.get(2..3) == Some("!") || comment.contains("@license") || comment.contains("@preserve")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_keeps_all_but_white_space_and_a_second_pass_changes_nothing() {
        let mut random = fastrand::Rng::with_seed(4);
        let pieces = [
            " ",
            "  ",
            "\n ",
            "a",
            "1",
            "é",
            "{",
            "}",
            "(",
            ")",
            ";",
            ":",
            ",",
            "+",
            "-",
            "'",
            "`",
            "\\",
            "=",
            ".",
            "<",
            ">",
            "url(",
            "<p>",
            "</p>",
            "<pre>",
            "</pre>",
            "<script>",
            "</script>",
            "<style>",
            "</style>",
            "return",
        ];
        let minifiers: [fn(&str) -> Option<String>; 3] =
            [css::minify, js::minify, |text| html::minify(text, &Hashes::default())];
        let visible = |text: &str| text.replace([' ', '\n'], "");
        for minify in minifiers {
            let mut minified = 0;
            for _ in 0..3_000 {
                let text: String = (0..random.usize(1..8)).filter_map(|_| random.choice(pieces)).collect();
                let Some(smaller) = minify(&text) else { continue };
                assert_eq!(visible(&smaller), visible(&text), "{text:?}");
                assert_eq!(minify(&smaller).as_ref(), Some(&smaller), "{text:?}");
                minified += 1;
            }
            assert!(minified > 50, "{minified}");
        }
    }
}

//! Finds the URLs in a stylesheet.

use std::ops::Range;

use cssparser::{ParseError, Parser, Token};

pub(crate) struct Found<'a> {
    /// Without its escapes.
    pub url: &'a str,
    /// Of the string with its quotes, or of a whole `url()` that has none.
    pub span: Range<usize>,
    pub place: Place,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Place {
    Import,
    /// An image, a font or the like.
    Value,
    /// In a custom property, where a browser resolves it against whichever stylesheet uses that.
    Variable,
}

pub(crate) fn scan(text: &str, visit: &mut dyn FnMut(Found)) {
    block(&mut Parser::new(text), Some(Place::Value), false, visit);
}

/// The URLs of the imports without a condition that come before any other rule, and where those end.
pub(crate) fn leading_imports(text: &str) -> (Vec<String>, usize) {
    let (mut parser, mut urls, mut end) = (Parser::new(text), Vec::new(), 0);
    while let Ok(Token::AtKeyword(name)) = parser.next().cloned() {
        let Ok(value) = parser.expect_url_or_string() else { break };
        let is_import = name.eq_ignore_ascii_case("import");
        if !(is_import || name == "charset") || !(parser.is_exhausted() || parser.expect_semicolon().is_ok())
        {
            break;
        }
        urls.extend(is_import.then(|| value.to_string()));
        end = parser.position().byte_index();
    }
    (urls, end)
}

/// `outer` is the place of a URL here, if it is one that is fetched. Where `strings_are_urls`, those count too.
fn block(parser: &mut Parser, outer: Option<Place>, strings_are_urls: bool, visit: &mut dyn FnMut(Found)) {
    let (mut place, mut is_at_start) = (outer, true);
    loop {
        parser.skip_whitespace();
        let start = parser.position().byte_index();
        let Ok(token) = parser.next().cloned() else { return };
        let span = start..parser.position().byte_index();
        // The library limits how deep this recurses.
        let mut nested = |place, strings_are_urls| {
            let scan = |inner: &mut Parser| {
                block(inner, place, strings_are_urls, visit);
                Ok::<_, ParseError<()>>(())
            };
            drop(parser.parse_nested_block(scan));
        };
        let is_among = |name: &str, names: &[&str]| names.iter().any(|it| it.eq_ignore_ascii_case(name));
        match &token {
            Token::AtKeyword(name) => place = is_among(name, &["import"]).then_some(Place::Import),
            Token::Ident(name) if is_at_start && name.starts_with("--") => place = Some(Place::Variable),
            Token::QuotedString(_) if !strings_are_urls && place != Some(Place::Import) => {}
            Token::UnquotedUrl(url) | Token::QuotedString(url) => {
                place.into_iter().for_each(|place| visit(Found { url, span: span.clone(), place }));
            }
            Token::Function(name) if is_among(name, &["url", "image-set", "-webkit-image-set"]) => {
                nested(place, true)
            }
            Token::Function(_) | Token::ParenthesisBlock => {
                nested(place.filter(|&it| it != Place::Import), false)
            }
            Token::CurlyBracketBlock => nested(outer, false),
            _ => {}
        }
        is_at_start = matches!(token, Token::Semicolon | Token::CurlyBracketBlock);
        place = if is_at_start { outer } else { place };
    }
}

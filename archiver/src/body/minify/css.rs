//! Minifies CSS. White space shrinks to one space, and goes only beside punctuation, where it never has a meaning.

use cssparser::{ParseError, Parser, Token};

pub(super) fn minify(text: &str) -> Option<String> {
    let mut out = String::new();
    block(&mut Parser::new(text), 0, &mut out).map(|()| out)
}

/// Copies the tokens up to the end of a block, without its closing bracket.
fn block(parser: &mut Parser, depth: usize, out: &mut String) -> Option<()> {
    let (mut last, mut has_space, mut has_comment) = (None, false, false);
    loop {
        let start = parser.position();
        let Ok(token) = parser.next_including_whitespace_and_comments().cloned() else {
            // A custom property that is set to a space.
            out.extend((has_space && last == Some(Token::Colon)).then_some(' '));
            return Some(());
        };
        let spelling = parser.slice_from(start);
        match token {
            _ if token.is_parse_error() => return None,
            Token::Comment(_) if spelling.len() < 4 || !spelling.ends_with("*/") => return None,
            Token::WhiteSpace(_) => has_space = true,
            Token::Comment(_) if !super::is_legal(spelling) => has_comment = true,
            // Before a line break it escapes nothing, but before a space it would.
            Token::Delim('\\') => return None,
            _ => {
                if last.as_ref().is_some_and(|last| needs_gap(last, &token, depth)) {
                    out.push_str(if has_space {
                        " "
                    } else if has_comment {
                        "/**/"
                    } else {
                        ""
                    });
                }
                out.push_str(spelling);
                if let Some(closer) = closer(&token) {
                    nested(parser, closer, depth + 1, out)?;
                }
                (last, has_space, has_comment) = (Some(token), false, false);
            }
        }
    }
}

/// The library limits how deep this recurses.
fn nested(parser: &mut Parser, closer: char, depth: usize, out: &mut String) -> Option<()> {
    let end = parser.parse_nested_block(|inner| {
        Ok::<_, ParseError<()>>(block(inner, depth, out).map(|()| inner.position()))
    });
    // The library lets the end of the file close a block.
    (parser.slice_from(end.ok()??).starts_with(closer)).then(|| out.push(closer))
}

fn closer(token: &Token) -> Option<char> {
    match token {
        Token::CurlyBracketBlock => Some('}'),
        Token::SquareBracketBlock => Some(']'),
        Token::ParenthesisBlock | Token::Function(_) => Some(')'),
        _ => None,
    }
}

fn needs_gap(last: &Token, next: &Token, depth: usize) -> bool {
    let is_separator =
        |token: &Token| matches!(token, Token::Semicolon | Token::Comma | Token::CurlyBracketBlock);
    match last {
        Token::Colon => depth == 0 || *next == Token::Semicolon,
        _ => !is_separator(last) && !is_separator(next),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_white_space_without_a_meaning_goes() {
        for (text, expected) in [
            ("/* a */\na ,\nb {\n  color: red ;\n}\n\nc { }\n", "a,b{color:red;}c{}"),
            ("a  :hover  > b { width: calc( 1px  +  2% ) }", "a :hover > b{width:calc(1px + 2%)}"),
            (
                "@media screen  and  (min-width: 1px) { a { --x: ; --y: } }",
                "@media screen and (min-width:1px){a{--x: ;--y: }}",
            ),
            ("a { content: ' /* ; */  ' ; b: url( a/*b ) }", "a{content:' /* ; */  ';b:url( a/*b )}"),
            (".\\31  b , a/**/b { } /*! MIT */", ".\\31  b,a/**/b{}/*! MIT */"),
        ] {
            assert_eq!(minify(text).as_deref(), Some(expected));
        }
    }

    #[test]
    fn what_is_not_css_is_left() {
        for text in ["a { b: c", "a } b", "a { b: 'c\n }", "a { } /* open", &"(".repeat(100_000)] {
            assert_eq!(minify(text), None);
        }
    }
}

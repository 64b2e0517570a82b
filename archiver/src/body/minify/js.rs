//! Minifies JavaScript. A line break stays wherever it could end a statement.

use tree_sitter::{Node, Parser, Tree};

/// A line break after one of these ends no statement, and nor does one before a closing bracket.
const OPENERS: [&str; 11] = ["{", "(", "[", ",", ";", ":", "=", "=>", "&&", "||", "?"];
const CLOSERS: [&str; 5] = ["}", ")", "]", ",", ";"];

const LINE_BREAKS: [char; 4] = ['\n', '\r', '\u{2028}', '\u{2029}'];

/// The trees of a script take over a hundred times its size in memory.
const MAX_SIZE: usize = 384 << 10;

pub(super) fn minify(text: &str) -> Option<String> {
    let tree = Some(text).filter(|it| it.len() <= MAX_SIZE).and_then(parse)?;
    let (mut out, mut last) = (String::new(), None::<Node>);
    let (mut read, mut has_break) = (0, false);
    for token in nodes(&tree).filter(|node| is_token(node) && !node.byte_range().is_empty()) {
        let (gap, spelling) = (text.get(read..token.start_byte())?, text.get(token.byte_range())?);
        if !gap.chars().all(|it| it.is_whitespace() || it == '\u{feff}') {
            return None;
        }
        read = token.end_byte();
        has_break |= gap.contains(LINE_BREAKS);
        if token.kind() == "comment" && !super::is_legal(spelling) {
            has_break |= spelling.contains(LINE_BREAKS);
            continue;
        }
        match last {
            None => out.push_str(if text.starts_with('\u{feff}') { "\u{feff}" } else { "" }),
            Some(last) if has_break && needs_break(last, token) => out.push('\n'),
            Some(last) if last.end_byte() < token.start_byte() && would_merge(last, &out, spelling) => {
                out.push(' ')
            }
            Some(_) => {}
        }
        out.push_str(spelling);
        (last, has_break) = (Some(token), false);
    }
    // The rules above are meant to ensure this, but a wrong script would cost far more than a second parse.
    (shape(&parse(&out)?) == shape(&tree)).then_some(out)
}

/// Nothing for a syntax error, or for what the grammar allows and a browser does not.
fn parse(text: &str) -> Option<Tree> {
    let mut parser = Parser::new();
    parser.set_language(&tree_sitter_javascript::LANGUAGE.into()).ok()?;
    let tree = parser.parse(text, None).filter(|tree| !tree.root_node().has_error())?;
    let is_foreign =
        nodes(&tree).any(|node| node.kind().starts_with("jsx_") || node.kind() == "html_comment");
    (!is_foreign).then_some(tree)
}

/// Every node in the order of the text, but none inside a token.
fn nodes(tree: &Tree) -> impl Iterator<Item = Node<'_>> {
    let mut cursor = tree.walk();
    std::iter::from_fn(move || {
        if is_token(&cursor.node()) || !cursor.goto_first_child() {
            while !cursor.goto_next_sibling() {
                cursor.goto_parent().then_some(())?;
            }
        }
        Some(cursor.node())
    })
    .fuse()
}

fn is_token(node: &Node) -> bool {
    node.child_count() == 0 || matches!(node.kind(), "string" | "template_string" | "regex")
}

fn shape(tree: &Tree) -> Vec<u16> {
    nodes(tree).filter(|node| node.kind() != "comment").map(|node| node.kind_id()).collect()
}

fn needs_break(last: Node, next: Node) -> bool {
    matches!(last.kind(), "comment" | "hash_bang_line")
        || !(OPENERS.contains(&last.kind()) || CLOSERS.contains(&next.kind()))
}

/// Whether `next` would run into the `last` token, with which `out` ends.
fn would_merge(last: Node, out: &str, next: &str) -> bool {
    let is_word = |it: char| it.is_ascii_alphanumeric() || "_$\\#".contains(it) || !it.is_ascii();
    let is_operator = |it: char| "+-*/<>!?.".contains(it);
    match last.kind() {
        "regex" | "number" if next.starts_with(is_word) || next.starts_with('.') => true,
        _ => {
            out.ends_with(is_word) && next.starts_with(is_word)
                || out.ends_with(is_operator) && next.starts_with(is_operator)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_and_the_breaks_that_matter_stay() {
        for (text, expected) in [
            (
                "function f( a , b ) {\n  // sum\n  return a + b ; /* x */\n}\n",
                "function f(a,b){return a+b;}",
            ),
            ("let a = 1\nlet b = a\n++c", "let a=1\nlet b=a\n++c"),
            ("function f() { return /* \n */ 1 }", "function f(){return\n1}"),
            ("a = b + +c - -d / /re  g/ in e", "a=b+ +c- -d/ /re  g/ in e"),
            ("x = 1 .toString( ) ; y = a < ! --b", "x=1 .toString();y=a< ! --b"),
            ("s = ' // a ' + ` ${ b  /* c */ } \n`", "s=' // a '+` ${ b  /* c */ } \n`"),
            ("if ( a ) /[/*]  / . test( b )", "if(a)/[/*]  / .test(b)"),
            ("#!/bin/node\n/*! MIT */\nf( //! kept\n)", "#!/bin/node\n/*! MIT */\nf(//! kept\n)"),
            ("var/**/é = class { static #a }", "var é=class{static #a}"),
        ] {
            assert_eq!(minify(text).as_deref(), Some(expected));
        }
    }

    #[test]
    fn what_is_not_javascript_is_left() {
        for text in ["function ( {", "let a = 'open", "x = <b> a  b </b>", "{{ template }} %"] {
            assert_eq!(minify(text), None, "{text}");
        }
    }
}

//! Lays pages out for a browser.

use super::{Block, Font, Item, ListKind, Page, Text};

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark }
body { font: 1rem/1.5 system-ui, sans-serif; max-width: 50rem; margin: auto; padding: 1rem }
p, pre, dl, ul, ol, table, blockquote { margin-block: .5rem }
b, code { font-family: ui-monospace, monospace }
pre { overflow-x: auto }
dd > p:first-child { margin-top: 0 }
td { padding-right: 1rem; vertical-align: top }
</style>
"#;

pub fn render(pages: &[Page]) -> String {
    let title = pages.first().map_or(String::new(), |page| escape(&page.title));
    let body = pages.iter().map(|page| element("h1", escape(&page.title)) + &blocks(&page.blocks));
    format!("{HEAD}{}{}</html>\n", element("title", title), body.collect::<String>())
}

fn blocks(blocks: &[Block]) -> String {
    blocks.iter().map(block).collect()
}

fn block(block: &Block) -> String {
    match block {
        Block::Section(title) => element("h2", inline(title)),
        Block::Subsection(title) => element("h3", inline(title)),
        Block::Gap => String::new(),
        Block::Filled(text) => element("p", inline(text)),
        Block::Literal(lines) => element("pre", lines.iter().map(|line| inline(line) + "\n").collect()),
        Block::Indented(inner) => element("blockquote", blocks(inner)),
        Block::List(kind, items) => list(*kind, items),
    }
}

fn list(kind: ListKind, items: &[Item]) -> String {
    let head = |tag, item: &Item| item.head.iter().map(|text| element(tag, inline(text))).collect::<String>();
    let (tag, item): (_, &dyn Fn(&Item) -> String) = match kind {
        ListKind::Tagged { .. } => ("dl", &|item| head("dt", item) + &element("dd", blocks(&item.body))),
        ListKind::Bulleted => ("ul", &|item| element("li", blocks(&item.body))),
        ListKind::Numbered => ("ol", &|item| element("li", blocks(&item.body))),
        ListKind::Columns => ("table", &|item| element("tr", head("td", item))),
    };
    element(tag, items.iter().map(item).collect())
}

fn inline(text: &Text) -> String {
    let run = |(font, run): &(Font, String)| match font {
        Font::Plain => escape(run),
        Font::Bold => format!("<b>{}</b>", escape(run)),
        Font::Italic => format!("<i>{}</i>", escape(run)),
        Font::Code => format!("<code>{}</code>", escape(run)),
    };
    text.iter().map(run).collect()
}

fn element(tag: &str, content: String) -> String {
    format!("<{tag}>{content}</{tag}>\n")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

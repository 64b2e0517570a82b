//! Renders the manual as text and as HTML, so that `man/` is its one source and no formatter is needed.
//!
//! Only the part of mdoc(7) that the pages use is understood. Anything else is an error, which a test reports.

mod blocks;
mod html;
mod inline;
#[cfg(test)]
mod tests;
mod text;
mod words;

use crate::error::{Error, Result};

/// Formats mdoc `pages` for a terminal of 80 columns.
pub fn text(pages: &[&str]) -> Result<String> {
    Ok(parse(pages)?.iter().map(text::render).collect::<Vec<_>>().join("\n"))
}

/// Formats mdoc `pages` as one document that needs no other resource.
pub fn html(pages: &[&str]) -> Result<String> {
    Ok(html::render(&parse(pages)?))
}

fn parse(pages: &[&str]) -> Result<Vec<Page>> {
    pages.iter().map(|source| blocks::parse(source).map_err(Error::Failure)).collect()
}

struct Page {
    /// Such as `KAWIPIKO(1)`.
    title: String,
    blocks: Vec<Block>,
}

enum Block {
    Section(Text),
    Subsection(Text),
    /// A blank line.
    Gap,
    Filled(Text),
    /// Lines that are shown as they were written.
    Literal(Vec<Text>),
    Indented(Vec<Block>),
    List(ListKind, Vec<Item>),
}

#[derive(Clone, Copy, PartialEq)]
enum ListKind {
    Tagged { width: usize },
    Bulleted,
    Numbered,
    Columns,
}

struct Item {
    is_spaced: bool,
    /// The tag, or the cells of a row.
    head: Vec<Text>,
    body: Vec<Block>,
}

type Text = Vec<(Font, String)>;

#[derive(Clone, Copy, PartialEq)]
enum Font {
    Plain,
    Bold,
    Italic,
    Code,
}

fn plain(text: &Text) -> String {
    text.iter().map(|(_, run)| run.as_str()).collect()
}

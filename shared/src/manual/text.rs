//! Lays a page out for a terminal.

use super::{Block, Item, ListKind, Page, plain};

const WIDTH: usize = 78;
const MARGIN: usize = 5;
/// Leaves room for the last column of a table, which is usually the prose.
const MAX_COLUMN: usize = 30;

pub fn render(page: &Page) -> String {
    let mut terminal = Terminal { output: format!("{}\n", page.title), ..Terminal::default() };
    terminal.blocks(&page.blocks, MARGIN);
    terminal.output.replace('\u{a0}', " ")
}

#[derive(Default)]
struct Terminal {
    output: String,
    /// A tag that waits to share its line with what follows.
    tag: String,
    follows_heading: bool,
}

impl Terminal {
    fn blocks(&mut self, blocks: &[Block], margin: usize) {
        for block in blocks {
            match block {
                Block::Section(title) => self.heading(0, &plain(title)),
                Block::Subsection(title) => self.heading(3, &plain(title)),
                Block::Gap => self.gap(),
                Block::Filled(text) => self.fill(margin, &plain(text)),
                Block::Literal(lines) => lines.iter().for_each(|line| self.line(margin, &plain(line))),
                Block::Indented(blocks) => self.blocks(blocks, margin + 4),
                Block::List(ListKind::Columns, rows) => self.table(rows, margin),
                Block::List(kind, items) => self.list(*kind, items, margin),
            }
        }
    }

    fn list(&mut self, kind: ListKind, items: &[Item], margin: usize) {
        for (item, number) in items.iter().zip(1..) {
            self.end_tag();
            if item.is_spaced {
                self.gap();
            }
            let (tag, width) = match kind {
                ListKind::Tagged { width } => (item.head.iter().map(plain).collect(), width),
                ListKind::Numbered => (format!("{number}."), 3),
                _ => ("-".into(), 1),
            };
            if length(&tag) > width {
                self.fill(margin, &tag);
            } else {
                self.tag = format!("{:margin$}{tag}", "");
            }
            self.blocks(&item.body, margin + width + 1);
        }
        self.end_tag();
    }

    fn table(&mut self, rows: &[Item], margin: usize) {
        if rows.first().is_some_and(|row| row.is_spaced) {
            self.gap();
        }
        let rows: Vec<Vec<_>> = rows.iter().map(|row| row.head.iter().map(plain).collect()).collect();
        let widest =
            |column| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| length(cell)).max();
        let columns = rows.iter().map(Vec::len).max().unwrap_or(1);
        let mut widths: Vec<_> =
            (0..columns - 1).map(|column| widest(column).unwrap_or(0).min(MAX_COLUMN)).collect();
        widths.push(WIDTH.saturating_sub(margin + widths.iter().map(|width| width + 2).sum::<usize>()));
        for row in &rows {
            let cells: Vec<_> =
                row.iter().zip(&widths).map(|(cell, &width)| (wrap(cell, width), width)).collect();
            for index in 0..cells.iter().map(|(lines, _)| lines.len()).max().unwrap_or(0) {
                let part = |(lines, width): &(Vec<String>, usize)| {
                    format!("{:width$}  ", lines.get(index).map_or("", String::as_str))
                };
                self.line(margin, &cells.iter().map(part).collect::<String>());
            }
        }
    }

    fn heading(&mut self, margin: usize, title: &str) {
        self.gap();
        self.line(margin, title);
        self.follows_heading = true;
    }

    fn gap(&mut self) {
        self.end_tag();
        if !self.follows_heading && !self.output.ends_with("\n\n") {
            self.output.push('\n');
        }
    }

    fn fill(&mut self, margin: usize, text: &str) {
        wrap(text, WIDTH.saturating_sub(margin)).iter().for_each(|line| self.line(margin, line));
    }

    fn end_tag(&mut self) {
        if !self.tag.is_empty() {
            self.line(0, "");
        }
    }

    fn line(&mut self, margin: usize, text: &str) {
        self.output += format!("{:margin$}{text}", std::mem::take(&mut self.tag)).trim_end();
        self.output.push('\n');
        self.follows_heading = false;
    }
}

fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_ascii_whitespace() {
        match lines.last_mut() {
            Some(line) if length(line) + 1 + length(word) <= width => line.extend([" ", word]),
            _ => lines.push(word.into()),
        }
    }
    lines
}

fn length(text: &str) -> usize {
    text.chars().count()
}

//! The macros that give a page its structure: sections, lists and displays.

use std::iter::Peekable;
use std::vec;

use super::inline::{self, Inline};
use super::{Block, Font, Item, ListKind, Page, Text, plain, words};

enum Line {
    Text(String),
    /// The name of a macro, then its words.
    Macro(Vec<String>),
}

pub fn parse(source: &str) -> Result<Page, String> {
    let mut lines = Vec::new();
    for (line, number) in source.lines().zip(1..) {
        let line = match line.strip_prefix('.') {
            Some(rest) if rest.is_empty() || rest.starts_with("\\\"") => continue,
            Some(rest) => words::split(&rest.replace('\t', " Ta ")).map(Line::Macro),
            None => words::unescape(line).map(Line::Text),
        };
        lines.push((number, line.map_err(|cause| format!("manual page, line {number}: {cause}"))?));
    }
    let mut parser = Parser {
        lines: lines.into_iter().peekable(),
        number: 0,
        inline: Inline::default(),
        title: String::new(),
        section: String::new(),
    };
    match parser.blocks(&[]) {
        Ok(blocks) => Ok(Page { title: parser.title, blocks }),
        Err(cause) => Err(format!("manual page {}, line {}: {cause}", parser.title, parser.number)),
    }
}

struct Parser {
    lines: Peekable<vec::IntoIter<(usize, Line)>>,
    number: usize,
    inline: Inline,
    title: String,
    section: String,
}

impl Parser {
    /// Reads up to, but not including, one of the macros in `ends`.
    fn blocks(&mut self, ends: &[&str]) -> Result<Vec<Block>, String> {
        let mut blocks = Vec::new();
        while let Some(line) = self.next_before(ends) {
            match line {
                Line::Macro(words) if self.starts_block(&words) => {
                    self.end_paragraph(&mut blocks);
                    self.block(&words[0], &words[1..], &mut blocks)?;
                }
                line => self.running_text(line)?,
            }
        }
        self.end_paragraph(&mut blocks);
        Ok(blocks)
    }

    fn starts_block(&self, words: &[String]) -> bool {
        match words.first().map(String::as_str) {
            Some("Sh" | "Ss" | "Pp" | "Bl" | "Bd" | "Dl" | "D1" | "Rs") => true,
            Some("Nm") => self.section == "SYNOPSIS",
            _ => false,
        }
    }

    fn block(&mut self, name: &str, words: &[String], blocks: &mut Vec<Block>) -> Result<(), String> {
        let has = |option: &str| words.iter().any(|word| word == option);
        let offset = |block| if has("-offset") { Block::Indented(vec![block]) } else { block };
        match name {
            "Sh" => {
                self.section = words.join(" ");
                blocks.push(Block::Section(self.text_of(words)?));
            }
            "Ss" => blocks.push(Block::Subsection(self.text_of(words)?)),
            "Pp" => blocks.push(Block::Gap),
            "Dl" => blocks.push(Block::Indented(vec![Block::Literal(vec![self.text_of(words)?])])),
            "D1" => blocks.push(Block::Indented(vec![Block::Filled(self.text_of(words)?)])),
            "Bl" => blocks.push(offset(self.list(list_kind(words)?, !has("-compact"))?)),
            "Bd" => {
                blocks.extend((!has("-compact")).then_some(Block::Gap));
                blocks.push(offset(self.display(has("-literal") || has("-unfilled"))?));
            }
            "Rs" => blocks.extend([Block::Gap, Block::Filled(self.reference()?)]),
            _ => {
                let head = vec![self.text_of(&[&[name.to_owned()], words].concat())?];
                let width = plain(&head[0]).len().min(16);
                let item = Item { is_spaced: false, head, body: self.blocks(&["Nm", "Sh", "Ss", "Pp"])? };
                blocks.push(Block::List(ListKind::Tagged { width }, vec![item]));
            }
        }
        Ok(())
    }

    fn running_text(&mut self, line: Line) -> Result<(), String> {
        let words = match line {
            Line::Macro(words) => words,
            Line::Text(text) => {
                self.inline.word(Font::Plain, &text);
                return Ok(());
            }
        };
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [] | ["Dd" | "Os" | "Bk" | "Ek", ..] => {}
            ["Dt", title, section] => self.title = format!("{title}({section})"),
            ["Sm", mode @ ("on" | "off")] => self.inline.set_spacing(mode == "on"),
            ["Nd", ref description @ ..] => {
                self.inline.word(Font::Plain, &format!("- {}", description.join(" ")))
            }
            ["Ex", "-std"] => {
                let text = format!(
                    "The {} utility exits 0 on success, and >0 if an error occurs.",
                    self.inline.name
                );
                self.inline.word(Font::Plain, &text);
            }
            ["Nm", name, ..] if self.inline.name.is_empty() => {
                self.inline.name = name.into();
                self.inline.line(&words)?;
            }
            [name, ..] if inline::is_macro(name) => self.inline.line(&words)?,
            [name, ..] => return Err(format!("unsupported or misplaced macro {name}")),
        }
        Ok(())
    }

    fn list(&mut self, kind: ListKind, is_spaced: bool) -> Result<Block, String> {
        let mut items = Vec::new();
        while let Some(line) = self.next_before(&["El"]) {
            let words = match &line {
                Line::Macro(words) if line.is_one_of(&["It"]) => &words[1..],
                _ => return Err("a list starts with It".into()),
            };
            items.push(match kind {
                // A table has space before it, but none between its rows.
                ListKind::Columns => Item {
                    is_spaced: is_spaced && items.is_empty(),
                    head: self.cells(words)?,
                    body: Vec::new(),
                },
                _ => Item { is_spaced, head: vec![self.tag(words)?], body: self.blocks(&["It", "El"])? },
            });
        }
        self.lines.next().ok_or("Bl without El")?;
        Ok(Block::List(kind, items))
    }

    fn tag(&mut self, words: &[String]) -> Result<Text, String> {
        match words {
            [words @ .., last] if last == "Xo" => {
                self.inline.line(words)?;
                while let Some(line) = self.next_before(&["Xc"]) {
                    self.running_text(line)?;
                }
                self.lines.next().ok_or("Xo without Xc")?;
                Ok(self.inline.take())
            }
            _ => self.text_of(words),
        }
    }

    fn cells(&mut self, words: &[String]) -> Result<Vec<Text>, String> {
        let mut cells = Vec::new();
        self.continue_row(words, &mut cells)?;
        while let Some(line) = self.next_before(&["It", "El"]) {
            match line {
                Line::Macro(words) if words.iter().any(|word| word == "Ta") => {
                    self.continue_row(&words, &mut cells)?
                }
                line => self.running_text(line)?,
            }
        }
        cells.push(self.inline.take());
        Ok(cells)
    }

    fn continue_row(&mut self, words: &[String], cells: &mut Vec<Text>) -> Result<(), String> {
        for (index, cell) in words.split(|word| word == "Ta").enumerate() {
            cells.extend((index > 0).then(|| self.inline.take()));
            self.inline.line(cell)?;
        }
        Ok(())
    }

    fn display(&mut self, keeps_lines: bool) -> Result<Block, String> {
        let mut lines = Vec::new();
        while let Some(line) = self.next_before(&["Ed"]) {
            self.running_text(line)?;
            lines.extend(keeps_lines.then(|| self.inline.take()));
        }
        self.lines.next().ok_or("Bd without Ed")?;
        Ok(if keeps_lines { Block::Literal(lines) } else { Block::Filled(self.inline.take()) })
    }

    fn reference(&mut self) -> Result<Text, String> {
        let mut fields = Vec::new();
        while let Some(line) = self.next_before(&["Re"]) {
            match &line {
                Line::Macro(words) if line.is_one_of(&["%A", "%B", "%D", "%R", "%T", "%U"]) => {
                    fields.push(words[1..].join(" "));
                }
                _ => return Err("unsupported field of a reference".into()),
            }
        }
        self.lines.next().ok_or("Rs without Re")?;
        self.inline.word(Font::Plain, &(fields.join(", ") + "."));
        Ok(self.inline.take())
    }

    fn text_of(&mut self, words: &[String]) -> Result<Text, String> {
        self.inline.line(words)?;
        Ok(self.inline.take())
    }

    fn end_paragraph(&mut self, blocks: &mut Vec<Block>) {
        blocks.extend(Some(self.inline.take()).filter(|text| !text.is_empty()).map(Block::Filled));
    }

    fn next_before(&mut self, ends: &[&str]) -> Option<Line> {
        let (number, line) = self.lines.next_if(|(_, line)| !line.is_one_of(ends))?;
        self.number = number;
        Some(line)
    }
}

impl Line {
    fn is_one_of(&self, names: &[&str]) -> bool {
        matches!(self, Self::Macro(words) if words.first().is_some_and(|name| names.contains(&name.as_str())))
    }
}

fn list_kind(words: &[String]) -> Result<ListKind, String> {
    let width = match words.iter().skip_while(|word| *word != "-width").nth(1).map(String::as_str) {
        None | Some("Ds" | "indent") => 6,
        Some(sample) => {
            sample.strip_suffix('n').and_then(|ens| ens.parse().ok()).unwrap_or(sample.chars().count())
        }
    };
    match words.first().map(String::as_str) {
        Some("-tag") => Ok(ListKind::Tagged { width: width + 1 }),
        Some("-bullet" | "-dash" | "-item") => Ok(ListKind::Bulleted),
        Some("-enum") => Ok(ListKind::Numbered),
        Some("-column") => Ok(ListKind::Columns),
        _ => Err("unsupported kind of list".into()),
    }
}

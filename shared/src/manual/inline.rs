//! The macros that work within a line: fonts, enclosures and the spacing between words.

use super::words::ZERO_WIDTH;
use super::{Font, Text};

/// Gathers the words of a paragraph, a tag or a cell.
#[derive(Default)]
pub struct Inline {
    /// What a bare `Nm` stands for.
    pub name: String,
    text: Text,
    joins_next: bool,
    is_spacing_off: bool,
}

enum Macro {
    /// Sets its words in a font, or else prints the default word.
    Font(Font, &'static str),
    /// Encloses the rest of the line.
    Enclose(&'static str, &'static str),
    Open(&'static str),
    Close(&'static str),
    System(&'static str),
    Apostrophe,
    CrossReference,
    Function,
    NoSpace,
    Prefix,
    Unsupported,
}

impl Inline {
    pub fn take(&mut self) -> Text {
        self.joins_next = false;
        std::mem::take(&mut self.text)
    }

    pub fn set_spacing(&mut self, is_on: bool) {
        self.is_spacing_off = !is_on;
        self.joins_next &= !is_on;
    }

    pub fn word(&mut self, font: Font, word: &str) {
        if !self.joins_next && !self.text.is_empty() {
            self.text.push((Font::Plain, " ".into()));
        }
        self.text.push((font, word.replace(ZERO_WIDTH, "")));
        self.joins_next = self.is_spacing_off;
    }

    /// Interprets words among which there may be macros.
    pub fn line(&mut self, mut words: &[String]) -> Result<(), String> {
        while let Some((name, rest)) = words.split_first() {
            words = match lookup(name) {
                Some(found) => self.call(name, found, rest)?,
                None => {
                    self.word_or_delimiter(Font::Plain, name);
                    rest
                }
            };
        }
        Ok(())
    }

    /// Runs one macro and returns the words that it leaves.
    fn call<'a>(&mut self, name: &str, found: Macro, words: &'a [String]) -> Result<&'a [String], String> {
        match (found, words) {
            (Macro::Font(font, default), _) => return Ok(self.styled(name, font, default, words)),
            (Macro::Enclose(open, close), _) => {
                let end = words.iter().rposition(|word| !is_closing(word)).map_or(0, |last| last + 1);
                self.open(open);
                self.line(&words[..end])?;
                self.close(close);
                return Ok(&words[end..]);
            }
            (Macro::CrossReference, [page, section, rest @ ..]) => {
                self.word(Font::Plain, &format!("{page}({section})"));
                return Ok(rest);
            }
            (Macro::Function, [function, rest @ ..]) => {
                self.word(Font::Bold, &format!("{function}()"));
                return Ok(rest);
            }
            (Macro::Prefix, [prefix, rest @ ..]) => {
                self.open(prefix);
                return Ok(rest);
            }
            (Macro::Open(mark), _) => self.open(mark),
            (Macro::Close(mark), _) => self.close(mark),
            (Macro::System(system), _) => self.word(Font::Plain, system),
            (Macro::NoSpace, _) => self.joins_next = true,
            (Macro::Apostrophe, _) => {
                self.close("'");
                self.joins_next = true;
            }
            _ => return Err(format!("unsupported use of the macro {name}")),
        }
        Ok(words)
    }

    fn styled<'a>(&mut self, name: &str, font: Font, default: &str, words: &'a [String]) -> &'a [String] {
        let (own, rest) = words.split_at(words.iter().take_while(|word| lookup(word).is_none()).count());
        if own.first().is_none_or(|first| is_closing(first) || first == "|") {
            let default = if name == "Nm" { self.name.clone() } else { default.into() };
            self.word(font, &default);
            self.joins_next |= name == "Fl" && own.is_empty() && !rest.is_empty();
        }
        for word in own {
            match name {
                "Fl" if !is_delimiter(word) => self.word(font, &format!("-{word}")),
                _ => self.word_or_delimiter(font, word),
            }
        }
        rest
    }

    fn word_or_delimiter(&mut self, font: Font, word: &str) {
        match word {
            "(" | "[" => self.open(word),
            "|" => self.word(Font::Plain, word),
            _ if is_closing(word) => self.close(word),
            _ => self.word(font, word),
        }
    }

    fn open(&mut self, mark: &str) {
        self.word(Font::Plain, mark);
        self.joins_next = true;
    }

    fn close(&mut self, mark: &str) {
        self.joins_next = true;
        self.word(Font::Plain, mark);
    }
}

pub fn is_macro(word: &str) -> bool {
    lookup(word).is_some()
}

fn is_closing(word: &str) -> bool {
    matches!(word, "." | "," | ":" | ";" | ")" | "]" | "?" | "!")
}

fn is_delimiter(word: &str) -> bool {
    is_closing(word) || matches!(word, "(" | "[" | "|")
}

fn lookup(word: &str) -> Option<Macro> {
    Some(match word {
        "Cm" | "Ic" | "Nm" | "Sy" => Macro::Font(Font::Bold, ""),
        "Fl" => Macro::Font(Font::Bold, "-"),
        "Em" | "Sx" | "Va" => Macro::Font(Font::Italic, ""),
        "Ar" => Macro::Font(Font::Italic, "file ..."),
        "Dv" | "Er" | "Ev" | "Li" | "Lk" => Macro::Font(Font::Code, ""),
        "Pa" => Macro::Font(Font::Code, "~"),
        "No" => Macro::Font(Font::Plain, ""),
        "Aq" => Macro::Enclose("<", ">"),
        "Bq" | "Op" => Macro::Enclose("[", "]"),
        "Brq" => Macro::Enclose("{", "}"),
        "Dq" | "Qq" => Macro::Enclose("\"", "\""),
        "Pq" => Macro::Enclose("(", ")"),
        "Ql" | "Sq" => Macro::Enclose("'", "'"),
        "Do" => Macro::Open("\""),
        "Dc" => Macro::Close("\""),
        "Bo" | "Oo" => Macro::Open("["),
        "Bc" | "Oc" => Macro::Close("]"),
        "Po" => Macro::Open("("),
        "Pc" => Macro::Close(")"),
        "So" => Macro::Open("'"),
        "Sc" => Macro::Close("'"),
        "Fx" => Macro::System("FreeBSD"),
        "Nx" => Macro::System("NetBSD"),
        "Ox" => Macro::System("OpenBSD"),
        "Ux" => Macro::System("UNIX"),
        "Ap" => Macro::Apostrophe,
        "Fn" => Macro::Function,
        "Ns" => Macro::NoSpace,
        "Pf" => Macro::Prefix,
        "Xr" => Macro::CrossReference,
        // The other macros that mdoc would call from the middle of a line.
        "Ac" | "Ad" | "An" | "Ao" | "At" | "Brc" | "Bro" | "Bsx" | "Bx" | "Cd" | "Dx" | "Ec" | "En"
        | "Eo" | "Es" | "Fa" | "Fc" | "Fr" | "Ft" | "In" | "Ms" | "Mt" | "Ot" | "Qc" | "Qo" | "St" | "Ta"
        | "Tn" | "Vt" | "Xc" | "Xo" => Macro::Unsupported,
        _ => return None,
    })
}

//! Goes through the tags of a page. It builds no tree, and knows just enough of one to tell tags from text.

use std::ops::Range;

use html5gum::emitters::callback::{CallbackEmitter, CallbackEvent};
use html5gum::{Span, State, Tokenizer};

/// A start tag.
#[derive(Default)]
pub(crate) struct Tag {
    /// In lower case, as those of the attributes are.
    pub name: String,
    pub span: Range<usize>,
    pub is_in_template: bool,
    /// The names and values of all attributes.
    text: String,
    attributes: Vec<Attribute>,
}

struct Attribute {
    name: Range<usize>,
    value: Range<usize>,
    /// Where the value starts in the page.
    start: usize,
}

pub(crate) enum Event<'a> {
    Tag(&'a Tag),
    /// The content of a `script` or a `style`, which starts where that tag ends.
    Code(&'a Tag, &'a str),
    /// An end tag's name, and where it starts.
    End(&'a [u8], usize),
}

#[derive(Default)]
struct Scanner {
    tag: Tag,
    is_in_start_tag: bool,
    awaits_code: bool,
    /// How many elements are open in which `/>` closes a tag.
    foreign: usize,
    templates: usize,
}

/// `is_xml` is for XHTML.
pub(crate) fn scan(page: &str, is_xml: bool, visit: &mut dyn FnMut(Event)) {
    let mut scanner = Scanner { foreign: is_xml.into(), ..Scanner::default() };
    let emitter =
        CallbackEmitter::new(|event: CallbackEvent<'_>, span: Span<usize>| scanner.take(event, span, visit));
    let mut tokenizer = Tokenizer::new_with_emitter(page, emitter);
    while let Some(Ok(state)) = tokenizer.next() {
        tokenizer.set_state(state);
    }
}

impl Tag {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.find(name).map(|(value, _)| value)
    }

    /// With its place in the page. Of two with one name, the first counts.
    pub fn find(&self, name: &str) -> Option<(&str, usize)> {
        let found = self.attributes.iter().find(|it| self.text[it.name.clone()] == *name)?;
        Some((&self.text[found.value.clone()], found.start))
    }

    pub fn attribute_names(&self) -> impl Iterator<Item = &str> {
        self.attributes.iter().map(|it| &self.text[it.name.clone()])
    }

    /// Whether an attribute such as `rel` has `word`.
    pub fn lists(&self, name: &str, word: &str) -> bool {
        self.get(name)
            .is_some_and(|list| list.split_ascii_whitespace().any(|it| it.eq_ignore_ascii_case(word)))
    }

    fn store(&mut self, bytes: &[u8]) -> Range<usize> {
        let start = self.text.len();
        self.text.push_str(&String::from_utf8_lossy(bytes));
        start..self.text.len()
    }
}

impl Scanner {
    /// Gives the state for the text that follows, if that is not markup.
    fn take(
        &mut self,
        event: CallbackEvent,
        span: Span<usize>,
        visit: &mut dyn FnMut(Event),
    ) -> Option<State> {
        let tag = &mut self.tag;
        match event {
            CallbackEvent::OpenStartTag { name } => {
                tag.name.replace_range(.., &String::from_utf8_lossy(name));
                tag.text.clear();
                tag.attributes.clear();
                (tag.span.start, self.is_in_start_tag, self.awaits_code) = (span.start, true, false);
            }
            CallbackEvent::AttributeName { name } if self.is_in_start_tag => {
                let name = tag.store(name);
                tag.attributes.push(Attribute { name, value: 0..0, start: span.end });
            }
            CallbackEvent::AttributeValue { value } if self.is_in_start_tag => {
                let (value, attribute) = (tag.store(value), tag.attributes.last_mut()?);
                (attribute.value, attribute.start) = (value, span.start);
            }
            CallbackEvent::CloseStartTag { self_closing } => {
                (tag.span.end, tag.is_in_template, self.is_in_start_tag) =
                    (span.end, self.templates > 0, false);
                visit(Event::Tag(tag));
                return self.enter(self_closing);
            }
            CallbackEvent::String { value } if std::mem::take(&mut self.awaits_code) => {
                visit(Event::Code(tag, &String::from_utf8_lossy(value)));
            }
            CallbackEvent::EndTag { name } => {
                visit(Event::End(name, span.start));
                self.awaits_code = false;
                self.foreign = self.foreign.saturating_sub(matches!(name, b"svg" | b"math").into());
                self.templates = self.templates.saturating_sub((name == b"template").into());
            }
            _ => {}
        }
        None
    }

    /// The content of `noscript` is read as tags, as a browser without scripts does.
    fn enter(&mut self, is_self_closing: bool) -> Option<State> {
        let name = &*self.tag.name;
        if is_self_closing && (self.foreign > 0 || matches!(name, "svg" | "math")) {
            return None;
        }
        self.awaits_code = matches!(name, "script" | "style");
        self.foreign += usize::from(matches!(name, "svg" | "math"));
        self.templates += usize::from(name == "template");
        match name {
            "script" => Some(State::ScriptData),
            "style" | "iframe" | "xmp" | "noembed" | "noframes" => Some(State::RawText),
            "title" | "textarea" => Some(State::RcData),
            "plaintext" => Some(State::PlainText),
            _ => None,
        }
    }
}

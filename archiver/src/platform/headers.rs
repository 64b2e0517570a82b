//! The shape of `_headers` on both platforms: a pattern starts a block, and indentation means nothing.

use shared::headers::Edit;

use super::report::{Line, Omission, Parsed, Place, Report, check_text, ignored, skipped};
use crate::rules::headers::check_edit;
use crate::rules::pattern::Pattern;

pub(super) struct Block {
    pub place: Place,
    /// The spellings of the pattern.
    pub patterns: Vec<Pattern>,
    pub fields: Vec<Field>,
}

/// A name, with a value to send or with none to remove it.
pub(super) type Field = (String, Option<String>);

pub(super) fn parse(
    lines: &[Line],
    report: &Report,
    parse_pattern: fn(&str) -> Parsed<Vec<Pattern>>,
    parse_field: fn(&str) -> Parsed<Field>,
) -> Vec<Block> {
    let mut blocks = Vec::new();
    for block in lines.chunk_by(|_, next| !is_pattern(&next.text)) {
        let Some((Line { place, text }, below)) = block.split_first().filter(|(it, _)| is_pattern(&it.text))
        else {
            block
                .iter()
                .for_each(|line| report.ignore(&line.place, "no pattern, such as /*, comes before it"));
            continue;
        };
        if below.is_empty() {
            report.ignore(place, "no header follows this pattern; patterns cannot share a block");
            continue;
        }
        let patterns = check_text(text).and_then(|()| parse_pattern(text)).map_err(|mut omission| {
            let (Omission::Ignored(cause) | Omission::Skipped(cause)) = &mut omission;
            cause.push_str(" (this holds for the whole block)");
            omission
        });
        let Some(patterns) = report.accept(place, patterns) else { continue };
        let fields = below.iter().filter_map(|line| report.accept(&line.place, parse_field(&line.text)));
        blocks.push(Block { place: place.clone(), patterns, fields: fields.collect() });
    }
    blocks
}

/// Splits `Name: value`.
pub(super) fn split(line: &str) -> Parsed<(&str, &str)> {
    line.split_once(':')
        .map_or_else(|| ignored("expected 'Name: value', or a pattern that starts with /"), Ok)
}

/// A header to send, if a site may set it.
pub(super) fn field(name: &str, value: &str) -> Parsed<Field> {
    let (name, value) = (name.trim(), value.trim().replace('\t', " "));
    if name.is_empty() || value.is_empty() {
        return ignored("a header needs a name and a value");
    }
    // Neither platform takes it to mean that the file is encoded already, as our own rules do.
    if name.eq_ignore_ascii_case("Content-Encoding") {
        return skipped("the server chooses the Content-Encoding; pack with --include-precompressed");
    }
    check_text(name).and(check_text(&value))?;
    check_edit(Edit::Set(name, &value)).or_else(skipped)?;
    Ok((name.into(), Some(value)))
}

fn is_pattern(line: &str) -> bool {
    line.starts_with('/')
        || line.split_once("://").is_some_and(|(scheme, _)| !scheme.contains([':', ' ', '\t']))
}

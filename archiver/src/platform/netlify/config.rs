//! Reads the `redirects` and `headers` of `netlify.toml`. The rest of that file is about building.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use shared::cli::{Context, Error, Result};
use shared::log::warn;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::syntax::{self, Written};
use crate::platform::headers::{Block, Field};
use crate::platform::report::{Parsed, Place, Report, check_text, ignored, skipped};
use crate::platform::rule::Rule;
use crate::rules::text;

const NAME: &str = "netlify.toml";

/// The keys of a redirect, each with its older names.
const FROM: &[&str] = &["from", "origin"];
const TO: &[&str] = &["to", "destination"];
const CONDITIONS: &[&str] = &["conditions", "query", "params", "parameters"];
/// These are read by name, or matter to a proxy alone.
const OTHERS: &[&str] = &["status", "force", "headers", "signed", "signing", "sign"];

type Value<'a> = Spanned<DeValue<'a>>;

/// The file in the site's folder, or else in its parent.
pub(crate) fn find(sources: &Path) -> Option<PathBuf> {
    let parent = sources.file_name().and(sources.parent()).map_or_else(|| sources.join(".."), Path::to_owned);
    [sources.join(NAME), parent.join(NAME)].into_iter().find(|path| path.is_file())
}

/// Warns if the site has rules in a file that only `--platform` reads.
pub(crate) fn warn_if_unread(sources: &Path) {
    let has_rules = |text: String| {
        let (document, _) = DeTable::parse_recoverable(&text);
        ["redirects", "headers"].iter().any(|&key| document.get_ref().contains_key(key))
    };
    if let Some(path) = find(sources).filter(|path| load(path).is_ok_and(has_rules)) {
        warn!("{}: its rules apply only with --platform netlify", path.display());
    }
}

pub(super) fn read(path: &Path, report: &mut Report) -> Result<(Vec<Rule>, Vec<Block>)> {
    let text = load(path)?;
    let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
    let mut reader = Reader { file: path.into(), line_ends, report };
    let document = DeTable::parse(&text).map_err(|error| {
        let place = reader.place(error.span().unwrap_or_default());
        Error::failure(format_args!("{place}: not valid TOML: {}", error.message()))
    })?;
    let document = document.get_ref();
    reader.refuse_protections("", document);
    reader.warn_of_the_unread(document);
    Ok((reader.each(document, "redirects", Reader::rule), reader.each(document, "headers", Reader::block)))
}

/// Gives UTF-8 with plain line ends, however the file was saved.
fn load(path: &Path) -> Result<String> {
    let text = text::load_path(path).context(path.display())?;
    Ok(text::lines(&text).flat_map(|line| [line, "\n"]).collect())
}

struct Reader<'r, 'p> {
    file: Rc<Path>,
    line_ends: Vec<usize>,
    report: &'r mut Report<'p>,
}

impl Reader<'_, '_> {
    fn place(&self, span: Range<usize>) -> Place {
        Place { file: self.file.clone(), line: 1 + self.line_ends.partition_point(|&end| end < span.start) }
    }

    /// Looks everywhere, so that a misplaced table cannot publish what it was meant to guard.
    fn refuse_protections(&mut self, parent: &str, table: &DeTable) {
        for (key, value) in table {
            let (name, place) = (key.get_ref().trim(), self.place(key.span()));
            if name.eq_ignore_ascii_case("Basic-Auth") {
                self.report.refuse(&place, "Basic-Auth");
            } else if name.eq_ignore_ascii_case("Role") && matches!(parent, "conditions" | "redirects") {
                self.report.refuse(&place, "Role");
            }
            let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items);
            for table in items.iter().filter_map(|item| item.get_ref().as_table()) {
                self.refuse_protections(name, table);
            }
        }
    }

    fn warn_of_the_unread(&self, document: &DeTable) {
        let contexts = document.get("context").and_then(|it| it.get_ref().as_table()).into_iter().flatten();
        for rules in
            contexts.flat_map(|(_, it)| ["redirects", "headers"].map(|key| it.get_ref().get(key))).flatten()
        {
            warn!("{}: skipped: the rules of a deploy context are not read", self.place(rules.span()));
        }
        if let Some(functions) = document.get("edge_functions") {
            warn!("{}: skipped: edge functions do not run here", self.place(functions.span()));
        }
    }

    /// Parses each table of the array `key`.
    fn each<T>(
        &self,
        document: &DeTable,
        key: &str,
        parse: fn(&Self, &Place, &DeTable) -> Parsed<T>,
    ) -> Vec<T> {
        let Some(value) = document.get(key) else { return Vec::new() };
        let Some(items) = value.get_ref().as_array() else {
            self.report.ignore(self.place(value.span()), format_args!("write [[{key}]], with two brackets"));
            return Vec::new();
        };
        let parse_item = |item: &Value| {
            let (place, table) = (self.place(item.span()), item.get_ref().as_table());
            let parsed =
                table.map_or_else(|| ignored("expected a table"), |table| parse(self, &place, table));
            self.report.accept(&place, parsed)
        };
        items.iter().filter_map(parse_item).collect()
    }

    fn rule(&self, place: &Place, table: &DeTable) -> Parsed<Rule> {
        self.warn_of_unknown_keys(table, &[FROM, TO, CONDITIONS, OTHERS].concat());
        let Some(from) = string(table, FROM)? else { return ignored("the rule has no 'from'") };
        let status = table.get("status").map(|status| {
            let digits = status.get_ref().as_integer().map(|it| it.as_str()).or(status.get_ref().as_str());
            digits.and_then(syntax::leading_number).map_or_else(|| ignored("'status' is not a status"), Ok)
        });
        let Some(is_forced) = table.get("force").map_or(Some(false), |it| match it.get_ref().as_str() {
            Some(text) => text.parse().ok(),
            None => it.get_ref().as_bool(),
        }) else {
            return skipped("'force' is true or false");
        };
        let condition = CONDITIONS.iter().find_map(|&key| match table.get(key)?.get_ref().as_table() {
            Some(conditions) => conditions.keys().next().map(|name| &name.get_ref()[..]),
            None => Some(key),
        });
        Written { from, to: string(table, TO)?, status: status.transpose()?, is_forced, condition }
            .check(place)
    }

    fn block(&self, place: &Place, table: &DeTable) -> Parsed<Block> {
        self.warn_of_unknown_keys(table, &["for", "values"]);
        let values = table.get("values").and_then(|it| it.get_ref().as_table());
        let (Some(pattern), Some(values)) = (string(table, &["for"])?, values) else {
            return ignored("a block of headers needs 'for' and a table 'values'");
        };
        let patterns = check_text(pattern).and_then(|()| syntax::parse_header_pattern(pattern.trim()))?;
        let fields = values.iter().filter_map(|(name, value)| {
            self.report.accept(&self.place(name.span()), field(name.get_ref(), value.get_ref()))
        });
        Ok(Block { place: place.clone(), patterns, fields: fields.collect() })
    }

    fn warn_of_unknown_keys(&self, table: &DeTable, known: &[&str]) {
        for key in table.keys().filter(|key| !known.contains(&&key.get_ref()[..])) {
            warn!("{}: '{}' has no effect here", self.place(key.span()), key.get_ref());
        }
    }
}

/// The text under the first of `keys` that `table` has.
fn string<'t>(table: &'t DeTable, keys: &[&str]) -> Parsed<Option<&'t str>> {
    match keys.iter().find_map(|&key| Some((key, table.get(key)?.get_ref().as_str()))) {
        Some((key, None)) => ignored(format!("'{key}' must be a string")),
        found => Ok(found.and_then(|(_, text)| text)),
    }
}

fn field(name: &str, value: &DeValue) -> Parsed<Field> {
    let texts: Option<Vec<_>> = match value.as_array() {
        Some(items) => items.iter().map(|item| item.get_ref().as_str()).collect(),
        None => value.as_str().map(|text| vec![text]),
    };
    texts.map_or_else(
        || skipped(format!("the value of {name} must be a string")),
        |it| syntax::field(name, &it.join(", ")),
    )
}

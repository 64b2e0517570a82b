//! Reads the `redirects` and `headers` of `netlify.toml`. The rest of that file is about building.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use shared::cli::{Context, Error, Result};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::syntax::{self, Written};
use crate::diagnostics::Diagnostics;
use crate::rules::reader::Reader;
use crate::rules::rule::{Block, Field, Location, Parsed, Rule, ignored, unusable};
use crate::rules::text;

const NAME: &str = "netlify.toml";

/// The keys of a redirect, each with its older names.
const FROM: &[&str] = &["from", "origin"];
const TO: &[&str] = &["to", "destination"];
const CONDITIONS: &[&str] = &["conditions", "query", "params", "parameters"];
/// These are read by name, or matter to a proxy alone.
const OTHERS: &[&str] = &["status", "force", "headers", "signed", "signing", "sign"];

type Value<'a> = Spanned<DeValue<'a>>;

pub(crate) struct Config {
    /// For messages.
    pub name: PathBuf,
    pub text: String,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        Ok(Self { name: path.into(), text: load(path)? })
    }
}

/// The nearest file that publishes the site's folder, or else the one in that folder or in its parent.
pub(crate) fn find(sources: &Path) -> Option<PathBuf> {
    let parent = sources.file_name().and(sources.parent()).map_or_else(|| sources.join(".."), Path::to_owned);
    let (near, real) = ([sources.join(NAME), parent.join(NAME)], sources.canonicalize().ok()?);
    let above = real.ancestors().skip(1).map(|folder| folder.join(NAME));
    let mut all = near.iter().cloned().chain(above).filter(|path| path.is_file());
    all.find(|path| publishes(path, &real)).or_else(|| near.into_iter().find(|path| path.is_file()))
}

fn publishes(config: &Path, sources: &Path) -> bool {
    let text = load(config).unwrap_or_default();
    let (document, _) = DeTable::parse_recoverable(&text);
    let setting = |key| document.get_ref().get("build")?.get_ref().get(key)?.get_ref().as_str();
    let [base, publish] = ["base", "publish"].map(|key| setting(key).map(|it| it.trim_start_matches('/')));
    // Older sites name the folder from the top, though they have a base.
    let folders = [base.unwrap_or_default(), ""].map(|base| Some(config.with_file_name(base).join(publish?)));
    folders.iter().flatten().any(|folder| folder.canonicalize().is_ok_and(|it| it == sources))
}

/// Warns if the site has rules in a file that only `--platform` reads.
pub(crate) fn warn_if_unread(sources: &Path, diagnostics: &Diagnostics) {
    let has_rules = |text: String| {
        let (document, _) = DeTable::parse_recoverable(&text);
        ["redirects", "headers"].iter().any(|&key| document.get_ref().contains_key(key))
    };
    if let Some(path) = find(sources).filter(|path| load(path).is_ok_and(has_rules)) {
        diagnostics.warn(format_args!("{}: its rules apply only with --platform netlify", path.display()));
    }
}

pub(super) fn read(Config { name, text }: &Config, reader: &Reader) -> Result<(Vec<Rule>, Vec<Block>)> {
    let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
    let parser = Parser { file: name.as_path().into(), line_ends, reader };
    let document = DeTable::parse(text).map_err(|error| {
        let location = parser.location(error.span().unwrap_or_default());
        Error::failure(format_args!("{location}: not valid TOML: {}", error.message()))
    })?;
    let document = document.get_ref();
    parser.refuse_protections("", document);
    parser.warn_of_the_unread(document);
    Ok((parser.each(document, "redirects", Parser::rule), parser.each(document, "headers", Parser::block)))
}

/// Gives UTF-8 with plain line ends, however the file was saved.
fn load(path: &Path) -> Result<String> {
    let text = text::load_path(path).context(path.display())?;
    Ok(text::lines(&text).flat_map(|line| [line, "\n"]).collect())
}

struct Parser<'a> {
    file: Arc<Path>,
    line_ends: Vec<usize>,
    reader: &'a Reader<'a>,
}

impl Parser<'_> {
    fn location(&self, span: Range<usize>) -> Location {
        Location {
            file: self.file.clone(),
            line: 1 + self.line_ends.partition_point(|&end| end < span.start),
        }
    }

    /// Looks everywhere, so that a misplaced table cannot publish what it was meant to guard.
    fn refuse_protections(&self, parent: &str, table: &DeTable) {
        for (key, value) in table {
            let (name, location) = (key.get_ref().trim(), self.location(key.span()));
            if name.eq_ignore_ascii_case("Basic-Auth") {
                self.reader.refuse_protection(&location, "Basic-Auth");
            } else if name.eq_ignore_ascii_case("Role") && matches!(parent, "conditions" | "redirects") {
                self.reader.refuse_protection(&location, "Role");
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
            self.reader
                .warn(self.location(rules.span()), "skipped: the rules of a deploy context are not read");
        }
        if let Some(functions) = document.get("edge_functions") {
            self.reader.warn(self.location(functions.span()), "skipped: edge functions do not run here");
        }
    }

    /// Parses each table of the array `key`.
    fn each<T>(
        &self,
        document: &DeTable,
        key: &str,
        parse: fn(&Self, &Location, &DeTable) -> Parsed<T>,
    ) -> Vec<T> {
        let Some(value) = document.get(key) else { return Vec::new() };
        let Some(items) = value.get_ref().as_array() else {
            self.reader
                .ignore(self.location(value.span()), format_args!("write [[{key}]], with two brackets"));
            return Vec::new();
        };
        let parse_item = |item: &Value| {
            let (location, table) = (self.location(item.span()), item.get_ref().as_table());
            let parsed =
                table.map_or_else(|| ignored("expected a table"), |table| parse(self, &location, table));
            self.reader.accept(&location, parsed)
        };
        items.iter().filter_map(parse_item).collect()
    }

    fn rule(&self, location: &Location, table: &DeTable) -> Parsed<Rule> {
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
            return unusable("'force' is true or false");
        };
        let condition = CONDITIONS.iter().find_map(|&key| match table.get(key)?.get_ref().as_table() {
            Some(conditions) => conditions.keys().next().map(|name| &name.get_ref()[..]),
            None => Some(key),
        });
        Written { from, to: string(table, TO)?, status: status.transpose()?, is_forced, condition }
            .check(location)
    }

    fn block(&self, location: &Location, table: &DeTable) -> Parsed<Block> {
        self.warn_of_unknown_keys(table, &["for", "values"]);
        let values = table.get("values").and_then(|it| it.get_ref().as_table());
        let (Some(pattern), Some(values)) = (string(table, &["for"])?, values) else {
            return ignored("a block of headers needs 'for' and a table 'values'");
        };
        let patterns = syntax::parse_header_pattern(pattern)?;
        let fields = values.iter().filter_map(|(name, value)| {
            let location = self.location(name.span());
            Some((location.line, self.reader.accept(&location, field(name.get_ref(), value.get_ref()))?))
        });
        Ok(Block { location: location.clone(), patterns, fields: fields.collect() })
    }

    fn warn_of_unknown_keys(&self, table: &DeTable, known: &[&str]) {
        for key in table.keys().filter(|key| !known.contains(&&key.get_ref()[..])) {
            self.reader
                .warn(self.location(key.span()), format_args!("'{}' has no effect here", key.get_ref()));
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
        || unusable(format!("the value of {name} must be a string")),
        |it| syntax::field(name, &it.join(", ")),
    )
}

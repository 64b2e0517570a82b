//! Counts what an archive holds.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use foldhash::HashSet;
use indicatif::{HumanBytes, HumanCount};
use serde_json::{Map, Value, json};
use shared::archive::{Archive, Encoding, Error, History, Tier, dcz};

use super::item::{Kind, items};
use crate::report::count::Amount;

pub(super) struct Overview<'a> {
    archive: &'a Archive,
    paths: BTreeMap<Kind, u64>,
    /// Each body counts once, however many paths it has.
    bodies: BTreeMap<Encoding, Amount>,
    deltas: Amount,
    header_rules: usize,
    history: History,
}

impl<'a> Overview<'a> {
    pub fn of(archive: &'a Archive) -> Result<Self, Error> {
        let (mut paths, mut bodies, mut seen) = (BTreeMap::new(), BTreeMap::new(), HashSet::default());
        let mut deltas = Amount::default();
        for item in items(archive) {
            let item = item?;
            *paths.entry(item.kind).or_default() += 1;
            for body in item.bodies.iter().filter(|body| seen.insert(body.bytes.as_ptr())) {
                bodies.entry(body.encoding).or_insert_with(Amount::default).add(body.bytes.len() as u64);
            }
            for delta in item.deltas.iter().filter(|delta| seen.insert(delta.bytes.as_ptr())) {
                deltas.add(delta.bytes.len() as u64);
            }
        }
        let header_rules = archive.rules(Tier::Headers).values().count();
        Ok(Self { archive, paths, bodies, deltas, header_rules, history: archive.history()? })
    }

    /// Each encoding that occurs, by its name.
    fn encodings(&self) -> impl Iterator<Item = (&str, Amount)> {
        let bodies = self.bodies.iter().map(|(encoding, &amount)| (encoding.token(), amount));
        bodies.chain([(dcz::TOKEN, self.deltas)]).filter(|(_, amount)| amount.files > 0)
    }

    fn dictionary(&self) -> Option<String> {
        self.history.dictionary.as_ref().map(|(path, _)| path.escape_ascii().to_string())
    }

    pub fn to_json(&self) -> Value {
        let paths = self.paths.iter().map(|(kind, &count)| (kind.name().into(), count.into()));
        let bodies = self.encodings().map(|(encoding, amount)| {
            (encoding.into(), json!({ "count": amount.files, "size": amount.bytes }))
        });
        let mut overview = json!({
            "schema": self.archive.schema_name(),
            "size": self.archive.size(),
            "digest": self.archive.digest(),
            "paths": paths.collect::<Map<_, _>>(),
            "bodies": bodies.collect::<Map<_, _>>(),
            "header_rules": self.header_rules,
        });
        if self.history.is_needed() {
            overview["kept"] = self.history.kept.len().into();
            overview["mutable"] = self.history.mutable.len().into();
            overview["dictionary"] = self.dictionary().into();
        }
        overview
    }
}

impl Display for Overview<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut row = |label: &str, value: &dyn Display| writeln!(formatter, "{label:<17}{value}");
        row("schema", &self.archive.schema_name())?;
        row("size", &HumanBytes(self.archive.size()))?;
        row("digest", &self.archive.digest().unwrap_or("none").escape_debug())?;
        for (kind, &count) in &self.paths {
            let label = match kind {
                Kind::Host => "host rules",
                Kind::Forced => "forced rules",
                Kind::File => "file paths",
                Kind::Rule => "exact rules",
                Kind::Listing => "listings",
                Kind::Pattern => "patterns",
            };
            row(label, &HumanCount(count))?;
        }
        let History { kept, mutable, .. } = &self.history;
        let counts = [
            ("header rules", self.header_rules),
            ("kept files", kept.len()),
            ("mutable files", mutable.len()),
        ];
        for (label, count) in counts.into_iter().filter(|&(_, count)| count > 0) {
            row(label, &HumanCount(count as u64))?;
        }
        if let Some(path) = self.dictionary() {
            row("dictionary", &path)?;
        }
        self.encodings().try_for_each(|(encoding, amount)| {
            let value = format!("{} ({})", HumanCount(amount.files), HumanBytes(amount.bytes));
            row(&format!("{encoding} bodies"), &value)
        })
    }
}

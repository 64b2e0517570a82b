//! Counts what an archive holds.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use foldhash::HashSet;
use indicatif::{HumanBytes, HumanCount};
use serde_json::{Map, Value, json};
use shared::archive::{Archive, Encoding, Error, Tier};

use super::item::{Kind, items};
use crate::report::progress::Amount;

pub(super) struct Overview<'a> {
    archive: &'a Archive,
    paths: BTreeMap<Kind, u64>,
    /// Each body counts once, however many paths it has.
    bodies: BTreeMap<Encoding, Amount>,
    header_rules: usize,
}

impl<'a> Overview<'a> {
    pub fn of(archive: &'a Archive) -> Result<Self, Error> {
        let (mut paths, mut bodies, mut seen) = (BTreeMap::new(), BTreeMap::new(), HashSet::default());
        for item in items(archive) {
            let item = item?;
            *paths.entry(item.kind).or_default() += 1;
            for body in item.bodies.iter().filter(|body| seen.insert(body.bytes.as_ptr())) {
                bodies.entry(body.encoding).or_insert_with(Amount::default).add(body.bytes.len() as u64);
            }
        }
        Ok(Self { archive, paths, bodies, header_rules: archive.rules(Tier::Headers).values().count() })
    }

    pub fn to_json(&self) -> Value {
        let paths = self.paths.iter().map(|(kind, &count)| (kind.name().into(), count.into()));
        let bodies = self.bodies.iter().map(|(encoding, amount)| {
            (encoding.token().into(), json!({ "count": amount.files, "size": amount.bytes }))
        });
        json!({
            "schema": self.archive.schema_name(),
            "size": self.archive.size(),
            "digest": self.archive.digest(),
            "paths": paths.collect::<Map<_, _>>(),
            "bodies": bodies.collect::<Map<_, _>>(),
            "header_rules": self.header_rules,
        })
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
        if self.header_rules > 0 {
            row("header rules", &HumanCount(self.header_rules as u64))?;
        }
        self.bodies.iter().try_for_each(|(encoding, amount)| {
            let value = format!("{} ({})", HumanCount(amount.files), HumanBytes(amount.bytes));
            row(&format!("{} bodies", encoding.token()), &value)
        })
    }
}

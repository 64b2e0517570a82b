//! What is wrong with a site's links, each fault once, with every place that has it.

use indexmap::IndexMap;
use indicatif::HumanCount;
use serde_json::{Value, json};
use shared::cli::{self, Result};
use shared::log;

use crate::report::count::Count;
use crate::report::printable;
use crate::rules::rule::Location;

#[derive(Default)]
pub(super) struct Findings {
    /// By their kind, and by what tells two of a kind apart.
    all: IndexMap<(Fault, String), Finding>,
    /// The files that were read, and the references to the site in them.
    pub files: u64,
    pub references: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Fault {
    Broken,
    Fragment,
    Loop,
}

pub(super) struct Finding {
    /// As the first place has it.
    pub written: String,
    pub cause: String,
    pub hint: Option<String>,
    /// Each with the URL that it resolves to there.
    pub places: Vec<(Location, String)>,
}

impl Findings {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn has(&self, key: &(Fault, String)) -> bool {
        self.all.contains_key(key)
    }

    pub fn add(
        &mut self,
        key: (Fault, String),
        place: (Location, String),
        describe: impl FnOnce() -> Finding,
    ) {
        self.all.entry(key).or_insert_with(describe).places.push(place);
    }

    pub fn print(self, is_json: bool) -> Result<()> {
        // A relative link in a shared footer leads somewhere else from each folder, and is still one fault.
        let mut merged = IndexMap::<_, Finding>::new();
        for ((fault, _), mut finding) in self.all {
            let places = std::mem::take(&mut finding.places);
            merged.entry((fault, finding.written.clone())).or_insert(finding).places.extend(places);
        }
        let order = |(location, _): &(Location, String)| (location.file.clone(), location.line);
        merged.sort_by_cached_key(|_, finding| finding.places.first().map(order));
        let all = merged.iter().map(|((fault, _), finding)| (*fault, finding));
        cli::print(match is_json {
            true => format!("{:#}\n", all.map(json).collect::<Value>()),
            false => all.map(line).collect(),
        })?;
        let count =
            |fault: Fault| Count(merged.keys().filter(|key| key.0 == fault).count() as u64, fault.name());
        let [broken, fragments, loops] = [Fault::Broken, Fault::Fragment, Fault::Loop].map(count);
        let (references, files) = (Count(self.references, "reference"), Count(self.files, "file"));
        log::info!("{references} in {files}: {broken}, {fragments}, {loops}");
        Ok(())
    }
}

impl Fault {
    fn name(self) -> &'static str {
        match self {
            Self::Broken => "broken link",
            Self::Fragment => "missing fragment",
            Self::Loop => "redirect loop",
        }
    }
}

fn line((fault, Finding { written, cause, hint, places }): (Fault, &Finding)) -> String {
    const MAX_WRITTEN: usize = 300;
    let first = places.first().map(|(location, _)| location.to_string()).unwrap_or_default();
    let count = if places.len() > 1 {
        format!(" ({} places)", HumanCount(places.len() as u64))
    } else {
        String::new()
    };
    let hint = hint.as_ref().map(|hint| format!("; {hint}")).unwrap_or_default();
    printable(&format!("{first}: {} {written:.MAX_WRITTEN$}{count}: {cause}{hint}", fault.name())) + "\n"
}

fn json((fault, Finding { written, cause, hint, places }): (Fault, &Finding)) -> Value {
    let place = |(at, url): &(Location, String)| json!({"file": at.file.to_string_lossy(), "line": at.line, "url": url});
    json!({
        "kind": fault.name(),
        "reference": written,
        "cause": cause,
        "hint": hint,
        "count": places.len(),
        "places": places.iter().map(place).collect::<Value>(),
    })
}

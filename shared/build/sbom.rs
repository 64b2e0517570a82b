//! Writes a program's software bill of materials, as text and as CycloneDX 1.5.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::Result;
use super::packages::{Graph, Id, Package};

pub struct Bill<'a> {
    program: &'a str,
    graph: &'a Graph,
    direct: BTreeSet<&'a Id>,
    packages: BTreeMap<&'a Id, &'a Package>,
}

impl<'a> Bill<'a> {
    /// Follows the graph from each direct dependency that is not named in `without`.
    pub fn new(program: &'a str, graph: &'a Graph, without: &[&str]) -> Self {
        let direct = graph.packages[&graph.root].dependencies.iter();
        let direct: BTreeSet<_> = direct.filter(|(name, _)| !without.contains(&name.as_str())).collect();
        let mut packages = BTreeMap::new();
        let mut pending: Vec<_> = direct.iter().copied().collect();
        while let Some(id) = pending.pop() {
            if packages.insert(id, &graph.packages[id]).is_none() {
                pending.extend(&graph.packages[id].dependencies);
            }
        }
        Self { program, graph, direct, packages }
    }

    pub fn text(&self) -> String {
        let mut text = format!("# {} {}: {}\n", self.program, self.graph.root.1, self.scope());
        for ((name, version), package) in &self.packages {
            text += format!("{name:28} {version:12} {}", package.licence.as_deref().unwrap_or("")).trim_end();
            text.push('\n');
        }
        text
    }

    pub fn cyclone_dx(&self) -> Result<String> {
        let components: Vec<_> = self.packages.iter().map(|(id, package)| component(id, package)).collect();
        let mut dependencies = vec![edges(self.program, self.direct.iter().copied())];
        dependencies.extend(self.packages.iter().map(|(id, package)| edges(&url(id), &package.dependencies)));
        let document = json!({
            "bomFormat": "CycloneDX",
            "specVersion": "1.5",
            "version": 1,
            "metadata": {
                "component": {
                    "type": "application",
                    "bom-ref": self.program,
                    "name": self.program,
                    "version": self.graph.root.1,
                },
                "properties": [{ "name": "kawipiko:scope", "value": self.scope() }],
            },
            "components": components,
            "dependencies": dependencies,
        });
        Ok(serde_json::to_string_pretty(&document)? + "\n")
    }

    fn scope(&self) -> &'static str {
        match self.graph.is_exact {
            true => "the packages that it uses, at the versions in Cargo.lock",
            false => "every package that it may use on any system, at the versions in Cargo.lock",
        }
    }
}

fn component(id @ (name, version): &Id, package: &Package) -> Value {
    let mut component = json!({ "type": "library", "bom-ref": url(id), "name": name, "version": version });
    if let Some(checksum) = &package.checksum {
        component["purl"] = url(id).into();
        component["hashes"] = json!([{ "alg": "SHA-256", "content": checksum }]);
    }
    if let Some(licence) = &package.licence {
        component["licenses"] = json!([{ "expression": licence }]);
    }
    component
}

fn edges<'a>(from: &str, to: impl IntoIterator<Item = &'a Id>) -> Value {
    json!({ "ref": from, "dependsOn": to.into_iter().map(url).collect::<Vec<_>>() })
}

fn url((name, version): &Id) -> String {
    format!("pkg:cargo/{name}@{}", version.replace('+', "%2B"))
}

//! Finds the packages that the crate being built depends on at run time.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use super::Result;

/// A package's name and version.
pub type Id = (String, String);

#[derive(Default)]
pub struct Package {
    pub licence: Option<String>,
    /// The SHA-256 of the published package. The workspace's own crates have none.
    pub checksum: Option<String>,
    pub dependencies: BTreeSet<Id>,
}

pub struct Graph {
    pub root: Id,
    pub packages: BTreeMap<Id, Package>,
    /// Whether packages for other systems and for unused features have been left out.
    pub is_exact: bool,
}

impl Graph {
    /// Asks cargo, which cannot answer offline if it has never seen the packages that only the tests use, as
    /// under `cargo install`. The lock file then gives a list that is complete but too long.
    pub fn resolve(workspace: &Path, crates: &[&str]) -> Result<Self> {
        let root = (env::var("CARGO_PKG_NAME")?, env::var("CARGO_PKG_VERSION")?);
        let mut locked = read_lock(&fs::read_to_string(workspace.join("Cargo.lock"))?);
        if let Some(mut packages) = ask_cargo(&root.0) {
            for (id, package) in &mut packages {
                package.checksum = locked.remove(id).and_then(|locked| locked.checksum);
            }
            return Ok(Self { root, packages, is_exact: true });
        }
        let top = fs::read_to_string(workspace.join("Cargo.toml"))?;
        for name in crates {
            let manifest = fs::read_to_string(workspace.join(name).join("Cargo.toml"))?;
            let used = run_time_dependencies(&manifest, &top);
            let id = (field(&manifest, "name").ok_or("a crate has no name")?.to_owned(), root.1.clone());
            locked.entry(id).or_default().dependencies.retain(|(name, _)| used.contains(&name.as_str()));
        }
        Ok(Self { root, packages: locked, is_exact: false })
    }
}

fn ask_cargo(root: &str) -> Option<BTreeMap<Id, Package>> {
    let tree = Command::new(env::var_os("CARGO")?)
        .args(["tree", "--frozen", "--package", root, "--target", &env::var("TARGET").ok()?])
        .args(["--edges", "normal,no-proc-macro", "--color", "never", "--prefix", "depth"])
        .args(["--format", "|{l}|{p}"])
        .output()
        .ok()
        .filter(|tree| tree.status.success())?;
    let mut packages: BTreeMap<Id, Package> = BTreeMap::new();
    let mut ancestors: Vec<Id> = Vec::new();
    // Each line reads `DEPTH|LICENCE|NAME vVERSION`, perhaps with remarks after it.
    for line in String::from_utf8_lossy(&tree.stdout).lines() {
        let mut fields = line.splitn(3, '|');
        let (depth, licence, mut words) = (fields.next()?, fields.next()?, fields.next()?.split(' '));
        let id = (words.next()?.to_owned(), words.next()?.strip_prefix('v')?.to_owned());
        ancestors.truncate(depth.parse().ok()?);
        if let Some(parent) = ancestors.last() {
            packages.get_mut(parent)?.dependencies.insert(id.clone());
        }
        // Old packages write `MIT/Apache-2.0`, which is not SPDX.
        let licence = licence.replace(" / ", "/").replace('/', " OR ");
        packages.entry(id.clone()).or_default().licence = Some(licence).filter(|licence| !licence.is_empty());
        ancestors.push(id);
    }
    Some(packages)
}

fn read_lock(lock: &str) -> BTreeMap<Id, Package> {
    let tables = lock.split("[[package]]").skip(1);
    let tables: Vec<_> =
        tables.filter_map(|table| Some((field(table, "name")?, field(table, "version")?, table))).collect();
    // A dependency reads `"NAME",`, with its version after a space where the name alone is ambiguous.
    let dependency = |line: &str| {
        let mut words = line.trim().strip_prefix('"')?.strip_suffix("\",")?.split(' ');
        let name = words.next()?;
        let version = words.next().or_else(|| Some(tables.iter().find(|table| table.0 == name)?.1))?;
        Some((name.to_owned(), version.to_owned()))
    };
    let package = |&(name, version, table): &(&str, &str, &str)| {
        let checksum = field(table, "checksum").map(String::from);
        let dependencies = table.lines().filter_map(dependency).collect();
        ((name.to_owned(), version.to_owned()), Package { licence: None, checksum, dependencies })
    };
    tables.iter().map(package).collect()
}

/// The lock file does not tell these from what tests and build scripts use. `top` may rename a package.
fn run_time_dependencies<'a>(manifest: &'a str, top: &'a str) -> Vec<&'a str> {
    let tables = manifest.split("\n[").filter_map(|table| table.split_once("]\n"));
    let wanted = tables.filter(|(title, _)| title.rsplit('.').next() == Some("dependencies"));
    let keys = wanted.flat_map(|(_, table)| table.lines()).filter_map(|line| line.split(['.', ' ']).next());
    let renamed = |key| top.split_once(&format!("\n{key} = {{ package = \""))?.1.split('"').next();
    keys.map(|key| renamed(key).unwrap_or(key)).collect()
}

fn field<'a>(table: &'a str, key: &str) -> Option<&'a str> {
    table.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(" = \"")?.strip_suffix('"'))
}

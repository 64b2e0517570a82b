//! `kawipiko inspect`: looks inside an archive of any schema.

mod deltas;
mod diff;
mod item;
mod overview;

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use foldhash::HashSet;
use serde_json::json;
use shared::archive::{self, Archive, Residence, Schema};
use shared::cli::{self, Arguments, Context, Error, Flag, Group, Program, Result};
use shared::{log, url};

use self::item::{Item, items};
use self::overview::Overview;
use crate::report::count::Count;

pub const PROGRAM: Program = Program {
    name: "kawipiko inspect",
    summary: "Looks inside an archive, of this program or of the Go kawipiko. Prints a summary by default.",
    usage: &["[--list | --verify | --diff OTHER] [--json] ARCHIVE", "--cat PATH ARCHIVE"],
    operands: 1,
    groups: &[Group {
        title: "What to print",
        flags: &[
            Flag::switch("list", "every path and rule, a line each"),
            Flag::value("cat", "PATH", "the body stored for a path, uncompressed"),
            Flag::switch("verify", "whether every digest and delta is right; exits 1 if not"),
            Flag::value("diff", "OTHER", "the paths that OTHER adds, removes or changes"),
            Flag::switch("json", "JSON instead of text"),
        ],
    }],
    manual: &[include_str!("../../../man/kawipiko.1")],
};

pub fn run(arguments: Arguments) -> Result<()> {
    let path = arguments.operands().first().ok_or_else(|| Error::usage("name an archive; see --help"))?;
    let open = || Opened::new(Path::new(path));
    let json = arguments.switch("json");
    match (arguments.switch("list"), arguments.switch("verify"), arguments.raw("cat"), arguments.raw("diff"))
    {
        (false, false, None, None) => summarise(&open()?, json),
        (true, false, None, None) => list(&open()?, json),
        (false, true, None, None) => verify(&open()?, json),
        (false, false, Some(_), None) if json => Err(Error::usage("--json does not go with --cat")),
        (false, false, Some(wanted), None) => cat(&open()?, wanted),
        (false, false, None, Some(other)) => diff::print(&open()?, &Opened::new(Path::new(other))?, json),
        _ => Err(Error::usage("give only one of --list, --cat, --verify and --diff")),
    }
}

/// An archive and the name to blame for its faults.
struct Opened<'a> {
    archive: Archive,
    path: &'a Path,
}

impl<'a> Opened<'a> {
    fn new(path: &'a Path) -> Result<Self> {
        Ok(Self { archive: Archive::open(path, Residence::Mapped).context(path.display())?, path })
    }

    fn items(&self) -> impl Iterator<Item = Result<Item<'_>>> {
        items(&self.archive).map(|item| item.context(self.path.display()))
    }
}

fn summarise(opened: &Opened, json: bool) -> Result<()> {
    let overview = Overview::of(&opened.archive).context(opened.path.display())?;
    cli::print(if json { format!("{}\n", overview.to_json()) } else { overview.to_string() })
}

fn list(opened: &Opened, json: bool) -> Result<()> {
    // Damage must show before the first line, not as half a list.
    opened.items().try_for_each(|item| item.map(drop))?;
    let mut items = opened.items().flatten();
    cli::print_with(|output| {
        if !json {
            return items.try_for_each(|item| writeln!(output, "{item}"));
        }
        write!(output, "[")?;
        for (position, item) in items.enumerate() {
            write!(output, "{}\n{}", if position == 0 { "" } else { "," }, item.to_json())?;
        }
        writeln!(output, "\n]")
    })
}

/// Takes the path as a file is named, or as a URL spells it.
fn cat(opened: &Opened, wanted: &OsStr) -> Result<()> {
    let slash =
        if wanted.as_bytes().starts_with(b"/") || wanted.as_bytes().starts_with(b"://") { "" } else { "/" };
    let (name, mut scratch) = ([slash.as_bytes(), wanted.as_bytes()].concat(), Vec::new());
    let find = |path: &[u8]| opened.items().find(|it| it.as_ref().map_or(true, |it| it.path == path));
    let refuse = |cause: &dyn std::fmt::Display| {
        Error::failure(format_args!("{}: {}: {cause}", opened.path.display(), wanted.display()))
    };
    let item = find(&name).or_else(|| find(url::decode_path(&name, &mut scratch).ok()?));
    let item = item.ok_or_else(|| refuse(&"no such path; --list shows them all"))??;
    let Some(body) = item.bodies.first() else {
        return Err(refuse(&format_args!(
            "a rule that leads to {}, with no body",
            item.target.unwrap_or_default()
        )));
    };
    let (mut content, mut buffer, mut outcome) = (body.expanded(), vec![0; 64 << 10], Ok(0));
    cli::print_with(|output| {
        loop {
            outcome = content.read(&mut buffer);
            let Ok(length @ 1..) = outcome else { return Ok(()) };
            output.write_all(&buffer[..length])?;
        }
    })?;
    outcome.map(drop).map_err(|error| refuse(&format_args!("the body is damaged: {error}")))
}

fn verify(opened: &Opened, json: bool) -> Result<()> {
    let (archive, name) = (&opened.archive, opened.path.display());
    let faults = faults(archive);
    let has_digests = archive.schema() == Schema::Native;
    if json {
        cli::print(format!("{}\n", json!({ "digests": has_digests, "faults": faults })))?;
    } else if faults.is_empty() {
        let checked =
            if has_digests { "every digest is right" } else { "no fault found, but it holds no digests" };
        cli::print(format!("{name}: {checked}\n"))?;
    } else {
        faults.iter().for_each(|fault| log::error!("{name}: {fault}"));
    }
    match faults.len() as u64 {
        0 => Ok(()),
        count => {
            Err(Error::failure(format_args!("{name}: {}; copy or pack it again", Count(count, "fault"))))
        }
    }
}

fn faults(archive: &Archive) -> Vec<String> {
    [archive.verify(), check_items(archive).unwrap_or_else(|error| vec![error.to_string()])].concat()
}

/// Follows every offset, and expands each delta. Where there are no digests, it also expands each compressed body.
fn check_items(archive: &Archive) -> Result<Vec<String>, archive::Error> {
    let (mut faults, mut seen) = (Vec::new(), HashSet::default());
    for item in items(archive) {
        let item = item?;
        for body in item.bodies.iter().filter(|_| archive.schema() == Schema::Legacy) {
            if seen.insert(body.bytes.as_ptr())
                && let Err(error) = std::io::copy(&mut body.expanded(), &mut std::io::sink())
            {
                faults.push(format!("{}: the body cannot be expanded: {error}", item.url()));
            }
        }
    }
    Ok([faults, deltas::check(archive)?].concat())
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn no_damaged_byte_crashes_a_report_or_changes_one_unnoticed() {
        let folder = tempfile::tempdir().unwrap();
        let [site, sound, damaged] = ["site", "sound", "damaged"].map(|name| folder.path().join(name));
        fs::create_dir(&site).unwrap();
        fs::write(site.join("a.html"), "ab".repeat(300)).unwrap();
        fs::write(site.join("_redirects"), "/b /c\n/d/* /:splat 200").unwrap();
        let methods = crate::body::compress::parse_methods(["gzip", "brotli"]).unwrap();
        crate::pack(&crate::Options { methods, identity: false, ..crate::Options::preview(site, &sound) })
            .unwrap();
        let (bytes, original) = (fs::read(&sound).unwrap(), Opened::new(&sound).unwrap());
        let (file, mut noticed) = (fs::File::create(&damaged).unwrap(), 0);
        for (at, flip) in (0..bytes.len()).zip([1, 0x80, 0xff].into_iter().cycle()) {
            file.write_all_at(&[&bytes[..at], &[bytes[at] ^ flip], &bytes[at + 1..]].concat(), 0).unwrap();
            let Ok(opened) = Opened::new(&damaged) else { continue };
            let _ = Overview::of(&opened.archive).map(|overview| (overview.to_string(), overview.to_json()));
            opened.items().flatten().for_each(|item| drop((item.to_string(), item.to_json())));
            if !diff::compare(&original, &opened).is_ok_and(|rows| rows.is_empty()) {
                assert!(!faults(&opened.archive).is_empty(), "byte {at}");
                noticed += 1;
            }
        }
        assert!(noticed > 300, "{noticed}");
    }
}

//! The command lines of `deploy`, `releases`, `rollback`, `remove` and `receive`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::ExitCode;

use shared::cli::{self, Arguments, Context, Error, Flag, Group, Program, Result};
use shared::log::{self, Level};

use super::channel::{Impatient, Inlet, Outlet};
use super::protocol::{Change, Reply};
use super::receive::{Allowed, GRACE, Receiver};
use super::recipe::{self, Recipe, SHAPING};
use super::send::host::Host;
use super::send::target::Target;
use super::send::upload::{self, Upload};
use super::send::{self, table};
use crate::command::flags::{
    self, COMPRESSION, CONVENTIONS, PLATFORM, RELEASES as KEEPING, RUNNING, SELECTION,
};
use crate::options::Options;
use crate::report::progress::Style;
use crate::write::output;

const MANUAL: [&str; 2] =
    [include_str!("../../../man/kawipiko-deploy.1"), include_str!("../../../man/kawipiko.1")];

/// Of a line of the host's log, which must fit in a frame.
const MAX_LINE: usize = 16 << 10;

const TO: Flag =
    Flag::value("to", "TARGET", "a server's --sites folder: [user@]host:DIR, or a local DIR; repeats");

pub const DEPLOY: Program = Program {
    name: "kawipiko deploy",
    summary: "Sends what has changed in FOLDER to each target, which packs it and serves it as NAME.",
    usage: &["FOLDER NAME --to TARGET... [FLAG]..."],
    operands: usize::MAX,
    groups: &[
        Group {
            title: "Deploying",
            flags: &[
                TO,
                Flag::switch("preview", "keep search engines away, and keep no earlier release"),
                Flag::value("message", "TEXT", "what kawipiko releases shows for this release"),
                Flag::switch("follow-links", "also publish what links out of FOLDER lead to"),
            ],
        },
        SELECTION,
        COMPRESSION,
        CONVENTIONS,
        PLATFORM,
        KEEPING,
        RUNNING,
    ],
    manual: &[MANUAL[0], include_str!("../../../man/kawipiko-archiver.1")],
};

pub const RELEASES: Program = Program {
    name: "kawipiko releases",
    summary: "Lists the sites of a target, or the last ten releases of one.",
    usage: &["[NAME] --to TARGET [--json]"],
    operands: 1,
    groups: &[Group { title: "Listing", flags: &[TO, Flag::switch("json", "print JSON")] }],
    manual: &MANUAL,
};

pub const ROLLBACK: Program = Program {
    name: "kawipiko rollback",
    summary: "Publishes the sources of an earlier release again: by default, of the one before.",
    usage: &["NAME [RELEASE] --to TARGET..."],
    operands: usize::MAX,
    groups: &[Group { title: "Where", flags: &[TO] }],
    manual: &MANUAL,
};

pub const REMOVE: Program = Program {
    name: "kawipiko remove",
    summary: "Takes a site down, and removes its releases.",
    usage: &["NAME --to TARGET..."],
    ..ROLLBACK
};

pub const RECEIVE: Program = Program {
    name: "kawipiko receive",
    summary: "Is the other end of a deploy to DIR, on standard input and output.",
    usage: &["DIR [--allow PATTERN]..."],
    operands: 1,
    groups: &[Group {
        title: "Limits",
        flags: &[Flag::value("allow", "PATTERN", "only these names, in which * is anything; repeats")],
    }],
    manual: &MANUAL,
};

pub fn deploy(arguments: Arguments) -> Result<ExitCode> {
    let ([folder, name], targets) = operands_and_targets(&arguments, &DEPLOY)?;
    let (name, message) = (Allowed::default().check(&name.to_string_lossy())?, arguments.raw("message"));
    let mut options = flags::adjust(Options::recommended(folder, ""), &arguments)?;
    options.follows_links_out = arguments.switch("follow-links");
    options.withheld = targets.iter().filter(|it| it.is_local()).map(|it| it.folder.clone().into()).collect();
    if matches!(options.progress, Style::Silent | Style::Lines)
        && arguments.explicit_switch("progress") != Some(false)
    {
        options.progress = Style::LinesIfSlow;
    }
    if arguments.switch("debug") {
        log::set_level(Level::Debug);
    }
    let found = upload::find(&options)?;
    // ssh logs in while the files are hashed.
    let hosts = Host::connect(targets)?;
    let upload = Upload::new(&found, &options)?;
    let flags = recipe::words(&arguments, &SHAPING);
    let change = Change::Deploy {
        recipe: Recipe { manifest: upload.manifest, flags, is_preview: arguments.switch("preview") },
        running: recipe::words(&arguments, &[RUNNING]),
        message: message.unwrap_or_default().to_string_lossy().into(),
    };
    send::change(hosts, name, change, Some(&upload))
}

pub fn releases(arguments: Arguments) -> Result<ExitCode> {
    let name = arguments
        .operands()
        .first()
        .map(|name| Allowed::default().check(&name.to_string_lossy()))
        .transpose()?;
    let (targets, has_names) = (arguments.values("to", str::parse)?, name.is_none());
    if targets.len() != 1 {
        return Err(Error::usage("name one target, as in --to host:/var/www/sites"));
    }
    let rows = Host::connect(targets)?[0].list(name)?;
    cli::print(if arguments.switch("json") { table::json(&rows) } else { table::text(&rows, has_names) })?;
    Ok(ExitCode::SUCCESS)
}

pub fn rollback(arguments: Arguments) -> Result<ExitCode> {
    let has_release =
        arguments.operands().get(1).is_some_and(|it| it.as_encoded_bytes().iter().all(u8::is_ascii_hexdigit));
    let (name, release, targets) = match has_release {
        true => operands_and_targets(&arguments, &ROLLBACK)
            .map(|([name, release], to)| (name, release.to_str(), to))?,
        false => operands_and_targets(&arguments, &ROLLBACK).map(|([name], to)| (name, None, to))?,
    };
    let name = Allowed::default().check(&name.to_string_lossy())?;
    send::change(
        Host::connect(targets)?,
        name,
        Change::Rollback { release: release.map(str::to_lowercase) },
        None,
    )
}

pub fn remove(arguments: Arguments) -> Result<ExitCode> {
    let ([name], targets) = operands_and_targets(&arguments, &REMOVE)?;
    let name = Allowed::default().check(&name.to_string_lossy())?;
    send::change(Host::connect(targets)?, name, Change::Remove, None)
}

pub fn receive(arguments: Arguments) -> Result<ExitCode> {
    let Some(folder) = arguments.operands().first().filter(|it| !it.is_empty()).map(Path::new) else {
        return Err(Error::usage("name the folder of sites, as in host:/var/www/sites"));
    };
    let mut allowed = Allowed::default();
    // An empty pattern, as from an unset variable, must not allow everything.
    for (flag, pattern) in arguments.given(RECEIVE.groups) {
        let added = allowed.add(&pattern.to_string_lossy());
        added.map_err(|cause| Error::usage(format_args!("--{flag} '{}': {cause}", pattern.display())))?;
    }
    let misuse = || Error::usage("this is the other end of kawipiko deploy, and does nothing else");
    if io::stdin().is_terminal() {
        return Err(misuse());
    }
    let open = || {
        output::clean_up_on_interrupt()?;
        let inlet = Inlet::new(Impatient::new(io::stdin().as_fd().try_clone_to_owned()?))?;
        let output = std::fs::File::from(io::stdout().as_fd().try_clone_to_owned()?);
        io::Result::Ok((inlet, Outlet::new(output)?.with_heartbeat()?))
    };
    let (inlet, outlet) = open().context("cannot start")?;
    let lines = outlet.clone();
    log::redirect(Some(Box::new(move |_, _, line| {
        drop(lines.send(&Reply::Log(line.chars().take(MAX_LINE).collect())))
    })));
    let mut receiver = Receiver { folder, allowed: &allowed, inlet, outlet, grace: GRACE };
    let has_succeeded = receiver.run();
    log::redirect(None);
    match has_succeeded {
        true => Ok(ExitCode::SUCCESS),
        false if receiver.inlet.is_greeted => Ok(ExitCode::FAILURE),
        false => Err(misuse()),
    }
}

/// Further operands are further targets, so that `--to a:x b:x` is `--to a:x --to b:x`.
fn operands_and_targets<'a, const N: usize>(
    arguments: &'a Arguments,
    program: &Program,
) -> Result<(&'a [OsString; N], Vec<Target>)> {
    let usage =
        |what: &str| Error::usage(format_args!("{what}; write {} {}", program.name, program.usage[0]));
    let (operands, further) =
        arguments.operands().split_first_chunk().ok_or_else(|| usage("an argument is missing"))?;
    // One host of several must not be left out for an unset variable.
    let flagged = arguments.given(program.groups).filter(|(flag, _)| *flag == "to").map(|(_, value)| value);
    let mut targets = Vec::new();
    for (word, is_flagged) in flagged.map(|it| (it, true)).chain(further.iter().map(|it| (&**it, false))) {
        let text = word
            .to_str()
            .filter(|it| !it.is_empty() && (is_flagged || it.contains([':', '/']) || Path::new(it).is_dir()));
        let target = text.ok_or("expected a target").and_then(str::parse::<Target>);
        targets.push(target.map_err(|cause| usage(&format!("'{}': {cause}", word.display())))?);
    }
    targets.sort();
    targets.dedup();
    if arguments.raw("to").is_none() { Err(usage("--to is required")) } else { Ok((operands, targets)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_flag() {
        [DEPLOY, RELEASES, ROLLBACK, REMOVE, RECEIVE].iter().for_each(Program::assert_documented);
    }
}

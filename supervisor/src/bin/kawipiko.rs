//! Every command in one program. This file alone joins the server and the archiver.

use std::path::Path;
use std::process::ExitCode;

use archiver::deploy::command as deploy;
use kawipiko::preview::{self, Packer};
use shared::about::Build;
use shared::cli::{self, Arguments, Error, Program, Result};
use shared::log;

const PROGRAM: Program = Program {
    name: "kawipiko",
    summary: "A static HTTP server that serves a whole site from one archive.

Commands:
  serve [DIR]            pack a folder and serve it on 127.0.0.1:8080
  check DIR [URL]...     find broken links, or say why a URL answers as it does
  pack DIR ARCHIVE       pack a folder into an archive, for production
  deploy DIR NAME        publish a folder on a server, over ssh
  releases [NAME]        list a server's sites, or the releases of one
  rollback NAME          publish an earlier release again
  remove NAME            take a site down
  receive DIR            be the other end of a deploy
  server                 serve an archive, or a folder of them
  archiver               pack, with the defaults of the Go kawipiko
  inspect ARCHIVE        show what an archive holds
  version                print the version

Each command has its own --help.",
    usage: &["COMMAND [FLAGS]"],
    operands: 0,
    groups: &[],
    manual: &[include_str!("../../../man/kawipiko.1")],
};

/// The preview server, with the archiver's flags that shape a site.
const SERVE: Program = Program {
    groups: &{
        let (site, own) = (archiver::command::SITE, preview::PROGRAM.groups);
        let mut groups = [own[0]; archiver::command::SITE.len() + preview::PROGRAM.groups.len()];
        let (for_site, for_server) = groups.split_at_mut(1).1.split_at_mut(site.len());
        for_site.copy_from_slice(&site);
        for_server.copy_from_slice(own.split_at(1).1);
        groups
    },
    ..preview::PROGRAM
};

type Main = fn(Arguments, &'static Build) -> Result<ExitCode>;

const COMMANDS: [(&str, Program, Main); 11] = [
    ("serve", SERVE, |arguments, build| serve(arguments, build).map(success)),
    ("pack", archiver::command::PACK, |arguments, _| archiver::command::run_pack(arguments).map(success)),
    ("check", archiver::check::PROGRAM, |arguments, build| {
        archiver::check::run(&arguments, kawipiko::probe(&arguments, build)?)
    }),
    ("deploy", deploy::DEPLOY, |arguments, _| deploy::deploy(arguments)),
    ("releases", deploy::RELEASES, |arguments, _| deploy::releases(arguments)),
    ("rollback", deploy::ROLLBACK, |arguments, _| deploy::rollback(arguments)),
    ("remove", deploy::REMOVE, |arguments, _| deploy::remove(arguments)),
    ("receive", deploy::RECEIVE, |arguments, _| deploy::receive(arguments)),
    ("server", kawipiko::PROGRAM, |arguments, build| kawipiko::run(arguments, build).map(success)),
    ("archiver", archiver::command::PROGRAM, |arguments, _| archiver::command::run(arguments).map(success)),
    ("inspect", archiver::inspect::PROGRAM, |arguments, _| archiver::inspect::run(arguments).map(success)),
];

fn main() -> ExitCode {
    let build = shared::this_build!();
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    let first = words.first().map(|word| word.to_string_lossy()).unwrap_or_default();
    match COMMANDS.iter().find(|(name, ..)| *name == first) {
        Some((_, program, main)) => {
            let mut own = None;
            let code =
                program.run(build, &words[1..], |arguments| main(arguments, build).map(|it| own = Some(it)));
            own.unwrap_or(code)
        }
        None if first == "help" => PROGRAM.run(build, ["--help"], |_| Ok(())),
        None if first.is_empty() || first.starts_with('-') || first == "version" => {
            PROGRAM
                .run(build, &words, |_| Err(Error::usage("a command is required, such as serve; see --help")))
        }
        None => Error::usage(match cli::nearest(&first, COMMANDS.map(|(name, ..)| name)) {
            Some(known) => format!("unknown command '{first}'; did you mean {known}?"),
            None => format!("unknown command '{first}'; see --help"),
        })
        .report(),
    }
}

fn success((): ()) -> ExitCode {
    ExitCode::SUCCESS
}

fn serve(arguments: Arguments, build: &'static Build) -> Result<()> {
    let sources = arguments.operands().first().map_or(Path::new("."), Path::new);
    let options = archiver::command::adjust_site(archiver::Options::preview(sources, ""), &arguments)?;
    // The dot keeps it out of the site if that holds the temporary folder.
    let folder = tempfile::Builder::new().prefix(".kawipiko-").tempdir().map_err(|error| {
        Error::failure(format_args!("cannot make a temporary folder: {error}; set TMPDIR to a writable one"))
    })?;
    preview::run(&arguments, build, folder.path(), |packer| pack(options, &arguments, packer))
}

fn pack(mut options: archiver::Options, arguments: &Arguments, packer: &mut Packer) -> Result<()> {
    options.archive = packer.archive();
    options.withheld.clone_from(&packer.server_files);
    if arguments.switch("live") {
        options = options.live(&arguments.text("base-path")?.unwrap_or_default());
    }
    let mut publish = |summary: &archiver::Summary| {
        log::info!("{summary}");
        packer.publish()
    };
    if preview::watches(arguments) {
        archiver::watch(&options, publish)
    } else {
        publish(&archiver::pack(&options)?)
    }
}

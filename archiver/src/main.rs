//! `kawipiko-archiver`: packs a site folder into an archive.

use std::process::ExitCode;

use kawipiko_archiver::command;

fn main() -> ExitCode {
    command::PROGRAM.run(shared::this_build!(), std::env::args_os().skip(1), command::run)
}

//! The server alone, without the archiver and its compressors.

use std::process::ExitCode;

fn main() -> ExitCode {
    kawipiko::PROGRAM.run(shared::this_build!(), std::env::args_os().skip(1), kawipiko::run)
}

//! The server alone, without the archiver and its compressors.

use std::process::ExitCode;

fn main() -> ExitCode {
    let build = shared::this_build!();
    kawipiko::PROGRAM.run(build, std::env::args_os().skip(1), |arguments| kawipiko::run(arguments, build))
}

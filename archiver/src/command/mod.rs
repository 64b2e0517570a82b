//! The command lines of `kawipiko-archiver` and `kawipiko pack`, which differ in their defaults.

pub(crate) mod flags;

use std::cell::LazyCell;
use std::path::PathBuf;

use shared::cli::{Arguments, Context, Error, Program, Result};
use shared::log::{self, Level};

use self::flags::{
    COMPRESSION, CONVENTIONS, FILES, MEMORY, RELEASES, RUNNING, SELECTION, adjust, adjust_files,
};
pub use self::flags::{PLATFORM, SITE, adjust_platform, adjust_site};
use crate::cache;
use crate::options::Options;
use crate::pack::pack;
use crate::write::output;

pub const PROGRAM: Program = Program {
    name: "kawipiko-archiver",
    summary: "Packs a site folder into one archive, for kawipiko-server to serve.",
    usage: &["--sources DIR --archive FILE [FLAG]..."],
    operands: 0,
    groups: &[FILES, SELECTION, COMPRESSION, CONVENTIONS, PLATFORM, RELEASES, MEMORY, RUNNING],
    manual: &[include_str!("../../../man/kawipiko-archiver.1"), include_str!("../../../man/kawipiko-site.5")],
};

pub const PACK: Program = Program {
    name: "kawipiko pack",
    summary: "Packs the folder DIR into ARCHIVE, with the settings that a site should have.

These are on by default, and =false turns each off: --compress brotli,gzip,
--effort auto, --include-etag, --include-precompressed, both caches,
--cache-policy auto, --previous ARCHIVE, --keep-releases 5,
--include-last-modified, --deltas and --dictionary.",
    usage: &["DIR ARCHIVE [FLAG]..."],
    operands: 2,
    groups: PROGRAM.groups,
    manual: PROGRAM.manual,
};

/// Packs as the flags say, and logs the summary. From here on, a fatal signal removes the temporary file.
pub fn run(arguments: Arguments) -> Result<()> {
    pack_and_report(&arguments, &options(&arguments)?)
}

/// Like [`run`], for the flags of [`PACK`].
pub fn run_pack(arguments: Arguments) -> Result<()> {
    let mut operands = arguments.operands().iter().map(PathBuf::from);
    let [sources, archive] =
        ["sources", "archive"].map(|flag| arguments.path(flag).or_else(|| operands.next()));
    let (Some(sources), Some(archive), None) = (sources, archive, operands.next()) else {
        return Err(Error::usage("name one folder and one archive, as in: kawipiko pack public site.cdb"));
    };
    let (options, default) = (Options::recommended(sources, archive), LazyCell::new(cache::default_file));
    let options = adjust_files(adjust(options, &arguments)?, &arguments, || default.clone())?;
    pack_and_report(&arguments, &options)
}

fn pack_and_report(arguments: &Arguments, options: &Options) -> Result<()> {
    if arguments.switch("debug") {
        log::set_level(Level::Debug);
    }
    output::clean_up_on_interrupt().context("cannot handle signals")?;
    pack(options).map(|summary| summary.log())
}

/// The options that the flags of [`PROGRAM`] stand for.
pub fn options(arguments: &Arguments) -> Result<Options> {
    let required = |flag| arguments.path(flag).ok_or_else(|| Error::missing(flag));
    let options = adjust(Options::new(required("sources")?, required("archive")?), arguments)?;
    adjust_files(options, arguments, || None)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_lists_exactly_the_flags() {
        super::Program::assert_manuals_match(&[&super::PROGRAM, &super::PACK]);
    }
}

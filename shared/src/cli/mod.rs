//! Command lines. One table of flags yields the parser, `--help` and the suggestions for typos.
//!
//! ```
//! use shared::cli::{self, Flag, Group, Program};
//! # use kawipiko_shared as shared;
//!
//! const PROGRAM: Program = Program {
//!     name: "nap",
//!     summary: "Sleeps for a while.",
//!     usage: &["--for D [--snore]"],
//!     operands: 0,
//!     groups: &[Group {
//!         title: "Sleep",
//!         flags: &[Flag::value("for", "D", "how long"), Flag::switch("snore", "make a noise")],
//!     }],
//!     manual: &[],
//! };
//!
//! let arguments = PROGRAM.parse(["-for=1m30s", "--snore"])?;
//! assert_eq!(arguments.duration("for")?.ok_or_else(|| cli::Error::missing("for"))?.as_secs(), 90);
//! assert!(arguments.switch("snore"));
//! # Ok::<(), cli::Error>(())
//! ```

mod arguments;
mod duration;
mod help;
mod parse;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

pub use crate::error::{Context, Error, Result};
pub use arguments::Arguments;
pub use duration::parse_duration;
pub use parse::nearest;

use crate::about::Build;
use crate::{log, manual};

/// A program, or one command of a program.
#[derive(Clone, Copy)]
pub struct Program {
    /// What the user types, such as `kawipiko-server` or `kawipiko serve`.
    pub name: &'static str,
    /// What it does, for `--help`.
    pub summary: &'static str,
    /// The ways to call it, without the name.
    pub usage: &'static [&'static str],
    /// How many arguments that are not flags it takes at most.
    pub operands: usize,
    pub groups: &'static [Group],
    /// Its manual pages, in mdoc.
    pub manual: &'static [&'static str],
}

/// Flags that share a heading in `--help`.
#[derive(Clone, Copy)]
pub struct Group {
    pub title: &'static str,
    pub flags: &'static [Flag],
}

/// One flag, named without its dashes.
#[derive(Clone, Copy)]
pub struct Flag {
    name: &'static str,
    short: Option<&'static str>,
    placeholder: Option<&'static str>,
    help: &'static str,
}

/// The flags that every program takes. Each prints something instead of running the program.
const ABOUT: Group = Group {
    title: "About this program",
    flags: &[
        Flag::switch("help", "print this summary").short("h"),
        Flag::switch("man", "print the full manual"),
        Flag::switch("version", "print the version").short("v"),
        Flag::switch("sbom", "list the packages that it is made of"),
        Flag::switch("sbom-text", "the same as --sbom"),
        Flag::switch("sbom-json", "the same list in CycloneDX"),
        Flag::switch("sources-md5", "list its sources, as md5sum does"),
        Flag::switch("sources-cpio", "write its sources as a gzipped cpio archive"),
    ],
};

impl Program {
    /// Parses `words` (the command line after the name), runs `main`, and reports its error, if any.
    pub fn run(
        &self,
        build: &Build,
        words: impl IntoIterator<Item = impl Into<OsString>>,
        main: impl FnOnce(Arguments) -> Result<()>,
    ) -> ExitCode {
        log::set_program(self.name);
        let outcome = self.parse(words).and_then(|arguments| {
            match ABOUT.flags.iter().find(|flag| arguments.switch(flag.name)) {
                Some(flag) => self.print_about(flag, build),
                None => main(arguments),
            }
        });
        outcome.map_or_else(|error| error.report(), |()| ExitCode::SUCCESS)
    }

    fn print_about(&self, flag: &Flag, build: &Build) -> Result<()> {
        match flag.name {
            "man" => print(manual::text(self.manual)?),
            "version" => print(build.version),
            "sbom" | "sbom-text" => print(build.sbom_text),
            "sbom-json" => print(build.sbom_json),
            "sources-md5" => print(build.sources_md5),
            "sources-cpio" if io::stdout().is_terminal() => {
                Err(Error::usage("--sources-cpio writes binary data; redirect it to a file"))
            }
            "sources-cpio" => print(build.sources_cpio),
            _ => print(self.help()),
        }
    }

    fn all_groups(&self) -> impl Iterator<Item = &'static Group> + use<> {
        self.groups.iter().chain([&ABOUT])
    }

    fn flags(&self) -> impl Iterator<Item = &'static Flag> + use<> {
        self.all_groups().flat_map(|group| group.flags)
    }
}

const OPTIONAL_LIST: &str = "[=LIST]";

impl Flag {
    /// A flag that is on or off.
    pub const fn switch(name: &'static str, help: &'static str) -> Self {
        Self { name, short: None, placeholder: None, help }
    }

    /// A flag that takes a value, which `--help` shows as `placeholder`.
    pub const fn value(name: &'static str, placeholder: &'static str, help: &'static str) -> Self {
        Self { name, short: None, placeholder: Some(placeholder), help }
    }

    /// Internal: a switch that may also be given a list, after an equals sign.
    #[doc(hidden)]
    pub const fn switch_or_list(name: &'static str, help: &'static str) -> Self {
        Self::value(name, OPTIONAL_LIST, help)
    }

    /// Adds a one-letter spelling.
    pub const fn short(self, letter: &'static str) -> Self {
        Self { short: Some(letter), ..self }
    }
}

/// Writes to standard output. A reader that has seen enough, such as `head`, is no failure.
pub fn print(bytes: impl AsRef<[u8]>) -> Result<()> {
    print_with(|output| output.write_all(bytes.as_ref()))
}

/// Like [`print()`], for output that is produced piece by piece.
pub fn print_with(produce: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut output = io::BufWriter::new(io::stdout().lock());
    match produce(&mut output).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

//! Internal: `kawipiko check`. It packs a site, and asks the server's own code what visitors would get.

mod explain;
mod findings;
mod hint;
mod links;
mod visitor;

use std::cell::LazyCell;
use std::process::ExitCode;

use shared::cli::{self, Arguments, Context, Error, Flag, Group, Program, Result};
use shared::log::{self, Level};
use shared::probe::Start;

use self::visitor::Visitor;
use crate::cache;
use crate::command::flags::{self, COMPRESSION, CONVENTIONS, MEMORY, PLATFORM, RELEASES, RUNNING, SELECTION};
use crate::options::Options;
use crate::pack::rehearse;
use crate::release::settings::Settings;
use crate::report::progress::Style;
use crate::write::output;

pub const PROGRAM: Program = Program {
    name: "kawipiko check",
    summary: "Lists the broken links, missing fragments and redirect loops of the site in FOLDER.

With URLs, it says instead what answers each, and which line sets each header.",
    usage: &["FOLDER [URL]... [--json] [FLAG]..."],
    operands: usize::MAX,
    groups: &[
        Group {
            title: "Checking",
            flags: &[
                Flag::switch("json", "print JSON"),
                Flag::value("base-path", "PATH", "the site is served below this path"),
            ],
        },
        SELECTION,
        COMPRESSION,
        CONVENTIONS,
        PLATFORM,
        RELEASES,
        MEMORY,
        RUNNING,
    ],
    manual: &[include_str!("../../../man/kawipiko.1"), include_str!("../../../man/kawipiko-archiver.1")],
};

pub fn run(arguments: &Arguments, start: Start) -> Result<ExitCode> {
    let Some((folder, urls)) = arguments.operands().split_first() else {
        return Err(Error::usage("name the site's folder, as in: kawipiko check public"));
    };
    let mut options = Options::recommended(folder, std::env::temp_dir().join("kawipiko-check.cdb"));
    (options.release.previous, options.durable) = (None, false);
    let default = LazyCell::new(cache::default_file);
    let options = flags::adjust_files(flags::adjust(options, arguments)?, arguments, || default.clone())?;
    let options = if urls.is_empty() { outline(options) } else { options };
    if arguments.switch("debug") {
        log::set_level(Level::Debug);
    }
    output::clean_up_on_interrupt().context("cannot handle signals")?;

    let (base_path, is_json) = (arguments.text("base-path")?.unwrap_or_default(), arguments.switch("json"));
    let (mut start, mut is_sound) = (Some(start), true);
    rehearse(&options, &mut |plan, caches, archive| {
        let Some(start) = start.take() else { return Ok(()) };
        let mut visitor = Visitor::new(plan, start(archive), &base_path);
        if !urls.is_empty() {
            return cli::print(explain::all(&mut visitor, urls, is_json));
        }
        let findings = links::check(&mut visitor, caches)?;
        is_sound = findings.is_empty();
        findings.print(is_json)
    })?;
    Ok(if is_sound { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Where a link leads depends on no body. A file that only an earlier release had does not count.
fn outline(options: Options) -> Options {
    Options {
        is_outline: true,
        methods: Vec::new(),
        minify: false,
        preloads: false,
        optimize: Default::default(),
        precompressed: false,
        sources_cache: None,
        release: Settings::OFF,
        progress: Style::Silent,
        ..options
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_lists_every_flag() {
        super::PROGRAM.assert_documented();
    }
}

//! The command lines of `kawipiko-archiver` and `kawipiko pack`, which differ in their defaults.

use std::cell::LazyCell;
use std::io::IsTerminal;
use std::path::PathBuf;

use shared::cli::{Arguments, Context, Error, Flag, Group, Program, Result};
use shared::log::{self, Level};

use crate::body::compress;
use crate::body::effort::Effort;
use crate::cache;
use crate::diagnostics::Diagnostics;
use crate::dialect::{Dialect, PLATFORM_CACHE_CONTROL};
use crate::options::Options;
use crate::pack::{check_strict, pack};
use crate::release::settings::{CachePolicy, Settings};
use crate::report::changes::Changes;
use crate::report::progress::Style;
use crate::site::listing;
use crate::sources::ignore::Verdict;
use crate::write::output;

const MAX_THREADS: usize = 1024;

const MAX_KEPT_RELEASES: u32 = 1_000;

/// The value that turns off a flag which takes one.
const OFF: &str = "false";

pub const PROGRAM: Program = Program {
    name: "kawipiko-archiver",
    summary: "Packs a site folder into one archive, for kawipiko-server to serve.",
    usage: &["--sources DIR --archive FILE [FLAG]..."],
    operands: 0,
    groups: &[FILES, COMPRESSION, CONVENTIONS, PLATFORM, RELEASES, RUNNING],
    manual: &[include_str!("../../man/kawipiko-archiver.1"), include_str!("../../man/kawipiko-site.5")],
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

const FILES: Group = Group {
    title: "Files",
    flags: &[
        Flag::value("sources", "DIR", "the folder that holds the site"),
        Flag::value("archive", "FILE", "the archive to make or replace"),
        Flag::value("include", "GLOB", "pack what would be ignored; repeats"),
        Flag::value("exclude", "GLOB", "ignore this too; repeats, and the last match wins"),
    ],
};

const COMPRESSION: Group = Group {
    title: "Compression and caches",
    flags: &[
        Flag::value(
            "compress",
            "LIST",
            "gzip, zopfli, brotli or identity (default); brotli,gzip stores both",
        ),
        Flag::value(
            "compress-level",
            "N",
            "one level, or a list such as brotli=9,gzip=6 (default: the best)",
        ),
        Flag::value("effort", "EFFORT", "best, quick, or auto: the best for what visitors need most"),
        Flag::switch("minify", "take comments and white space out of HTML, CSS and JavaScript"),
        Flag::switch("exclude-identity", "drop the uncompressed body where a compressed one is stored"),
        Flag::switch("include-precompressed", "use a.js.gz and a.js.br as encodings of a.js"),
        Flag::value("compress-cache", "FILE", "remember compressed bodies between runs"),
        Flag::value("sources-cache", "FILE", "remember digests and small files; may be the same file"),
    ],
};

const CONVENTIONS: Group = Group {
    title: "Paths and headers",
    flags: &[
        Flag::switch("exclude-index", "do not answer /dir/ with its index page"),
        Flag::switch("exclude-strip", "do not answer /a with a.html"),
        Flag::switch("exclude-slash-redirects", "do not redirect to add or remove a final slash"),
        Flag::switch("exclude-cache", "do not send Cache-Control"),
        Flag::switch("include-etag", "send an ETag with each body"),
        Flag::value("folder-listing", "FORMAT", "list a folder that has no index, in json or html"),
        Flag::switch("include-folder-listing", "the same as --folder-listing json"),
        Flag::switch("exclude-paths-index", "do not store the list of paths"),
    ],
};

/// These are flags of `kawipiko serve` too.
pub const PLATFORM: Group = Group {
    title: "Sites from other hosts",
    flags: &[
        Flag::value("platform", "NAME", "answer as netlify or cloudflare does"),
        Flag::value(
            "platform-config",
            "FILE",
            "the netlify.toml (default: in the site's folder or its parent)",
        ),
        Flag::switch("strict", "fail on any warning"),
    ],
};

const RELEASES: Group = Group {
    title: "Releases",
    flags: &[
        Flag::value("cache-policy", "POLICY", "fixed: an hour; auto: a year if fingerprinted, else no-cache"),
        Flag::value("previous", "FILE", "the archive of the release that this one replaces"),
        Flag::value("keep-releases", "N", "keep the fingerprinted files of N earlier releases (default: 5)"),
        Flag::switch("include-last-modified", "send the date on which each path's content last changed"),
        Flag::switch("deltas", "also store fingerprinted files as deltas from their predecessors"),
        Flag::switch("dictionary", "also store pages compressed with one shared dictionary, if that pays"),
    ],
};

const RUNNING: Group = Group {
    title: "Running",
    flags: &[
        Flag::value("threads", "N", "how many cores to use (default: all)"),
        Flag::switch("progress", "report progress (default: on a terminal)"),
        Flag::switch("debug", "log a line for each file"),
    ],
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
    let mut options = adjust(Options::recommended(sources, archive), &arguments)?;
    let default = LazyCell::new(cache::default_file);
    for (flag, cache) in
        [("sources-cache", &mut options.sources_cache), ("compress-cache", &mut options.compress_cache)]
    {
        *cache = file(&arguments, flag, || default.clone());
    }
    pack_and_report(&arguments, &options)
}

fn pack_and_report(arguments: &Arguments, options: &Options) -> Result<()> {
    if arguments.switch("debug") {
        log::set_level(Level::Debug);
    }
    output::clean_up_on_interrupt().context("cannot handle signals")?;
    let summary = pack(options)?;
    log::info!("{summary}");
    summary.changes.iter().flat_map(Changes::lines).for_each(|line| log::info!("{line}"));
    Ok(())
}

/// The options that the flags of [`PROGRAM`] stand for.
pub fn options(arguments: &Arguments) -> Result<Options> {
    let required = |flag| arguments.path(flag).ok_or_else(|| Error::missing(flag));
    adjust(Options::new(required("sources")?, required("archive")?), arguments)
}

/// Changes `defaults` as the flags of [`PLATFORM`] say.
pub fn adjust_platform(defaults: Options, arguments: &Arguments) -> Result<Options> {
    let options = Options { strict: arguments.switch("strict"), ..defaults };
    let dialect = match (arguments.value("platform", Dialect::platform)?, arguments.path("platform-config")) {
        (None, None) => return Ok(options),
        (Some(Dialect::Cloudflare), Some(_)) => {
            return Err(Error::usage(
                "--platform-config names a netlify.toml, which Cloudflare Pages does not read",
            ));
        }
        (Some(platform), None) => platform,
        (_, config) => Dialect::Netlify(config),
    };
    let (cache_control, mut release) = (Some(PLATFORM_CACHE_CONTROL), options.release.clone());
    if release.cache_policy == CachePolicy::Auto {
        release.cache_policy = CachePolicy::Platform;
    }
    Ok(Options { dialect, cache_control, release, etag: true, slash_redirects: false, ..options })
}

/// Changes `defaults` where a flag says so.
fn adjust(defaults: Options, arguments: &Arguments) -> Result<Options> {
    let mut defaults = adjust_platform(defaults, arguments)?;
    let mut naming = ["exclude-index", "exclude-strip", "exclude-slash-redirects"].into_iter();
    if let Dialect::Native(conventions) = &mut defaults.dialect {
        conventions.index = !arguments.switch("exclude-index");
        conventions.strip = !arguments.switch("exclude-strip");
    } else if let Some(flag) = naming.find(|flag| arguments.switch(flag)) {
        return Err(Error::usage(format!(
            "--{flag} does not go with --platform, which decides the paths of a file"
        )));
    }
    let methods = arguments.value("compress", |list| {
        compress::parse_methods(list.split(',').map(str::trim).filter(|&name| name != OFF))
    })?;
    let methods = methods.unwrap_or_else(|| defaults.methods.clone());
    let mut options = Options {
        methods: arguments
            .value("compress-level", |it| compress::with_levels(&methods, it))?
            .unwrap_or(methods),
        max_compressed: arguments.raw("compress").map_or(defaults.max_compressed, |_| u64::MAX),
        minify: arguments.switch("minify"),
        identity: !arguments.switch("exclude-identity"),
        precompressed: arguments.explicit_switch("include-precompressed").unwrap_or(defaults.precompressed),
        effort: setting(
            arguments,
            "effort",
            || Some(defaults.effort),
            || arguments.value("effort", Effort::parse),
        )?
        .unwrap_or(Effort::Best),
        sources_cache: file(arguments, "sources-cache", || None),
        compress_cache: file(arguments, "compress-cache", || None),
        slash_redirects: defaults.slash_redirects && !arguments.switch("exclude-slash-redirects"),
        listings: setting(
            arguments,
            "folder-listing",
            || arguments.switch("include-folder-listing").then_some(listing::Format::Json),
            || arguments.value("folder-listing", listing::Format::parse),
        )?,
        paths_index: !arguments.switch("exclude-paths-index"),
        cache_control: defaults.cache_control.filter(|_| !arguments.switch("exclude-cache")),
        etag: arguments.explicit_switch("include-etag").unwrap_or(defaults.etag),
        release: adjust_release(&defaults.release, arguments)?,
        threads: arguments.number("threads", 1..=MAX_THREADS)?.unwrap_or(defaults.threads),
        progress: progress_style(arguments),
        ..defaults
    };
    for (flag, glob) in arguments.each(&["include", "exclude"]) {
        let verdict = if flag == "include" { Verdict::Include } else { Verdict::Exclude };
        let glob = glob.to_string_lossy();
        options
            .filter
            .adjust(verdict, &glob)
            .map_err(|cause| Error::usage(format!("--{flag} '{glob}': {cause}")))?;
    }
    let archive = std::path::absolute(&options.archive).ok();
    for flag in ["sources-cache", "compress-cache"] {
        if arguments.path(flag).is_some_and(|cache| std::path::absolute(cache).ok() == archive) {
            return Err(Error::usage(format!(
                "--{flag} and --archive name the same file; give each its own"
            )));
        }
    }
    let diagnostics = Diagnostics::default();
    if options.methods.is_empty() && arguments.raw("compress-level").is_some() {
        diagnostics.warn("--compress-level has no effect without a compressor in --compress");
    }
    check_strict(&options, &diagnostics).map(|()| options)
}

fn adjust_release(defaults: &Settings, arguments: &Arguments) -> Result<Settings> {
    let switch = |flag, default| arguments.explicit_switch(flag).unwrap_or(default);
    let policy = || arguments.value("cache-policy", CachePolicy::parse);
    let keep = || arguments.number("keep-releases", 0..=MAX_KEPT_RELEASES);
    Ok(Settings {
        cache_policy: setting(arguments, "cache-policy", || Some(defaults.cache_policy), policy)?
            .unwrap_or(CachePolicy::Fixed),
        previous: file(arguments, "previous", || defaults.previous.clone()),
        keep: setting(arguments, "keep-releases", || Some(defaults.keep), keep)?.unwrap_or(0),
        last_modified: switch("include-last-modified", defaults.last_modified),
        deltas: switch("deltas", defaults.deltas),
        dictionary: switch("dictionary", defaults.dictionary),
    })
}

/// The value of a flag that can be turned [off](OFF), which gives nothing.
fn setting<T>(
    arguments: &Arguments,
    flag: &str,
    default: impl FnOnce() -> Option<T>,
    parse: impl FnOnce() -> Result<Option<T>>,
) -> Result<Option<T>> {
    match arguments.raw(flag) {
        None => Ok(default()),
        Some(value) if value == OFF => Ok(None),
        Some(_) => parse(),
    }
}

/// The same for a flag that names a file.
fn file(arguments: &Arguments, flag: &str, default: impl FnOnce() -> Option<PathBuf>) -> Option<PathBuf> {
    arguments.path(flag).map_or_else(default, |path| Some(path).filter(|path| path.as_os_str() != OFF))
}

fn progress_style(arguments: &Arguments) -> Style {
    // The lines of `--debug` would tear a bar apart.
    let can_draw = std::io::stderr().is_terminal() && !arguments.switch("debug");
    match arguments.explicit_switch("progress") {
        None | Some(true) if can_draw => Style::Bar,
        Some(true) => Style::Lines,
        _ => Style::Silent,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_lists_exactly_the_flags() {
        super::Program::assert_manuals_match(&[&super::PROGRAM, &super::PACK]);
    }
}

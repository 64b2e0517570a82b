//! The flags of a pack, in groups that other commands take too. Each group has a function that applies it.

use std::io::IsTerminal;
use std::path::PathBuf;

use shared::cli::{Arguments, Error, Flag, Group, Result};

use crate::body::compress;
use crate::body::effort::Effort;
use crate::diagnostics::Diagnostics;
use crate::dialect::{Dialect, PLATFORM_CACHE_CONTROL};
use crate::optimize::techniques::Techniques;
use crate::options::Options;
use crate::pack::check_strict;
use crate::release::settings::{CachePolicy, Settings};
use crate::report::progress::Style;
use crate::site::listing;
use crate::sources::ignore::Verdict;

const MAX_THREADS: usize = 1024;

const MAX_KEPT_RELEASES: u32 = 1_000;

/// The value that turns off a flag which takes one.
const OFF: &str = "false";

pub(super) const FILES: Group = Group {
    title: "Files",
    flags: &[
        Flag::value("sources", "DIR", "the folder that holds the site"),
        Flag::value("archive", "FILE", "the archive to make or replace"),
    ],
};

pub(crate) const MEMORY: Group = Group {
    title: "What earlier packs have left",
    flags: &[
        Flag::value("previous", "FILE", "the archive of the release that this one replaces"),
        Flag::value("compress-cache", "FILE", "remember compressed bodies between runs"),
        Flag::value("sources-cache", "FILE", "remember digests and small files; may be the same file"),
    ],
};

pub(crate) const SELECTION: Group = Group {
    title: "What to publish",
    flags: &[
        Flag::value("include", "GLOB", "pack what would be ignored; repeats"),
        Flag::value("exclude", "GLOB", "ignore this too; repeats, and the last match wins"),
        Flag::switch("include-precompressed", "use a.js.gz and a.js.br as encodings of a.js"),
        Flag::switch("minify", "take comments and white space out of HTML, CSS and JavaScript"),
        Flag::switch("preloads", "name in a page's Link header the stylesheets that it imports"),
        Flag::switch_or_list("optimize", "edit pages to appear sooner: references, styles, images, prefetch"),
    ],
};

pub(crate) const COMPRESSION: Group = Group {
    title: "Compression",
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
        Flag::switch("exclude-identity", "drop the uncompressed body where a compressed one is stored"),
    ],
};

pub(crate) const CONVENTIONS: Group = Group {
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

pub(crate) const RELEASES: Group = Group {
    title: "Releases",
    flags: &[
        Flag::value("cache-policy", "POLICY", "fixed: an hour; auto: a year if fingerprinted, else no-cache"),
        Flag::value("keep-releases", "N", "keep the fingerprinted files of N earlier releases (default: 5)"),
        Flag::switch("include-last-modified", "send the date on which each path's content last changed"),
        Flag::switch("deltas", "also store fingerprinted files as deltas from their predecessors"),
        Flag::switch("dictionary", "also store pages compressed with one shared dictionary, if that pays"),
    ],
};

pub(crate) const RUNNING: Group = Group {
    title: "Running",
    flags: &[
        Flag::value("threads", "N", "how many cores to use (default: all)"),
        Flag::switch("progress", "report progress (default: on a terminal)"),
        Flag::switch("debug", "log a line for each file"),
    ],
};

/// Internal: those that shape a site, which `kawipiko serve` takes too.
#[doc(hidden)]
pub const SITE: [Group; 3] = [SELECTION, CONVENTIONS, PLATFORM];

/// Changes `defaults` as every group but [`FILES`] and [`MEMORY`] says.
pub(crate) fn adjust(defaults: Options, arguments: &Arguments) -> Result<Options> {
    let options = adjust_compression(adjust_site(defaults, arguments)?, arguments)?;
    Ok(Options {
        release: adjust_release(&options.release, arguments)?,
        threads: arguments.number("threads", 1..=MAX_THREADS)?.unwrap_or(options.threads),
        progress: progress_style(arguments),
        ..options
    })
}

/// The same for [`MEMORY`]. `cache` gives the default of both caches.
pub(crate) fn adjust_files(
    mut options: Options,
    arguments: &Arguments,
    cache: impl Fn() -> Option<PathBuf>,
) -> Result<Options> {
    let archive = std::path::absolute(&options.archive).ok();
    for flag in ["sources-cache", "compress-cache"] {
        if arguments.path(flag).is_some_and(|cache| std::path::absolute(cache).ok() == archive) {
            return Err(Error::usage(format!(
                "--{flag} and --archive name the same file; give each its own"
            )));
        }
    }
    options.sources_cache = file(arguments, "sources-cache", &cache);
    options.compress_cache = file(arguments, "compress-cache", &cache);
    options.release.previous = file(arguments, "previous", || options.release.previous.clone());
    Ok(options)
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

/// Internal: the same for [`SITE`].
#[doc(hidden)]
pub fn adjust_site(defaults: Options, arguments: &Arguments) -> Result<Options> {
    let mut options = adjust_platform(defaults, arguments)?;
    let mut naming = ["exclude-index", "exclude-strip", "exclude-slash-redirects"].into_iter();
    if let Dialect::Native(conventions) = &mut options.dialect {
        conventions.index = !arguments.switch("exclude-index");
        conventions.strip = !arguments.switch("exclude-strip");
    } else if let Some(flag) = naming.find(|flag| arguments.switch(flag)) {
        return Err(Error::usage(format!(
            "--{flag} does not go with --platform, which decides the paths of a file"
        )));
    }
    for (flag, glob) in arguments.each(&["include", "exclude"]) {
        let verdict = if flag == "include" { Verdict::Include } else { Verdict::Exclude };
        let glob = glob.to_string_lossy();
        options
            .filter
            .adjust(verdict, &glob)
            .map_err(|cause| Error::usage(format!("--{flag} '{glob}': {cause}")))?;
    }
    Ok(Options {
        minify: arguments.switch("minify"),
        preloads: arguments.explicit_switch("preloads").unwrap_or(options.preloads),
        optimize: arguments.value("optimize", Techniques::parse)?.unwrap_or_default(),
        precompressed: arguments.explicit_switch("include-precompressed").unwrap_or(options.precompressed),
        slash_redirects: options.slash_redirects && !arguments.switch("exclude-slash-redirects"),
        listings: setting(
            arguments,
            "folder-listing",
            || arguments.switch("include-folder-listing").then_some(listing::Format::Json),
            || arguments.value("folder-listing", listing::Format::parse),
        )?,
        paths_index: !arguments.switch("exclude-paths-index"),
        cache_control: options.cache_control.filter(|_| !arguments.switch("exclude-cache")),
        etag: arguments.explicit_switch("include-etag").unwrap_or(options.etag),
        ..options
    })
}

fn adjust_compression(defaults: Options, arguments: &Arguments) -> Result<Options> {
    let methods = arguments.value("compress", |list| {
        compress::parse_methods(list.split(',').map(str::trim).filter(|&name| name != OFF))
    })?;
    let methods = methods.unwrap_or_else(|| defaults.methods.clone());
    let options = Options {
        methods: arguments
            .value("compress-level", |it| compress::with_levels(&methods, it))?
            .unwrap_or(methods),
        max_compressed: arguments.raw("compress").map_or(defaults.max_compressed, |_| u64::MAX),
        identity: !arguments.switch("exclude-identity"),
        effort: setting(
            arguments,
            "effort",
            || Some(defaults.effort),
            || arguments.value("effort", Effort::parse),
        )?
        .unwrap_or(Effort::Best),
        ..defaults
    };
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
        keep: setting(arguments, "keep-releases", || Some(defaults.keep), keep)?.unwrap_or(0),
        last_modified: switch("include-last-modified", defaults.last_modified),
        deltas: switch("deltas", defaults.deltas),
        dictionary: switch("dictionary", defaults.dictionary),
        ..defaults.clone()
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

pub(crate) fn progress_style(arguments: &Arguments) -> Style {
    // The lines of `--debug` would tear a bar apart.
    let can_draw = std::io::stderr().is_terminal() && !arguments.switch("debug");
    match arguments.explicit_switch("progress") {
        None | Some(true) if can_draw => Style::Bar,
        Some(true) => Style::Lines,
        _ => Style::Silent,
    }
}

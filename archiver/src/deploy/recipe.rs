//! All that decides the archive of a release, besides the release before it and the time.

use std::path::Path;

use serde::{Deserialize, Serialize};
use shared::cli::{Arguments, Error, Group, Program, Result};
use shared::log::{self, Level};

use super::manifest::Blob;
use crate::command::PACK;
use crate::command::flags::{self, COMPRESSION, CONVENTIONS, PLATFORM, RELEASES, RUNNING, SELECTION};
use crate::options::Options;
use crate::report::progress::Style;

/// The flags of `pack` that shape an archive. Of them only `--platform-config` names a path.
pub(super) const SHAPING: [Group; 5] = [SELECTION, COMPRESSION, CONVENTIONS, PLATFORM, RELEASES];

/// What a host accepts.
const RECEIVED: Program = Program {
    operands: 0,
    groups: &[SELECTION, COMPRESSION, CONVENTIONS, PLATFORM, RELEASES, RUNNING],
    ..PACK
};

/// They are stored with each release, and each glob is compiled.
const MAX_FLAGS: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Recipe {
    pub manifest: Blob,
    pub flags: Vec<String>,
    pub is_preview: bool,
}

/// The flags of `groups` that were given, as a host is to get them. A `netlify.toml` travels with the sources.
pub(super) fn words(arguments: &Arguments, groups: &[Group]) -> Vec<String> {
    let word = |(flag, value): (&str, &std::ffi::OsStr)| match flag {
        "platform-config" => (!value.is_empty()).then(|| "--platform=netlify".into()),
        _ => Some(format!("--{flag}={}", value.display())),
    };
    arguments.given(groups).filter_map(word).collect()
}

impl Recipe {
    /// For a pack into `archive`, of the site that `state` stands for in the cache.
    pub fn options(&self, running: &[String], state: &Path, archive: &Path) -> Result<Options> {
        let words = self.flags.iter().chain(running);
        if words.clone().map(|word| word.len() + 1).sum::<usize>() > MAX_FLAGS {
            return Err(Error::usage("the flags may take 64 KiB at most"));
        }
        let arguments = RECEIVED.parse(words)?;
        if arguments.raw("platform-config").is_some() {
            return Err(Error::usage("no flag may name a path on the host"));
        }
        if arguments.switch("debug") {
            log::set_level(Level::Debug);
        }
        let defaults = Options::recommended(state, archive);
        let cores = defaults.threads;
        let mut options = flags::adjust(defaults, &arguments)?;
        options.threads = options.threads.min(cores);
        let is_silent = arguments.explicit_switch("progress") == Some(false);
        options.progress = if is_silent { Style::Silent } else { Style::LinesIfSlow };
        if self.is_preview {
            options.noindex = true;
            (options.release.keep, options.release.deltas, options.release.dictionary) = (0, false, false);
        }
        Ok(options)
    }
}

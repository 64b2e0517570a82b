//! Looks at a site's folder on this machine: which files it publishes, and what is left out.

use std::path::{Path, PathBuf};

use shared::cli::Result;
use shared::log::debug;

use crate::diagnostics::Diagnostics;
use crate::dialect::Config;
use crate::options::Options;
use crate::report::summary::Omitted;
use crate::sources::stamp::FileId;
use crate::sources::walk::{self, Inventory, Omissions};
use crate::write::output::Output;

/// How many ignored paths the summary names.
const NAMED_IGNORED: usize = 3;

/// All that a pack needs to know of its sources.
pub(crate) struct Survey {
    pub inventory: Inventory,
    pub config: Option<Config>,
    pub omitted: Option<Omitted>,
}

pub(crate) fn survey(
    options: &Options,
    output: Option<&Output>,
    diagnostics: &Diagnostics,
) -> Result<Survey> {
    let (mut inventory, omissions) = walk_sources(options, output)?;
    options.dialect.withhold(&mut inventory, diagnostics);
    let omitted = Some(report_omissions(&omissions, &inventory, &options.sources, diagnostics));
    Ok(Survey { inventory, config: options.dialect.load_config(&options.sources, diagnostics)?, omitted })
}

/// Walks the sources, passing over the archive, its replacement, the caches and `netlify.toml`.
pub(crate) fn walk_sources(options: &Options, output: Option<&Output>) -> Result<(Inventory, Omissions)> {
    let config = options.dialect.config(&options.sources);
    let named = options.own_files().chain(&config).map(|path| path.metadata());
    let own = named.chain(output.map(|it| it.file.metadata())).flatten();
    walk::walk(
        &options.sources,
        &options.filter,
        options.follows_links_out,
        &own.map(|metadata| FileId::of(&metadata)).collect::<Vec<_>>(),
    )
}

fn report_omissions(
    omissions: &Omissions,
    inventory: &Inventory,
    top: &Path,
    diagnostics: &Diagnostics,
) -> Omitted {
    let warn =
        |location: &Path, message: &str| diagnostics.warn(format_args!("{}: {message}", location.display()));
    omissions.ignored.iter().for_each(|location| debug!("{}: ignored", location.display()));
    omissions.skipped.iter().for_each(|(location, why)| warn(location, &format!("skipped, as it is {why}")));
    for location in &omissions.hidden {
        let name = location.file_name().unwrap_or_default().display();
        warn(
            location,
            &format!("ignored for its leading dot; publish it with --include '{name}', or --exclude it"),
        );
    }
    if let Some(folder) = inventory.folder(b"/__/") {
        let hidden =
            "the server's own pages hide heartbeat and kawipiko/ here, and --special-pages-disable hides all";
        warn(&folder.location, hidden);
    }
    if inventory.sources().next().is_none() {
        warn(top, "holds no file to pack, so every request will get 404");
    }
    let within_site = |location: &PathBuf| location.strip_prefix(top).unwrap_or(location).to_owned();
    Omitted {
        ignored: omissions.ignored.len() as u64,
        first_ignored: omissions.ignored.iter().take(NAMED_IGNORED).map(within_site).collect(),
        skipped: omissions.skipped.len() as u64,
    }
}

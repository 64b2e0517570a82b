//! The three ways to read a site: ours, Netlify's and that of Cloudflare Pages.
//!
//! Each has its own parsers, names for files and order of rules, and all give the same [`Rules`]. The server knows
//! no dialect, only the few switches of [`Routing`](shared::archive::Routing).

mod cloudflare;
mod native;
mod netlify;
mod platform;

use std::path::{Path, PathBuf};

use shared::cli::Result;
use shared::headers::Headers;

pub(crate) use self::netlify::config::Config;
use crate::diagnostics::Diagnostics;
use crate::rules::route::Rules;
use crate::site::Naming;
use crate::site::native::Conventions;
use crate::sources::walk::Inventory;

/// What both platforms send unless a rule says otherwise.
pub(crate) const PLATFORM_CACHE_CONTROL: &str = "public, max-age=0, must-revalidate";

/// Server code and its settings, which can hold secrets. A final slash marks a folder.
const NEVER_PUBLISHED: [&str; 9] = [
    "/_worker.js",
    "/_worker.js/",
    "/_routes.json",
    "/wrangler.toml",
    "/wrangler.json",
    "/wrangler.jsonc",
    "/netlify.toml",
    "/netlify/functions/",
    "/netlify/edge-functions/",
];

#[derive(Clone, Debug)]
pub(crate) enum Dialect {
    Native(Conventions),
    /// With the `netlify.toml` that was named, if any.
    Netlify(Option<PathBuf>),
    Cloudflare,
}

impl Dialect {
    /// Parses `--platform`.
    pub fn platform(name: &str) -> Result<Self, &'static str> {
        match name {
            "netlify" => Ok(Self::Netlify(None)),
            "cloudflare" => Ok(Self::Cloudflare),
            _ => Err("expected netlify or cloudflare"),
        }
    }

    /// The file that holds more rules for the site in `sources`.
    pub fn config(&self, sources: &Path) -> Option<PathBuf> {
        let Self::Netlify(named) = self else { return None };
        named.clone().or_else(|| netlify::config::find(sources))
    }

    /// Reads that file. Where only a platform would, it warns instead.
    pub fn load_config(&self, sources: &Path, diagnostics: &Diagnostics) -> Result<Option<Config>> {
        if let Self::Native(_) = self {
            netlify::config::warn_if_unread(sources, diagnostics);
        }
        self.config(sources).map(|path| Config::load(&path)).transpose()
    }

    /// Makes `headers` those that the host sends by default, but for the caching.
    pub fn adjust_defaults(&self, headers: &mut Headers) {
        match self {
            Self::Native(_) => {}
            Self::Netlify(_) => netlify::adjust_defaults(headers),
            Self::Cloudflare => cloudflare::adjust_defaults(headers),
        }
    }

    /// Takes out of `inventory` what a platform would run, and not publish.
    pub fn withhold(&self, inventory: &mut Inventory, diagnostics: &Diagnostics) {
        let own: &[&str] = match self {
            Self::Native(_) => return,
            Self::Netlify(_) => &[],
            Self::Cloudflare => &cloudflare::NEVER_PUBLISHED,
        };
        for location in NEVER_PUBLISHED.iter().chain(own).filter_map(|path| inventory.remove(path.as_bytes()))
        {
            let cause = "it is for a platform to run or read, and does nothing here";
            diagnostics.warn(format_args!("{}: not published: {cause}", location.display()));
        }
    }

    /// The names of the files in `inventory`, and the site's rules.
    pub fn read<'a>(
        &self,
        inventory: &'a Inventory,
        config: Option<&Config>,
        diagnostics: &Diagnostics,
    ) -> Result<(Box<dyn Naming + 'a>, Rules<'a>)> {
        fn boxed<'a>((naming, rules): (impl Naming + 'a, Rules<'a>)) -> (Box<dyn Naming + 'a>, Rules<'a>) {
            (Box::new(naming), rules)
        }
        match self {
            Self::Native(conventions) => native::read(inventory, *conventions, diagnostics).map(boxed),
            Self::Netlify(_) => netlify::read(inventory, config, diagnostics).map(boxed),
            Self::Cloudflare => cloudflare::read(inventory, diagnostics).map(boxed),
        }
    }
}

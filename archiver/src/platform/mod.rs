//! Front ends for sites that were written for another host.
//!
//! Each reads the rules files as its platform does, and compiles them to the trees that our own rules become. The
//! server knows no platform, only the few switches of [`Routing`](shared::archive::Routing).

mod cloudflare;
mod headers;
mod netlify;
mod report;
mod rule;

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use shared::cli::Result;
use shared::headers::Headers;
use shared::log::warn;

pub(crate) use self::netlify::config;
use self::report::Report;
use crate::rules::Rules;
use crate::site::{Naming, Site};
use crate::sources::walk::Inventory;

/// What both platforms send unless a rule says otherwise.
pub(crate) const CACHE_CONTROL: &str = "public, max-age=0, must-revalidate";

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

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Platform {
    /// With the `netlify.toml` that was named, if any.
    Netlify(Option<PathBuf>),
    Cloudflare,
}

impl Platform {
    pub fn parse(name: &str) -> Result<Self, &'static str> {
        match name {
            "netlify" => Ok(Self::Netlify(None)),
            "cloudflare" => Ok(Self::Cloudflare),
            _ => Err("expected netlify or cloudflare"),
        }
    }

    /// The file that holds more rules for the site in `sources`.
    pub fn config(&self, sources: &Path) -> Option<PathBuf> {
        match self {
            Self::Netlify(named) => named.clone().or_else(|| config::find(sources)),
            Self::Cloudflare => None,
        }
    }

    pub fn naming(&self) -> Naming {
        match self {
            Self::Netlify(_) => netlify::NAMING,
            Self::Cloudflare => cloudflare::NAMING,
        }
    }

    /// Makes `headers` those that the platform sends by default, but for the caching.
    pub fn adjust_defaults(&self, headers: &mut Headers) {
        match self {
            Self::Netlify(_) => netlify::adjust_defaults(headers),
            Self::Cloudflare => cloudflare::adjust_defaults(headers),
        }
    }

    /// Takes out of `inventory` what the platform would run, and not publish.
    pub fn withhold(&self, inventory: &mut Inventory) {
        let own: &[&str] = if *self == Self::Cloudflare { &cloudflare::NEVER_PUBLISHED } else { &[] };
        for location in NEVER_PUBLISHED.iter().chain(own).filter_map(|path| inventory.remove(path.as_bytes()))
        {
            warn!(
                "{}: not published: it is for a platform to run or read, and does nothing here",
                location.display()
            );
        }
    }

    /// Warns of each line that it leaves out. Fails if one protects content.
    pub fn rules<'a>(&self, site: &Site<'a>, sources: &Path) -> Result<Rules<'a>> {
        let mut report = Report::new(self);
        let [redirects, headers] = report.read_rules_files(site)?;
        let rules = match self {
            Self::Netlify(_) => {
                netlify::compile(site, &redirects, &headers, self.config(sources), &mut report)?
            }
            Self::Cloudflare => cloudflare::compile(site, &redirects, &headers, &mut report),
        };
        report.into_result().map(|()| rules)
    }
}

impl Display for Platform {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Netlify(_) => "Netlify",
            Self::Cloudflare => "Cloudflare Pages",
        })
    }
}

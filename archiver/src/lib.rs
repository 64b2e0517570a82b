//! Packs a site folder into an archive, and looks inside archives.
//!
//! | module | job |
//! | --- | --- |
//! | `sources` | lists the files |
//! | `site`, `rules` | decide which paths they answer, and with which headers |
//! | `platform` | does the same for a site written for Netlify or Cloudflare Pages |
//! | `body`, `cache` | compress their content, and remember the result between runs |
//! | `release` | compares them with the previous release: caching, dates, kept files and dictionaries |
//! | `pack` | takes each file through those steps, and writes the archive |
//! | `report` | shows progress and the summary |

mod body;
mod cache;
pub mod command;
pub mod inspect;
mod options;
mod os;
mod pack;
mod platform;
mod release;
mod report;
mod rules;
mod site;
mod sources;
mod watch;

pub use options::Options;
pub use pack::pack;
pub use report::summary::Summary;
pub use watch::watch;

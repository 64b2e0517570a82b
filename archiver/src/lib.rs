//! Packs a site folder into an archive, and looks inside archives.
//!
//! `walk` lists the files, `site` and `rules` decide which paths they answer, and `pipeline` takes
//! each one through `prepare` (on any thread) and `assemble` (in order) into `output`.

mod assemble;
mod cache;
pub mod command;
mod compress;
mod content;
mod ignore;
pub mod inspect;
mod listing;
mod media_type;
mod options;
mod os;
mod output;
mod pack;
mod pipeline;
mod prepare;
mod progress;
mod rules;
mod site;
mod stamp;
mod summary;
mod walk;
mod watch;

pub use options::Options;
pub use pack::pack;
pub use summary::Summary;
pub use watch::watch;

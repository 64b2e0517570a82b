//! A server with the default flags and no socket, for `kawipiko check`.

use shared::about::Build;
use shared::cli::{Arguments, Result};
use shared::probe::Start;
use worker::{Content, Service, Settings, Sites};

use crate::load::pages;

/// Internal. Of the server's flags, `arguments` has only `--base-path`.
#[doc(hidden)]
pub fn probe(arguments: &Arguments, build: &'static Build) -> Result<Start> {
    let base_path = arguments.value("base-path", str::parse)?.unwrap_or_default();
    let settings = Settings { pages: pages::special(build)?, ..Settings::default() };
    Ok(Box::new(|archive| {
        let content = Content::Sites(Sites::new(Some(archive), Vec::new()));
        worker::probe(Service::new(content, settings).with_base_path(base_path))
    }))
}

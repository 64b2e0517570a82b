//! Has an open page reload itself when the site changes, for `kawipiko serve --live`.

use std::hash::{DefaultHasher, Hash, Hasher};

use crate::sources::walk::Inventory;

/// The dot keeps it apart from the site's own files.
pub(crate) const SCRIPT_PATH: &str = "/.kawipiko-live.js";

/// Pages and the script each name the state of the site that they were packed from. The script fetches itself again
/// and again, and reloads the page when the two differ. So a change is seen even if it comes while the page loads.
pub(crate) struct Live {
    state: String,
    /// What the server puts before every path.
    base_path: String,
}

impl Live {
    pub fn new(inventory: &Inventory, base_path: &str) -> Self {
        let mut hasher = DefaultHasher::new();
        inventory.hash(&mut hasher);
        let mut encoded = Vec::new();
        shared::url::encode_url(base_path.trim_end_matches('/').as_bytes(), &mut encoded);
        let base_path = String::from_utf8_lossy(&encoded).replace('&', "&amp;");
        Self { state: format!("{:016x}", hasher.finish()), base_path }
    }

    pub fn script(&self) -> String {
        format!("// state {}\n{}", self.state, include_str!("live.js"))
    }

    /// One that says `text`, and reloads itself too.
    pub fn page(&self, text: &str) -> Vec<u8> {
        let page = format!("<!doctype html>\n<meta name=\"color-scheme\" content=\"light dark\">\n<p>{text}");
        self.inject(page.as_bytes()).unwrap_or_default()
    }

    /// `page` with the script at its end, where a browser takes it to be in the body. Nothing for a page in UTF-16.
    pub fn inject(&self, page: &[u8]) -> Option<Vec<u8>> {
        let Self { state, base_path } = self;
        let tag =
            format!("<script async src=\"{base_path}{SCRIPT_PATH}\" data-state=\"{state}\"></script>\n");
        (!matches!(page, [0xff, 0xfe, ..] | [0xfe, 0xff, ..])).then(|| [page, tag.as_bytes()].concat())
    }
}

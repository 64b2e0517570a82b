//! The switches by which an archive changes how the server routes, so that it can answer as another host does.

use std::borrow::Cow;

/// All are off in an archive that follows our own conventions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Routing {
    /// A path is redirected to its lower case if only that has an entry, and header rules see it in lower case.
    pub folds_case: bool,
    /// The header rules do not apply to redirects.
    pub bare_redirects: bool,
    /// A rewrite to a path whose entry is a redirect sends that redirect.
    pub rewrites_redirect: bool,
}

impl Routing {
    /// `path` in lower case, if case is folded. Only ASCII letters change.
    pub fn fold(self, path: &[u8]) -> Cow<'_, [u8]> {
        if self.folds_case && path.iter().any(u8::is_ascii_uppercase) {
            return path.to_ascii_lowercase().into();
        }
        path.into()
    }

    pub(super) fn encode(self) -> u8 {
        u8::from(self.folds_case) | u8::from(self.bare_redirects) << 1 | u8::from(self.rewrites_redirect) << 2
    }

    pub(super) fn decode(bits: u8) -> Self {
        Self { folds_case: bits & 1 != 0, bare_redirects: bits & 2 != 0, rewrites_redirect: bits & 4 != 0 }
    }
}

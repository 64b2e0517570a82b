//! The bytes of a response: holding them, and compressing them.

pub(crate) mod common;
pub(crate) mod compress;
pub(crate) mod content;
pub(crate) mod delta;
pub(crate) mod digests;
pub(crate) mod edit;
pub(crate) mod effort;
pub(crate) mod live;
#[cfg(feature = "minify")]
pub(crate) mod minify;
pub(crate) mod precompressed;
pub(crate) mod stored;
#[cfg(feature = "webp")]
pub(crate) mod webp;

//! `--preloads` and `--optimize`: pages that appear sooner, and look and behave as before.
//!
//! Only pages are edited. Any other file keeps its bytes at its own URL, and may get an
//! [edition](shared::archive::edition) beside that, to which pages then point. So a reference that is missed, or a page
//! of an earlier release, still gets what it did. Whatever is in doubt is left alone, and counted.

pub(crate) mod editions;
mod mentions;
mod outline;
pub(crate) mod page;
pub(crate) mod preloads;
mod resolve;
mod sheet;
pub(crate) mod survey;
pub(crate) mod techniques;

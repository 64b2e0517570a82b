//! The site folder as it lies on disk: which files it holds, and whether they have changed.

pub(crate) mod ignore;
pub(crate) mod stamp;
pub(crate) mod walk;

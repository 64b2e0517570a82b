//! What the user is told while a pack runs, and when it ends.

pub(crate) mod changes;
pub(crate) mod count;
pub(crate) mod progress;
pub(crate) mod summary;

//! What the server measures about itself: totals for `--report`, and the profiles of workers.

pub mod profile;
pub mod report;

//! What the server tells its operator: logs, counters and metrics.

pub(crate) mod counters;
pub mod logs;
pub mod metrics;

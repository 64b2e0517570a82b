//! The archive format, URL paths and command-line helpers.

pub mod cli;
pub mod log;

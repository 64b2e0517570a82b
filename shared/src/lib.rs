//! The archive format, URL paths and command-line helpers.

pub mod about;
pub mod archive;
pub mod cli;
mod compat;
mod error;
pub mod fields;
pub mod headers;
pub mod log;
pub mod manual;
pub mod pattern;
#[doc(hidden)]
pub mod probe;
#[doc(hidden)]
pub mod sites;
pub mod url;
mod wire;

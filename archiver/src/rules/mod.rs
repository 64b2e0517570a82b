//! Redirect rules and header blocks, apart from the dialect in which they are written.
//!
//! `reader` takes a file's lines to a dialect's parser, which makes the `rule`s. The dialect turns those into
//! `route`s, in the order in which the server tries them.

pub(crate) mod order;
pub(crate) mod pattern;
pub(crate) mod reach;
pub(crate) mod reader;
pub(crate) mod route;
pub(crate) mod rule;
pub(crate) mod target;
pub(crate) mod text;

//! Reads pages and stylesheets as a browser does. No input is an error.

pub(crate) mod css;
pub(crate) mod html;
pub(crate) mod references;
pub(crate) mod url;

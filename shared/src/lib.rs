//! The archive format, URL paths and command-line helpers.

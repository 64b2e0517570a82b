//! HTTP/3 in memory, on a virtual clock.

mod errors;
mod harness;
mod lifecycle;
mod requests;
mod sharing;

//! HTTP/3 in memory, on a virtual clock.

mod errors;
mod lifecycle;
mod requests;
mod rig;
mod sharing;

//! Internal: `kawipiko deploy` and its kin. A site's sources go to each host, which packs them beside its live archive.
//!
//! `send` is the end that the user runs, and `receive` the one on the host. They share only the modules beside them.

mod channel;
mod chunks;
pub mod command;
mod manifest;
mod protocol;
mod receive;
mod recipe;
mod send;

pub use receive::{Allowed, receive};

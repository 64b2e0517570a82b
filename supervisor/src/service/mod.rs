//! What an init system sees of the server: a daemon with a pidfile, which obeys signals and reports its state.

pub mod capacity;
pub mod daemon;
pub mod pidfile;
pub mod signals;
pub mod systemd;

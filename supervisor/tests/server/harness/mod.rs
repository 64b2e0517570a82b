//! What every test is written in: a [`Site`] is packed and becomes a [`Server`], which a [`Client`] asks.

mod client;
mod http1;
pub mod http2;
mod http3;
mod installed;
mod load;
mod log;
mod metrics;
mod program;
mod server;
mod site;
pub mod tls;

use std::thread;
use std::time::{Duration, Instant};

pub use nix::sys::signal::Signal::*;

pub use client::{Client, Protocol, Response, block_on, request};
pub use http3::Quic;
pub use installed::Installed;
pub use load::{Load, Reuse};
pub use metrics::{METRICS, ask_metrics, metric};
pub use program::{Finished, Public, all_in_one, finish, server_program, unprivileged};
pub use server::{Server, is_alive};
pub use site::{PACKED_AT, Site, noise};

/// How long any one event may take. Only a failing test waits this long, so it allows for a very busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits for something that announces itself in no other way.
#[track_caller]
pub fn eventually(what: &str, mut has_happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !has_happened() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

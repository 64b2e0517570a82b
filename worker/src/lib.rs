//! One process that serves archives.
//!
//! ```text
//! event_loop -> tcp -> h1 | h2 -> responder -> respond
//!            -> quic -> h3 ----^
//! ```
//!
//! The protocols do no I/O, and [`run`] is the way in.

mod budget;
pub mod control;
mod counters;
mod encoder;
mod event_loop;
#[doc(hidden)]
pub mod h1;
#[doc(hidden)]
pub mod h2;
#[doc(hidden)]
pub mod h3;
mod huffman;
mod limits;
pub mod logs;
mod mapping;
pub mod metrics;
mod os;
mod output;
mod prefixed;
mod process;
pub mod quic;
mod request;
mod respond;
mod responder;
mod section;
mod service;
mod tcp;
#[cfg(test)]
mod testing;
pub mod tls;

pub use counters::{Counter, Counters};
pub use limits::Timeouts;
pub use process::{Assignment, Listener, Station, run};
pub use request::Kind;
pub use service::{Content, Dummy, Page, Service, Settings, Sites};
/// For driving a protocol in memory, as the tests and fuzzers do. These and the protocols may change at any time.
#[doc(hidden)]
pub use {
    output::Output,
    request::{Field, Peer, Request, Version},
    responder::Responder,
};

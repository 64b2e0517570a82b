//! One process that serves archives. Each folder is a layer:
//!
//! ```text
//! process -> event_loop -> transport (tcp, tls, quic) -> http (h1, h2, h3) -> respond (routing, ranges, ...)
//! ```
//!
//! `sites` says which `release` serves a host, and a `change` from the supervisor alters that. `proxy` reads what
//! proxies say of a client, `paging` keeps the disk off the path above, `pressure` says who gives way in a shortage,
//! `telemetry` holds the logs and the metrics, and `os` the system calls.
//! [`Worker::run`] is the way in.

#[doc(hidden)]
pub mod change;
mod compat;
pub mod control;
mod event_loop;
mod http;
mod limits;
mod mapping;
mod os;
mod paging;
mod pressure;
mod probe;
mod process;
pub mod proxy;
mod release;
mod respond;
mod settings;
mod sites;
mod telemetry;
mod transport;

#[doc(hidden)]
pub use compat::{Assignment, Responder, Station, run};
pub use event_loop::{Listener, Thread};
pub use http::request::Kind;
/// For driving a protocol in memory, as the tests and fuzzers do. These and the protocols may change at any time.
#[doc(hidden)]
pub use http::{
    body::Body,
    h1, h2, h3,
    handler::{Handler, Reply},
    output::Output,
    priority::Priority,
    request::{Field, Peer, Request, Version},
};
pub use limits::Timeouts;
pub use os::mapping::{SharedMemory, memory_file};
pub use os::{is_portable, pause};
pub use process::Worker;
pub use respond::base_path::BasePath;
pub use respond::service::{Content, Dummy, Service, Sites};
pub use settings::{Page, Settings};
pub use telemetry::counters::{Counter, Counters};
pub use telemetry::{logs, metrics};
pub use transport::{quic, tls};
/// Internal: for the supervisor.
#[doc(hidden)]
pub use {
    os::{passing, trim_heap, truncation},
    probe::probe,
    release::Release,
    telemetry::counters::SiteCounters,
};

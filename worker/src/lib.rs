//! One process that serves archives. Each folder is a layer:
//!
//! ```text
//! process -> event_loop -> transport (tcp, tls, quic) -> http (h1, h2, h3) -> respond (routing, ranges, ...)
//! ```
//!
//! `proxy` reads what proxies say of a client, `paging` keeps the disk off that path, `telemetry` holds the logs and the metrics, and `os` the system calls.
//! [`Worker::run`] is the way in.

mod compat;
mod event_loop;
mod http;
mod os;
mod paging;
mod process;
pub mod proxy;
mod respond;
mod telemetry;
mod transport;

#[doc(hidden)]
pub use compat::{Assignment, Responder, Station, run};
pub use http::limits::Timeouts;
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
pub use os::mapping::{SharedMemory, memory_file};
pub use os::{is_portable, pause};
pub use process::{Listener, Thread, Worker, control};
pub use respond::base_path::BasePath;
pub use respond::service::{Content, Dummy, Page, Service, Settings, Sites};
pub use telemetry::counters::{Counter, Counters};
pub use telemetry::{logs, metrics};
pub use transport::{quic, tls};

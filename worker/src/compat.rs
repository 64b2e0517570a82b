//! Earlier names of public items, which programs written against a release still use.

use std::io;
use std::net::UdpSocket;
use std::ops::Range;
use std::os::unix::net::UnixStream;

pub use crate::event_loop::Thread as Station;
pub use crate::http::handler::Handler as Responder;
use crate::os::mapping::SharedMemory;
use crate::process::Worker;
use crate::respond::service::Service;
use crate::telemetry::counters::Counters;
use crate::telemetry::metrics::Metrics;
use crate::transport::quic::{Channels, Sockets, ThreadSockets};
use crate::transport::tls::Tls;

/// See [`Worker`].
pub struct Assignment {
    pub service: &'static Service,
    pub tls: Option<Tls>,
    pub stations: Vec<Station>,
    pub control: UnixStream,
}

/// See [`Worker::run`].
pub fn run(Assignment { service, tls, stations, control }: Assignment) -> io::Result<()> {
    Worker { service, tls, threads: stations, control }.run()
}

impl Sockets {
    /// Like [`share`](Self::share), with memory of its own.
    pub fn new(listeners: Vec<Vec<UdpSocket>>, threads: usize) -> io::Result<Self> {
        Self::share(listeners, threads, &mut SharedMemory::default())
    }

    #[doc(hidden)]
    pub fn into_stations(self, own: Channels, threads: Range<usize>) -> Vec<ThreadSockets> {
        self.into_threads(own, threads)
    }
}

impl Counters {
    /// Zeroed counters for so many threads, shared with every process forked from now on.
    pub fn share(count: usize) -> io::Result<&'static [Self]> {
        Ok(SharedMemory::default().map(count)?.0)
    }
}

impl Metrics {
    /// Starts from zero, with counters for so many threads.
    pub fn share(threads: usize) -> io::Result<Self> {
        Self::map(&mut SharedMemory::default(), threads)
    }
}

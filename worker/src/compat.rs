//! Earlier names of public items, which programs written against a release still use.

use std::io;
use std::ops::Range;
use std::os::unix::net::UnixStream;

use crate::transport::quic::{Channels, Sockets, ThreadSockets};
use crate::transport::tls::Tls;
pub use crate::{Handler as Responder, Thread as Station};
use crate::{Service, Worker};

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
    #[doc(hidden)]
    pub fn into_stations(self, own: Channels, threads: Range<usize>) -> Vec<ThreadSockets> {
        self.into_threads(own, threads)
    }
}

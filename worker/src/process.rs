//! A worker from its fork to its exit: starts the threads, says that it is ready, and serves.

use std::io::{self, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::thread;

use crate::control::{Order, READY};
use crate::event_loop::{Crew, EventLoop};
use crate::tls::{Tls, random};
use crate::{Counters, Kind, Service, quic};

/// All that a worker inherits.
pub struct Assignment {
    /// It lives as long as the process, so a response can borrow from it for any time.
    pub service: &'static Service,
    pub tls: Option<Tls>,
    /// One for each thread.
    pub stations: Vec<Station>,
    pub control: UnixStream,
}

pub struct Station {
    pub listeners: Vec<Listener>,
    pub quic: Option<quic::Station>,
    pub counters: &'static Counters,
}

pub struct Listener {
    pub socket: TcpListener,
    pub kind: Kind,
}

/// Serves until every connection has drained, the supervisor orders a halt, or it dies.
///
/// The first station runs on the calling thread: a process with only one pays less for each system call.
pub fn run(Assignment { service, tls, stations, control }: Assignment) -> io::Result<()> {
    if tls.is_some() {
        // After a `fork`, aws-lc's first random bytes take tens of milliseconds. No client should wait for that.
        random::<1>()?;
    }
    let loops = stations.into_iter().map(|station| EventLoop::new(service, tls.as_ref(), station));
    let (loops, wakers): (Vec<_>, Vec<_>) = loops.collect::<io::Result<_>>()?;
    let crew = &Crew::new(wakers);
    let mut loops = loops.into_iter();
    let Some(mut first) = loops.next() else { return Ok(()) };

    // One thread that fails takes the others with it, so that the supervisor replaces them all.
    let halting = |result: io::Result<()>| result.inspect_err(|_| crew.give(Order::Halt));
    thread::scope(|scope| {
        let mut threads = Vec::new();
        let lead = || {
            for event_loop in loops {
                threads
                    .push(thread::Builder::new().spawn_scoped(scope, move || halting(event_loop.run(crew)))?);
            }
            first.listen_to(control)?.write_all(&[READY])?;
            first.run(crew)
        };
        halting(lead())?;
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap_or(Err(io::Error::other("a thread panicked"))))
    })
}

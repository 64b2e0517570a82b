//! Clients that ask again and again in the background, and check every answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Client, Protocol, Response, Server, eventually, request};

/// Ends the load of a test that has forgotten it.
const MAX_REQUESTS: usize = 200_000;

/// A client rests for as long as its request took, within these bounds. That leaves the ephemeral ports to other tests
/// and the cores to the server: on one saturated core, FreeBSD's scheduler starves a busy thread for seconds.
const LEAST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reuse {
    KeepAlive,
    ConnectionPerRequest,
    /// It fails if the server ends that, even in good order.
    OneConnection,
}

/// One client. Dropping it stops it.
pub struct Load {
    progress: Arc<Progress>,
    thread: Option<JoinHandle<Result<(), String>>>,
}

#[derive(Default)]
struct Progress {
    answered: AtomicUsize,
    should_stop: AtomicBool,
}

impl Load {
    /// Gets `/` until told to stop, or until an answer is not a 200 that `is_right` accepts.
    pub fn start(server: &Server, protocol: Protocol, reuse: Reuse, is_right: fn(&Response) -> bool) -> Self {
        Self::for_host(server, "localhost", protocol, reuse, is_right)
    }

    pub fn for_host(
        server: &Server,
        host: &'static str,
        protocol: Protocol,
        reuse: Reuse,
        is_right: fn(&Response) -> bool,
    ) -> Self {
        let (progress, address) = (Arc::new(Progress::default()), server.address(protocol));
        let shared = Arc::clone(&progress);
        let thread = thread::spawn(move || {
            let mut client = Client::new(protocol, address);
            while !shared.should_stop.load(Relaxed) && shared.answered.load(Relaxed) < MAX_REQUESTS {
                let started = Instant::now();
                if reuse == Reuse::ConnectionPerRequest {
                    client = Client::new(protocol, address);
                }
                match client.try_send(request("GET", "/", [("host", host)])) {
                    _ if reuse == Reuse::OneConnection && client.connections > 1 => {
                        return Err(format!("{protocol:?}: the connection for {host} was ended"));
                    }
                    Ok(response) if response.status == 200 && is_right(&response) => {}
                    wrong => return Err(format!("{protocol:?}, {reuse:?}: {wrong:?}")),
                }
                shared.answered.fetch_add(1, Relaxed);
                thread::sleep(started.elapsed().clamp(LEAST_PAUSE, LONGEST_PAUSE));
            }
            Ok(())
        });
        let load = Self { progress, thread: Some(thread) };
        load.await_answer();
        load
    }

    /// A client of each kind on each protocol, for a server that was given [`Protocol::FLAGS`].
    pub fn of_every_kind(server: &Server, is_right: fn(&Response) -> bool) -> Vec<Self> {
        let both = |protocol| [Reuse::KeepAlive, Reuse::ConnectionPerRequest].map(|reuse| (protocol, reuse));
        server
            .protocols()
            .into_iter()
            .flat_map(both)
            .map(|(protocol, reuse)| Self::start(server, protocol, reuse, is_right))
            .collect()
    }

    /// Waits for one more answer, stops, and fails the test if any request was lost or answered wrongly.
    #[track_caller]
    pub fn finish(mut self) {
        self.await_answer();
        self.progress.should_stop.store(true, Relaxed);
        self.thread.take().unwrap().join().unwrap().unwrap();
    }

    fn await_answer(&self) {
        let before = self.progress.answered.load(Relaxed);
        let has_ended = || self.thread.as_ref().is_none_or(JoinHandle::is_finished);
        eventually("the load is answered", || self.progress.answered.load(Relaxed) > before || has_ended());
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.progress.should_stop.store(true, Relaxed);
    }
}

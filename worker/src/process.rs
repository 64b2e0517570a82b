//! A worker from its fork to its exit: starts the threads, says that it is ready, and serves.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use crate::change::Change;
use crate::control::{Order, READY};
use crate::event_loop::{EventLoop, Feed, Thread, ThreadGroup};
use crate::os;
use crate::respond::service::Service;
use crate::transport::tls::{Tls, random};

/// All that a worker inherits.
pub struct Worker {
    /// It lives as long as the process, so a response can borrow from it for any time.
    pub service: &'static Service,
    pub tls: Option<Tls>,
    pub threads: Vec<Thread>,
    pub control: UnixStream,
}

impl Worker {
    /// Serves until every connection has drained, the supervisor orders a halt, or it dies.
    ///
    /// The calling thread is the first of `threads`: a process with only one pays less for each system call.
    pub fn run(self) -> io::Result<()> {
        self.run_with(Vec::new(), None)
    }

    /// Internal: starts with `changes` applied, and takes further ones from `feed`.
    #[doc(hidden)]
    pub fn run_with(self, changes: Vec<Change>, feed: Option<UnixStream>) -> io::Result<()> {
        let Self { service, tls, threads, control } = self;
        os::truncation::catch()?;
        if tls.is_some() {
            // After a `fork`, aws-lc's first random bytes take tens of milliseconds. No client should wait for that.
            random::<1>()?;
        }
        let loops = threads.into_iter().map(|thread| EventLoop::new(service, tls.as_ref(), thread));
        let (mut loops, wakers): (Vec<_>, Vec<_>) = loops.collect::<io::Result<_>>()?;
        let feeds = feed.map(|socket| Feed::for_threads(socket, loops.len())).transpose()?;
        loops.iter_mut().zip(feeds.into_iter().flatten()).try_for_each(|(it, feed)| it.subscribe(feed))?;
        loops.iter_mut().skip(1).for_each(|event_loop| event_loop.apply(changes.clone()));
        let group = &ThreadGroup::new(wakers);
        let mut loops = loops.into_iter();
        let Some(mut first) = loops.next() else { return Ok(()) };
        // A release that is only moved is not written to, so its page stays shared with the supervisor.
        first.apply(changes);
        os::trim_heap();

        // One thread that fails takes the others with it, so that the supervisor replaces them all.
        let failure = OnceLock::new();
        let halt_on_error = &|outcome: io::Result<()>| {
            if let Err(error) = outcome {
                let _ = failure.set(error);
                group.give(Order::Halt);
            }
        };
        thread::scope(|scope| {
            let mut threads = Vec::new();
            let lead = || {
                for event_loop in loops {
                    let run = move || halt_on_error(event_loop.run(group));
                    threads.push(thread::Builder::new().spawn_scoped(scope, run)?);
                }
                first.listen_to(control)?.write_all(&[READY])?;
                first.run(group)
            };
            halt_on_error(lead());
            // Joining waits on a futex, which OpenBSD 7.8 knows by its address alone. Forked siblings that leave
            // together would take each other's wake-ups, and one would hang.
            while !threads.iter().all(|thread| thread.is_finished()) {
                os::pause(Duration::from_millis(1));
            }
        });
        failure.into_inner().map_or(Ok(()), Err)
    }
}

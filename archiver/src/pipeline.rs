//! Prepares jobs on every thread and commits them in order, holding a bounded number of bytes.
//!
//! There is no writer thread: whichever thread finds the oldest job ready commits it. So `N` threads
//! use `N` cores, and a body is often written by the core that has just read it.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

/// Runs `jobs`, each given with the bytes it will hold, on the current thread pool.
///
/// No job starts while those in flight hold `budget` bytes. The error is that of the first job to fail.
pub(crate) fn run<J, P: Send, E: Send>(
    jobs: impl Iterator<Item = (J, u64)> + Send,
    budget: u64,
    prepare: impl Fn(J) -> Result<P, E> + Sync,
    commit: impl FnMut(&P) -> Result<(), E> + Send,
) -> Result<(), E> {
    let state = State {
        jobs,
        window: VecDeque::new(),
        oldest: 0,
        held: 0,
        waiting: 0,
        commit: Some(commit),
        stopped: false,
    };
    let pipeline = Pipeline { state: Mutex::new(state), room: Condvar::new(), budget };
    rayon::broadcast(|_| pipeline.work(&prepare)).into_iter().collect()
}

struct Pipeline<I, P, C, E> {
    state: Mutex<State<I, P, C, E>>,
    room: Condvar,
    budget: u64,
}

struct State<I, P, C, E> {
    jobs: I,
    /// The jobs in flight, oldest first: the bytes each holds, and its result once prepared.
    window: VecDeque<(u64, Option<Result<P, E>>)>,
    /// The number of the first job in the window.
    oldest: usize,
    held: u64,
    waiting: usize,
    /// Absent while a thread is committing.
    commit: Option<C>,
    stopped: bool,
}

impl<J, I: Iterator<Item = (J, u64)>, P, E, C: FnMut(&P) -> Result<(), E>> Pipeline<I, P, C, E> {
    fn work(&self, prepare: impl Fn(J) -> Result<P, E>) -> Result<(), E> {
        let _guard = StopOnPanic(self);
        let mut state = self.lock();
        while !state.stopped {
            if let Some((bytes, prepared, mut commit)) = state.take_oldest() {
                drop(state);
                let committed = prepared.and_then(|prepared| commit(&prepared).map(|()| prepared));
                let committed = committed.inspect_err(|_| self.stop())?;
                // Freeing can wait for another thread's heap, and the next commit need not wait for that.
                self.lock().commit = Some(commit);
                drop(committed);
                state = self.lock();
                state.held -= bytes;
                // Waking a thread for each small job would cost more than the job.
                if state.waiting > 0 && state.held <= self.budget - self.budget / 8 {
                    state.waiting = 0;
                    self.room.notify_all();
                }
            } else if state.held >= self.budget {
                state.waiting += 1;
                state = self.room.wait(state).unwrap_or_else(PoisonError::into_inner);
            } else if let Some((job, bytes)) = state.jobs.next() {
                let number = state.oldest + state.window.len();
                state.window.push_back((bytes, None));
                state.held += bytes;
                drop(state);
                let prepared = prepare(job);
                state = self.lock();
                let position = number - state.oldest;
                state.window[position].1 = Some(prepared);
            } else {
                // The threads that are still at work commit the rest.
                break;
            }
        }
        Ok(())
    }
}

impl<I, P, C, E> Pipeline<I, P, C, E> {
    fn lock(&self) -> MutexGuard<'_, State<I, P, C, E>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn stop(&self) {
        self.lock().stopped = true;
        self.room.notify_all();
    }
}

impl<I, P, C, E> State<I, P, C, E> {
    /// Takes the oldest job and the right to commit it, if both are to be had.
    fn take_oldest(&mut self) -> Option<(u64, Result<P, E>, C)> {
        self.window.front()?.1.as_ref()?;
        let commit = self.commit.take()?;
        let (bytes, prepared) = self.window.pop_front()?;
        self.oldest += 1;
        Some((bytes, prepared?, commit))
    }
}

/// Keeps the other threads from waiting for ever on a job whose thread has panicked.
struct StopOnPanic<'a, I, P, C, E>(&'a Pipeline<I, P, C, E>);

impl<I, P, C, E> Drop for StopOnPanic<'_, I, P, C, E> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.stop();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

    use shared::cli::Error;

    use super::*;

    fn on_four_threads<T: Send>(work: impl FnOnce() -> T + Send) -> T {
        rayon::ThreadPoolBuilder::new().num_threads(4).build().unwrap().install(work)
    }

    #[test]
    fn jobs_are_committed_in_order_and_within_the_budget() {
        let (in_flight, mut committed) = (AtomicU64::new(0), Vec::new());
        let prepare = |job: u32| {
            assert!(in_flight.fetch_add(10, SeqCst) < 100);
            (0..job % 3).for_each(|_| std::thread::yield_now());
            Ok::<_, Error>(job)
        };
        let commit = |&job: &u32| {
            in_flight.fetch_sub(10, SeqCst);
            committed.push(job);
            Ok(())
        };
        on_four_threads(|| run((0..500).map(|job| (job, 10)), 100, prepare, commit)).unwrap();
        assert_eq!(committed, (0..500).collect::<Vec<_>>());
    }

    #[test]
    fn the_first_failure_stops_an_endless_supply_of_jobs() {
        let prepare = |job: u64| if job < 50 { Ok(()) } else { Err(Error::failure(job)) };
        let outcome = on_four_threads(|| run((0..).map(|job| (job, 1)), 20, prepare, |()| Ok(())));
        assert_eq!(outcome, Err(Error::failure(50)));
    }
}

//! What a running program has written to standard error.

use std::io::{BufRead, BufReader, Read};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use super::PATIENCE;

#[derive(Default)]
pub struct Log {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<String>,
    /// How many lines earlier expectations have passed over.
    seen: usize,
    has_ended: bool,
}

impl Log {
    pub fn follow(stream: impl Read + Send + 'static) -> Arc<Self> {
        let log = Arc::new(Self::default());
        let writer = Arc::clone(&log);
        thread::spawn(move || {
            for line in BufReader::new(stream).lines().map_while(Result::ok) {
                writer.change(|state| state.lines.push(line));
            }
            writer.change(|state| state.has_ended = true);
        });
        log
    }

    /// Waits for the next line that contains `text`. Gives nothing if the log ends or patience runs out first.
    pub fn next_with(&self, text: &str) -> Option<String> {
        let find = |state: &State| (state.seen..state.lines.len()).find(|&at| state.lines[at].contains(text));
        let is_pending = |state: &mut State| !state.has_ended && find(state).is_none();
        let (mut state, _) =
            self.changed.wait_timeout_while(self.state.lock().unwrap(), PATIENCE, is_pending).unwrap();
        let at = find(&state)?;
        state.seen = at + 1;
        Some(state.lines[at].clone())
    }

    /// Waits until no process holds the stream open, and says whether that happened.
    pub fn ends(&self) -> bool {
        let state = self.state.lock().unwrap();
        self.changed.wait_timeout_while(state, PATIENCE, |state| !state.has_ended).unwrap().0.has_ended
    }

    pub fn text(&self) -> String {
        self.state.lock().unwrap().lines.join("\n")
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock().unwrap());
        self.changed.notify_all();
    }
}

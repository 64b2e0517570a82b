//! The BSDs and macOS do without notifications. kqueue needs a descriptor for every file, ignored or not, so a
//! growing site would leave none to pack it with.

use std::thread;
use std::time::Duration;

use crate::options::Options;

pub struct Notifier;

impl Notifier {
    pub fn new() -> Self {
        Self
    }

    pub fn is_working(&self) -> bool {
        false
    }

    pub fn wait(&self, timeout: Duration) -> bool {
        thread::sleep(timeout);
        false
    }

    pub fn follow(&mut self, _: &Options) {}
}

//! Gives each site its place in the shared table of counters.

use std::collections::{HashMap, VecDeque};

use worker::SiteCounters;

pub struct Places {
    /// Empty if nobody asks for metrics.
    pub table: &'static [SiteCounters],
    /// Those that sites had before an upgrade.
    inherited: HashMap<String, usize>,
    /// The longest unused first, since a worker may count a last response in a place that was given up.
    free: VecDeque<usize>,
    unused: usize,
}

impl Places {
    pub fn new(table: &'static [SiteCounters], inherited: Vec<(String, usize)>) -> Self {
        let inherited: HashMap<_, _> =
            inherited.into_iter().filter(|&(_, place)| place < table.len()).collect();
        let mut is_taken = vec![false; inherited.values().max().map_or(0, |last| last + 1)];
        inherited.values().for_each(|&place| is_taken[place] = true);
        let free = (0..is_taken.len()).filter(|&place| !is_taken[place]).collect();
        Self { table, inherited, free, unused: is_taken.len() }
    }

    pub fn take(&mut self, name: &str) -> usize {
        self.inherited.remove(name).unwrap_or_else(|| {
            let place = self.free.pop_front().unwrap_or(self.unused);
            self.unused = self.unused.max(place + 1);
            self.table.get(place).into_iter().for_each(SiteCounters::clear);
            place
        })
    }

    pub fn give_back(&mut self, place: usize) {
        self.free.push_back(place);
    }
}

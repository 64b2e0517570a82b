//! Chooses which of a connection's responses sends next, for HTTP/2 and HTTP/3 (RFC 9218, section 10).
//!
//! The most urgent go first. Among those, the ones that are not incremental go one by one in the order of their
//! streams, the incremental ones take turns, and the two kinds share the connection equally.

use std::collections::VecDeque;

use super::Priority;

/// After this much, the response that has waited longest gets one turn whatever its priority, so none starves.
/// It is more than most pages need for their first paint.
const MAX_OVERTAKEN: usize = 512 << 10;

/// Every choice looks at the whole queue, which the limit on streams keeps short.
pub struct Scheduler<T> {
    /// The one that has waited longest for a turn comes first.
    queue: VecDeque<Queued<T>>,
    /// PRIORITY_UPDATE frames that have come before their responses.
    early_updates: Vec<(u64, Priority)>,
    /// Bytes sent since the longest waiting last had a turn.
    overtaken: usize,
    /// Of the last turn.
    was_incremental: bool,
}

pub struct Queued<T> {
    pub stream: u64,
    pub response: T,
    priority: Priority,
}

impl<T> Scheduler<T> {
    pub fn push(&mut self, stream: u64, priority: Priority, response: T) {
        let priority = self.take_early_update(stream).unwrap_or(priority);
        self.queue.push_back(Queued { stream, response, priority });
    }

    /// Takes out the response whose turn it is. Unless the turn ends it, it is to be [put back](Self::put_back).
    #[inline]
    pub fn take(&mut self, is_ready: impl Fn(&T) -> bool) -> Option<Queued<T>> {
        let mut ready = self.queue.iter().enumerate().filter(|(_, queued)| is_ready(&queued.response));
        let longest_waiting = ready.next()?;
        let rank = |&(_, queued): &(usize, &Queued<T>)| {
            let Priority { urgency, incremental } = queued.priority;
            (urgency, incremental == self.was_incremental, if incremental { 0 } else { queued.stream })
        };
        let position = match self.overtaken {
            ..MAX_OVERTAKEN => [longest_waiting].into_iter().chain(ready).min_by_key(rank)?.0,
            _ => longest_waiting.0,
        };
        if position == longest_waiting.0 {
            self.overtaken = 0;
        }
        self.queue.remove(position).inspect(|queued| self.was_incremental = queued.priority.incremental)
    }

    #[inline]
    pub fn put_back(&mut self, queued: Queued<T>) {
        self.queue.push_back(queued);
    }

    /// Follows each turn.
    #[inline]
    pub fn note_sent(&mut self, length: usize) {
        self.overtaken = self.overtaken.saturating_add(length);
    }

    /// Follows a PRIORITY_UPDATE. `is_awaited` tells the streams whose response has yet to begin.
    ///
    /// Returns how many updates are kept for those. The protocol must bound that (section 7).
    pub fn update(&mut self, stream: u64, priority: Priority, is_awaited: impl Fn(u64) -> bool) -> usize {
        self.early_updates.retain(|&(kept, _)| kept != stream && is_awaited(kept));
        match self.queue.iter_mut().find(|queued| queued.stream == stream) {
            Some(queued) => queued.priority = priority,
            None if is_awaited(stream) => self.early_updates.push((stream, priority)),
            None => {}
        }
        self.early_updates.len()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.queue.iter().map(|queued| &queued.response)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.queue.iter_mut().map(|queued| &mut queued.response)
    }

    pub fn get(&mut self, stream: u64) -> Option<&mut T> {
        self.queue.iter_mut().find(|queued| queued.stream == stream).map(|queued| &mut queued.response)
    }

    pub fn remove(&mut self, stream: u64) {
        self.queue.retain(|queued| queued.stream != stream);
    }

    /// An idle connection keeps no memory for its queue.
    #[inline]
    pub fn shrink_if_empty(&mut self) {
        if self.queue.is_empty() {
            self.queue.shrink_to_fit();
        }
    }

    /// The bytes that it has on the heap, given those of a response.
    pub fn held(&self, of_response: impl Fn(&T) -> usize) -> usize {
        self.queue.capacity() * size_of::<Queued<T>>()
            + self.early_updates.capacity() * size_of::<(u64, Priority)>()
            + self.iter().map(of_response).sum::<usize>()
    }

    fn take_early_update(&mut self, stream: u64) -> Option<Priority> {
        let position = self.early_updates.iter().position(|&(kept, _)| kept == stream)?;
        Some(self.early_updates.swap_remove(position).1)
    }
}

impl<T> Default for Scheduler<T> {
    fn default() -> Self {
        Self { queue: VecDeque::new(), early_updates: Vec::new(), overtaken: 0, was_incremental: true }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TURN: usize = 16 << 10;

    /// Each response is the number of turns that it needs.
    fn queue(responses: &[(u64, &str, usize)]) -> Scheduler<usize> {
        let mut scheduler = Scheduler::default();
        responses.iter().for_each(|&(stream, value, turns)| scheduler.push(stream, priority(value), turns));
        scheduler
    }

    fn priority(value: &str) -> Priority {
        Priority::parse(value.as_bytes()).unwrap()
    }

    fn turns(scheduler: &mut Scheduler<usize>) -> Vec<u64> {
        let turn = || {
            let mut queued = scheduler.take(|_| true)?;
            let stream = queued.stream;
            queued.response -= 1;
            scheduler.note_sent(TURN);
            if queued.response > 0 {
                scheduler.put_back(queued);
            }
            Some(stream)
        };
        std::iter::from_fn(turn).collect()
    }

    #[test]
    fn the_urgent_go_first_and_equals_in_order_unless_they_are_incremental() {
        let responses = [(1, "u=5,i", 2), (3, "u=5,i", 2), (7, "u=2", 2), (5, "u=2", 2), (9, "u=0", 2)];
        assert_eq!(turns(&mut queue(&responses)), [9, 9, 5, 5, 7, 7, 1, 3, 1, 3]);
    }

    #[test]
    fn at_one_urgency_neither_kind_waits_for_the_other() {
        assert_eq!(turns(&mut queue(&[(1, "", 4), (3, "i", 1), (5, "i", 2)])), [1, 3, 1, 5, 1, 5, 1]);
    }

    #[test]
    fn a_response_that_cannot_send_holds_up_no_other() {
        let mut scheduler = queue(&[(1, "u=0", 1), (3, "u=7", 2)]);
        assert_eq!(scheduler.take(|&turns| turns == 2).map(|queued| queued.stream), Some(3));
    }

    #[test]
    fn an_update_counts_before_and_during_a_response_but_is_not_kept_after_it() {
        let mut scheduler = queue(&[(1, "u=1", 1), (3, "u=2", 1)]);
        assert_eq!(scheduler.update(5, priority("u=0"), |stream| stream > 3), 1);
        assert_eq!(scheduler.update(1, priority("u=7"), |stream| stream > 3), 1);
        scheduler.push(5, priority("u=6"), 1);
        assert_eq!(turns(&mut scheduler), [5, 3, 1]);
        assert_eq!(scheduler.update(5, priority("u=0"), |stream| stream > 5), 0);
    }

    #[test]
    fn whatever_the_priorities_no_response_waits_for_ever() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..30 {
            let values = ["u=0", "u=0,i", "", "i", "u=7", "u=7,i"];
            let count = random.u64(2..8);
            let responses: Vec<_> = (0..count).map(|n| (n, random.choice(values).unwrap(), 600)).collect();
            let turns = turns(&mut queue(&responses));
            for stream in 0..count {
                let last = turns.iter().rposition(|&turn| turn == stream).unwrap();
                let longest_wait = turns[..last].split(|&turn| turn == stream).map(<[_]>::len).max().unwrap();
                assert!(longest_wait <= count as usize * (MAX_OVERTAKEN / TURN + 1), "{responses:?}");
            }
        }
    }
}

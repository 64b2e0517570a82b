//! Makes room in a thread whose QUIC connections, handshakes or memory run short.

use std::time::{Duration, Instant};

use quinn_proto::ConnectionHandle;

use super::{Endpoint, Entry};
use crate::pressure::{self, Activity, Client, Holder, Shortage};
use crate::telemetry::counters::Counters;

/// Bounds the time spent searching a crowded thread.
const SHED_INTERVAL: Duration = Duration::from_millis(100);

impl Endpoint {
    /// Asks idle connections to leave, until a quarter of the room is free or soon will be. Leaving without losing a
    /// request takes them a second or two, which is why this starts before the thread is full.
    #[inline]
    pub(super) fn thin_out(&mut self, now: Instant, counters: &Counters) {
        if self.connections() < self.capacity / 8 * 7 || now < self.next_shed {
            return;
        }
        self.next_shed = now + SHED_INTERVAL;
        let staying = self.holders(now, |entry| !entry.connection.is_leaving());
        let excess = staying.len().saturating_sub(self.capacity / 4 * 3);
        // It costs one nothing to be asked, however lately it was used.
        let aged = |mut holder: Holder<_>| {
            if self.entry(holder.key).is_some_and(|entry| entry.connection.is_idle()) {
                (holder.activity, holder.quiet) = (Activity::Resting, holder.quiet + SHED_INTERVAL);
            }
            holder
        };
        for handle in
            pressure::choose(staying.into_iter().map(aged).collect(), Shortage::QuicConnections, excess)
        {
            counters.count_shed(Shortage::QuicConnections);
            match self.wake(handle) {
                Some(entry) if entry.connection.is_idle() => entry.connection.drain(),
                _ => self.evict(handle, now, counters),
            }
        }
    }

    /// Whether there is room for one more, if need be at the cost of others. Those who were asked to leave may dawdle.
    pub(super) fn find_place(&mut self, now: Instant, counters: &Counters) -> bool {
        if self.connections() >= self.capacity && self.next_search <= now {
            self.shed(Shortage::QuicConnections, self.capacity.div_ceil(32), now, counters);
            if self.connections() >= self.capacity {
                self.next_search = now + SHED_INTERVAL;
            }
        }
        self.connections() < self.capacity
    }

    #[inline]
    pub(super) fn keep_to_budget(&mut self, counters: &Counters) {
        if self.held > self.budget {
            self.shed(Shortage::Memory, self.held - self.budget / 8 * 7, Instant::now(), counters);
        }
    }

    #[cold]
    pub(super) fn shed(&mut self, shortage: Shortage, wanted: usize, now: Instant, counters: &Counters) {
        let holders = match shortage {
            Shortage::QuicHandshakes => {
                self.handshakes.iter().filter_map(|&(_, it)| self.holder(it, now)).collect()
            }
            _ => self.holders(now, |_| true),
        };
        for handle in pressure::choose(holders, shortage, wanted) {
            counters.count_shed(shortage);
            self.evict(handle, now, counters);
        }
    }

    /// Its client is told once. If that is lost, its next packet gets a stateless reset.
    fn evict(&mut self, handle: ConnectionHandle, now: Instant, counters: &Counters) {
        if let Some(Some(entry)) = self.entries.get_mut(handle.0) {
            entry.connection.cancel(now, &mut self.sender);
            counters.connections_closed.add(entry.connection.was_established().into());
        }
        self.remove(handle);
    }

    fn holders(&self, now: Instant, counts: impl Fn(&Entry) -> bool) -> Vec<Holder<ConnectionHandle>> {
        let handles = (0..self.entries.len()).map(ConnectionHandle);
        handles
            .filter(|&it| self.entry(it).is_some_and(&counts))
            .filter_map(|it| self.holder(it, now))
            .collect()
    }

    fn holder(&self, key: ConnectionHandle, now: Instant) -> Option<Holder<ConnectionHandle>> {
        let Entry { connection, handshake, client, is_proven, held, serial, .. } = self.entry(key)?;
        let (activity, quiet) = match (handshake, connection.activity()) {
            (Some(began), _) => (Activity::Asking, now - *began),
            (None, Some((activity, since))) => (activity, now - since),
            // It is closed, and waits only to say so again.
            (None, None) => (Activity::Resting, Duration::MAX),
        };
        let client = if *is_proven || handshake.is_none() { *client } else { Client::Unproven };
        Some(Holder {
            key,
            client,
            bytes: *held,
            activity,
            quiet,
            serial: !self.admitted.wrapping_sub(*serial),
        })
    }

    fn entry(&self, handle: ConnectionHandle) -> Option<&Entry> {
        self.entries.get(handle.0)?.as_deref()
    }
}

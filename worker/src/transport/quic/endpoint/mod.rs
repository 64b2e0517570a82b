//! The connections of one thread: which are admitted, whose turn it is, and when each is next due.

mod shedding;

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use quinn_proto::{ConnectionHandle, DatagramEvent, EndpointEvent, Incoming};

use super::connection::{Backlog, Connection, Scratch};
use super::udp::{Packet, Sender};
use crate::http::handler::Handler;
use crate::paging::Waiter;
use crate::pressure::{Client, Shortage};
use crate::telemetry::counters::Counters;

/// Beyond this many unfinished handshakes, a client must prove its address by Retry before it costs us anything.
const RETRY_ABOVE: usize = 64;

/// Beyond this many, an unfinished handshake gives way to the newest.
const MAX_HANDSHAKES: usize = 512;

/// No limit on descriptors bounds these, as it does TCP connections. A client that is refused falls back on TCP.
const MAX_CONNECTIONS: usize = 16_384;

/// How long a draining thread waits for the next packet of any handshake, so that an abandoned one does not hold up
/// its exit.
pub(super) const HANDSHAKE_GRACE: Duration = Duration::from_secs(4);

/// Connections served before the thread looks at its sockets again.
const CONNECTIONS_PER_TURN: usize = 64;

pub struct Endpoint {
    quic: quinn_proto::Endpoint,
    sender: Sender,
    scratch: Scratch,
    /// Indexed by quinn's handle.
    entries: Vec<Option<Box<Entry>>>,
    /// Those with packets to read or send.
    queue: VecDeque<ConnectionHandle>,
    alarms: BTreeSet<(Instant, ConnectionHandle)>,
    /// The unfinished ones, by when they began.
    handshakes: BTreeSet<(Instant, ConnectionHandle)>,
    handshake_timeout: Option<Duration>,
    /// Set by `drain`.
    handshakes_end: Option<Instant>,
    is_refusing: bool,
    /// [`MAX_CONNECTIONS`], except in tests.
    pub(super) capacity: usize,
    /// When it may next look for idle connections, and for any at all after it has found none.
    next_shed: Instant,
    next_search: Instant,
    /// In bytes, as the next is.
    held: usize,
    budget: usize,
    admitted: u32,
    /// The last turn served only connections that wait for acknowledgements to send more.
    pub(super) is_streaming: bool,
}

struct Entry {
    connection: Connection,
    is_queued: bool,
    /// Its key in `alarms`.
    alarm: Option<Instant>,
    /// Its key in `handshakes`.
    handshake: Option<Instant>,
    /// Where it began. A later address has yet to be proven when quinn first reports it.
    client: Client,
    /// Whether its first packet had proof of that address.
    is_proven: bool,
    /// Its part of the total.
    held: usize,
    serial: u32,
}

impl Endpoint {
    pub fn new(
        quic: quinn_proto::Endpoint,
        sender: Sender,
        handshake_timeout: Option<Duration>,
        budget: usize,
    ) -> Self {
        Self {
            quic,
            sender,
            scratch: Scratch::default(),
            entries: Vec::new(),
            queue: VecDeque::new(),
            alarms: BTreeSet::new(),
            handshakes: BTreeSet::new(),
            handshake_timeout,
            handshakes_end: None,
            is_refusing: false,
            capacity: MAX_CONNECTIONS,
            next_shed: Instant::now(),
            next_search: Instant::now(),
            held: 0,
            budget,
            admitted: 0,
            is_streaming: false,
        }
    }

    /// Takes a packet in. The answer waits for `turn`, so that one packet can carry those to many.
    pub fn receive(&mut self, packet: Packet<'_>, now: Instant, counters: &Counters) {
        let Packet { listener, remote, local, ecn, bytes } = packet;
        match self.quic.handle(now, remote, local, ecn, BytesMut::from(bytes), self.sender.buffer()) {
            Some(DatagramEvent::ConnectionEvent(handle, event)) => {
                if let Some(entry) = self.wake(handle) {
                    entry.connection.quic.handle_event(event);
                    entry.connection.arrived += bytes.len();
                    if entry.handshake.is_some() {
                        self.handshakes_end = self.handshakes_end.map(|_| now + HANDSHAKE_GRACE);
                    }
                }
            }
            Some(DatagramEvent::NewConnection(incoming)) => self.admit(incoming, listener, now, counters),
            Some(DatagramEvent::Response(transmit)) => self.sender.send(listener, transmit, now),
            None => {}
        }
    }

    /// Serves the connections that have received a packet, have more to send, or are due.
    pub fn turn(&mut self, handler: &mut Handler) {
        let now = Instant::now();
        self.sender.resume(now);
        while self.handshake_deadline().is_some_and(|deadline| deadline <= now) {
            self.close_oldest_handshake(now);
        }
        self.thin_out(now, handler.counters());
        while let Some(&(alarm, handle)) = self.alarms.first()
            && alarm <= now
        {
            self.alarms.pop_first();
            if let Some(entry) = self.wake(handle) {
                entry.alarm = None;
            }
        }
        self.is_streaming = !self.queue.is_empty();
        for _ in 0..self.queue.len().min(CONNECTIONS_PER_TURN) {
            if self.sender.paused_until().is_none()
                && let Some(handle) = self.queue.pop_front()
            {
                self.serve(handle, handler);
                self.keep_to_budget(handler.counters());
            }
        }
    }

    /// Whether `turn` has work that it could do now.
    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty() && self.sender.paused_until().is_none()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let alarm = self.alarms.first().map(|&(alarm, _)| alarm);
        [alarm, self.handshake_deadline(), self.sender.paused_until()].into_iter().flatten().min()
    }

    /// Unfinished and closing ones included.
    pub fn connections(&self) -> usize {
        self.quic.open_connections()
    }

    /// Asks every client to finish. A handshake that was on its way here is still admitted, and then asked too.
    pub fn drain(&mut self, now: Instant) {
        self.handshakes_end.get_or_insert(now + HANDSHAKE_GRACE);
        for handle in (0..self.entries.len()).map(ConnectionHandle) {
            self.wake(handle);
        }
    }

    pub fn warm(&mut self, handle: ConnectionHandle) {
        if let Some(entry) = self.wake(handle) {
            entry.connection.is_woken = true;
        }
    }

    pub fn close_revoked(&mut self, revoked: &[u64], now: Instant) {
        for index in 0..self.entries.len() {
            if self.entries[index].as_mut().is_some_and(|it| it.connection.close_if_sending(revoked, now)) {
                self.wake(ConnectionHandle(index));
            }
        }
    }

    pub fn refuse_newcomers(&mut self) {
        self.is_refusing = true;
    }

    fn admit(&mut self, incoming: Incoming, listener: u16, now: Instant, counters: &Counters) {
        let (client, is_proven) =
            (Client::at(incoming.remote_address()), incoming.remote_address_validated());
        let is_late = self.handshakes_end.is_some_and(|end| end <= now);
        let reply = if self.is_refusing || is_late || !self.find_place(now, counters) {
            Some(self.quic.refuse(incoming, self.sender.buffer()))
        } else if self.handshakes.len() >= RETRY_ABOVE && !is_proven {
            let retry = self.quic.retry(incoming, self.sender.buffer());
            retry.map_err(|error| self.quic.ignore(error.into_incoming())).ok()
        } else {
            match self.quic.accept(incoming, now, self.sender.buffer(), None) {
                Ok((handle, quic)) => {
                    if self.handshakes.len() >= MAX_HANDSHAKES {
                        self.shed(Shortage::QuicHandshakes, 1, now, counters);
                    }
                    self.insert(handle, Connection::new(quic, listener), (client, is_proven), now);
                    return self.keep_to_budget(counters);
                }
                Err(error) => error.response,
            }
        };
        if let Some(transmit) = reply {
            self.sender.send(listener, transmit, now);
        }
    }

    fn insert(
        &mut self,
        handle: ConnectionHandle,
        connection: Connection,
        (client, is_proven): (Client, bool),
        now: Instant,
    ) {
        if self.entries.len() <= handle.0 {
            self.entries.resize_with(handle.0 + 1, || None);
        }
        let (held, serial) = (connection.held(), self.admitted.wrapping_add(1));
        (self.held, self.admitted) = (self.held + held, serial);
        let entry = Entry {
            connection,
            is_queued: false,
            alarm: None,
            handshake: Some(now),
            client,
            is_proven,
            held,
            serial,
        };
        self.entries[handle.0] = Some(Box::new(entry));
        self.handshakes.insert((now, handle));
        self.wake(handle);
    }

    fn serve(&mut self, handle: ConnectionHandle, handler: &mut Handler) {
        let Some(Some(entry)) = self.entries.get_mut(handle.0) else { return };
        let (connection, now) = (&mut entry.connection, Instant::now());
        entry.is_queued = false;
        handler.pager.current.set(Waiter::Quic(handle.0));
        if self.handshakes_end.is_some() {
            connection.drain();
        }
        connection.serve(now, handler, &mut self.scratch);
        while let Some(event) = connection.quic.poll_endpoint_events() {
            if event.is_drained() {
                handler.counters().connections_closed.add(connection.was_established().into());
                return self.remove(handle);
            }
            if let Some(reply) = self.quic.handle_event(handle, event) {
                connection.quic.handle_event(reply);
            }
        }
        let backlog = connection.transmit(now, &mut self.sender, Some(handler));
        self.is_streaming &= backlog == Backlog::Congested && connection.was_established();

        let held = connection.held();
        self.held = self.held + held - std::mem::replace(&mut entry.held, held);

        // A failed handshake stays in the count for as long as it takes up room.
        if let Some(began) = entry.handshake.take_if(|_| connection.was_established()) {
            self.handshakes.remove(&(began, handle));
        }
        // Deadlines move later with every packet. Waking early once is cheaper than following them.
        if let Some(deadline) = connection.deadline(handler)
            && entry.alarm.is_none_or(|alarm| deadline < alarm)
        {
            if let Some(alarm) = entry.alarm.replace(deadline) {
                self.alarms.remove(&(alarm, handle));
            }
            self.alarms.insert((deadline, handle));
        }
        // quinn can give a connection up while it sends, and reports that only when asked again.
        if backlog == Backlog::Ready || connection.quic.is_drained() {
            self.wake(handle);
        }
    }

    /// Queues a connection for its turn.
    fn wake(&mut self, handle: ConnectionHandle) -> Option<&mut Entry> {
        let entry = self.entries.get_mut(handle.0)?.as_deref_mut()?;
        if !entry.is_queued {
            entry.is_queued = true;
            self.queue.push_back(handle);
        }
        Some(entry)
    }

    fn handshake_deadline(&self) -> Option<Instant> {
        let &(began, _) = self.handshakes.first()?;
        self.handshake_timeout.map(|timeout| began + timeout).into_iter().chain(self.handshakes_end).min()
    }

    /// Its client may believe the handshake done, and would wait in vain for an answer.
    fn close_oldest_handshake(&mut self, now: Instant) {
        if let Some(&(_, handle)) = self.handshakes.first()
            && let Some(entry) = &mut self.entries[handle.0]
        {
            entry.connection.cancel(now, &mut self.sender);
        }
        if let Some((_, handle)) = self.handshakes.pop_first() {
            self.remove(handle);
        }
    }

    fn remove(&mut self, handle: ConnectionHandle) {
        let Some(entry) = self.entries.get_mut(handle.0).and_then(Option::take) else { return };
        self.held -= entry.held;
        if let Some(alarm) = entry.alarm {
            self.alarms.remove(&(alarm, handle));
        }
        if let Some(began) = entry.handshake {
            self.handshakes.remove(&(began, handle));
        }
        if entry.is_queued {
            self.queue.retain(|&queued| queued != handle);
        }
        self.quic.handle_event(handle, EndpointEvent::drained());
    }
}

/// The system closes the TCP connections of a worker that exits early. These it knows nothing about.
impl Drop for Endpoint {
    fn drop(&mut self) {
        let now = Instant::now();
        for entry in self.entries.iter_mut().flatten() {
            entry.connection.cancel(now, &mut self.sender);
        }
    }
}

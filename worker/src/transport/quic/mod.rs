//! QUIC on the event loop, for any number of threads and generations.
//!
//! The system hands a packet to a socket by its addresses, but a connection lives in one thread, and outlives both
//! a client's address and a reload. So each connection ID names its owner, and a thread that reads another's packet
//! forwards it to that owner's channel. Answers always go straight out on UDP.

mod channel;
mod claims;
mod config;
pub(crate) mod congestion;
mod connection;
mod connection_id;
mod endpoint;
mod route;
mod sockets;
#[cfg(test)]
mod tests;
mod udp;

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use self::channel::ChannelReceiver;
pub(crate) use self::claims::Claim;
pub use self::congestion::Congestion;
use self::endpoint::Endpoint;
use self::route::Router;
pub use self::sockets::{Channels, Parts, Sockets, ThreadSockets};
#[doc(hidden)]
pub use self::sockets::{Channels as Mailboxes, Sockets as Switchboard, ThreadSockets as Station};
use self::udp::{Packet, Receiver, Sender, Socket};
use crate::http::handler::Handler;
use crate::respond::service::Service;
use crate::telemetry::counters::Counters;

/// How often a stopping thread with no connections of its own looks whether the others still need it.
const RELAY_CHECK: Duration = Duration::from_millis(20);

/// One thread's QUIC: the loop tells it what is ready, and gives it turns.
pub(crate) struct Server {
    endpoint: Endpoint,
    router: Router,
    receiver: Receiver,
    /// The UDP sockets that this thread reads, until a newer generation takes them over.
    readers: Vec<Reader>,
    /// Closed once the thread is draining and its last connection has ended.
    channel: Option<ChannelReceiver>,
    has_forwarded: bool,
    /// The channel's. Those of the listeners follow it.
    first_token: Token,
    is_draining: bool,
    /// When to look again, while the thread stays only to read for others.
    relay_check: Option<Instant>,
}

struct Reader {
    socket: Arc<Socket>,
    listener: u16,
    token: Token,
    is_ready: bool,
}

impl Server {
    /// Uses one token for each listener and one more, from `first_token` up. Its connections may hold
    /// `budget` bytes.
    pub fn new(
        share: ThreadSockets,
        tls: Arc<rustls::ServerConfig>,
        service: &Service,
        budget: usize,
        registry: &Registry,
        first_token: Token,
    ) -> io::Result<Self> {
        let ThreadSockets { listeners, channel, router } = share;
        registry.register(&mut SourceFd(&channel.as_raw_fd()), first_token, Interest::READABLE)?;
        let mut readers = Vec::new();
        for (index, listener) in (0..).zip(&listeners).filter(|(_, listener)| listener.is_read) {
            let (socket, token) = (listener.socket.clone(), Token(first_token.0 + 1 + usize::from(index)));
            registry.register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::READABLE)?;
            readers.push(Reader { socket, listener: index, token, is_ready: false });
        }
        let sockets: Vec<_> = listeners.into_iter().map(|listener| listener.socket).collect();
        let may_fragment = sockets.iter().any(|socket| socket.may_fragment());
        let timeouts = service.settings.timeouts;
        let quic = config::endpoint(
            &router,
            tls,
            service.congestion,
            timeouts.map(|timeouts| timeouts.idle),
            may_fragment,
        )?;
        Ok(Self {
            endpoint: Endpoint::new(
                quic,
                Sender::new(sockets),
                timeouts.map(|timeouts| timeouts.head),
                budget,
            ),
            router,
            receiver: Receiver::new(),
            readers,
            channel: Some(channel),
            has_forwarded: false,
            first_token,
            is_draining: false,
            relay_check: None,
        })
    }

    /// Notes an event on one of our tokens.
    pub fn ready(&mut self, token: Token) {
        self.has_forwarded |= token == self.first_token;
        for reader in &mut self.readers {
            reader.is_ready |= token == reader.token;
        }
    }

    /// Does a bounded amount of work, if there is any.
    pub fn turn(&mut self, handler: &mut Handler) {
        let now = handler.now();
        if self.deadline(now).is_none_or(|deadline| deadline > now) {
            return;
        }
        self.receive(handler.counters());
        self.endpoint.turn(handler);
        if self.has_drained() && !self.has_forwarded {
            self.channel = None;
        }
        if self.channel.is_none() && self.relay_check.is_none_or(|check| check <= now) {
            // With no successor, a reader that left would cut off the connections of the other threads.
            let is_needed = !self.readers.is_empty() && self.router.has_recipients();
            self.relay_check = is_needed.then(|| now + RELAY_CHECK);
        }
    }

    /// When the next turn is due: `now` if work was left over.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let has_input = self.has_forwarded || self.readers.iter().any(|reader| reader.is_ready);
        let may_close = self.has_drained() && self.channel.is_some();
        if has_input || may_close || self.endpoint.is_busy() {
            return Some(now);
        }
        self.endpoint.deadline().into_iter().chain(self.relay_check).min()
    }

    /// Something that a connection was waiting for has been read from the disk.
    pub fn wake(&mut self, handle: usize) {
        self.endpoint.warm(quinn_proto::ConnectionHandle(handle));
    }

    /// Closes the connections that are sending from one of these releases.
    pub fn close_revoked(&mut self, revoked: &[u64], now: Instant) {
        self.endpoint.close_revoked(revoked, now);
    }

    /// Whether all that the last turn did was to answer acknowledgements with more of some downloads. Asking resets it.
    pub fn was_streaming(&mut self) -> bool {
        std::mem::take(&mut self.endpoint.is_streaming)
    }

    /// For a reload: leaves the UDP sockets to the new generation, which forwards what is ours.
    pub fn drain(&mut self, now: Instant, registry: &Registry) -> io::Result<()> {
        self.is_draining = true;
        self.endpoint.drain(now);
        self.readers
            .drain(..)
            .try_for_each(|reader| registry.deregister(&mut SourceFd(&reader.socket.as_raw_fd())))
    }

    /// For the end of the service: drains too, but goes on reading, since nobody else will.
    pub fn stop(&mut self, now: Instant) {
        self.is_draining = true;
        self.endpoint.drain(now);
        self.endpoint.refuse_newcomers();
    }

    pub fn is_done(&self) -> bool {
        self.channel.is_none() && self.relay_check.is_none()
    }

    fn has_drained(&self) -> bool {
        self.is_draining && self.endpoint.connections() == 0
    }

    fn receive(&mut self, counters: &Counters) {
        let now = Instant::now();
        for reader in self.readers.iter_mut().filter(|reader| reader.is_ready) {
            reader.is_ready = self.receiver.receive(&reader.socket, reader.listener, |packet: Packet<'_>| {
                if self.router.keeps(&packet) {
                    self.endpoint.receive(packet, now, counters);
                }
            });
        }
        self.has_forwarded = self.has_forwarded
            && self.channel.as_ref().is_some_and(|channel| {
                channel.receive(|packet| self.endpoint.receive(packet, now, counters))
            });
    }
}

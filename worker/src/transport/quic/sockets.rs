//! What the supervisor holds for QUIC, and how it deals it out to the threads of each generation.

use std::io;
use std::mem;
use std::net::UdpSocket;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use super::channel::{self, ChannelReceiver, ChannelSender};
use super::claims::Claims;
use super::connection_id::{Keys, Owner};
use super::route::{Directory, Router};
use super::udp::Socket;
use crate::os::mapping::SharedMemory;

/// The UDP sockets, the keys, and the way to every thread's channel. It lasts as long as the supervisor.
pub struct Sockets {
    /// For each bound address, the sockets among which the system spreads its packets.
    listeners: Vec<Vec<Arc<Socket>>>,
    threads: u16,
    keys: Arc<Keys>,
    claims: Claims,
    directory: Directory,
    /// Made a generation ahead: during a reload the old workers read packets that belong to the new ones.
    next: Channels,
}

/// The receiving ends of one generation's channels.
///
/// The supervisor keeps them while it would restart a worker of that generation, and no longer:
/// the closing of a channel is how the other threads learn that its owner is gone.
pub struct Channels {
    generation: u32,
    channels: Vec<ChannelReceiver>,
}

/// One thread's share of the [`Sockets`].
pub struct ThreadSockets {
    /// One for each bound address.
    pub(super) listeners: Vec<Listener>,
    pub(super) channel: ChannelReceiver,
    pub(super) router: Router,
}

pub(super) struct Listener {
    pub socket: Arc<Socket>,
    /// Whether this thread reads the socket. Any thread may send on it.
    pub is_read: bool,
}

/// [`Sockets`] taken apart, for an upgrade to hand to the next program. `Fd` is a descriptor.
pub struct Parts<Fd> {
    pub listeners: Vec<Vec<Fd>>,
    pub secret: Vec<u8>,
    /// The sending ends of each generation's channels. The last generation is the next to be forked.
    pub senders: Vec<(u32, Vec<Fd>)>,
    /// The receiving ends of that one's.
    pub receivers: Vec<Fd>,
}

impl Sockets {
    /// `listeners` has a socket for each of a generation's `threads` at each address, or fewer where the
    /// system cannot spread packets over so many.
    /// What the threads share is put in `memory`, for an upgrade to pass on.
    pub fn share(
        listeners: Vec<Vec<UdpSocket>>,
        threads: usize,
        memory: &mut SharedMemory,
    ) -> io::Result<Self> {
        let threads = u16::try_from(threads).map_err(io::Error::other)?;
        let listeners = listeners.into_iter().map(prepare).collect::<io::Result<_>>()?;
        let mut directory = Directory::new();
        let next = Channels::new(0, threads, &mut directory)?;
        Ok(Self {
            listeners,
            threads,
            keys: Arc::new(Keys::generate()?),
            claims: Claims::share(memory)?,
            directory,
            next,
        })
    }

    /// Names its descriptors, which stay its own.
    pub fn to_parts(&self) -> Parts<RawFd> {
        let listeners = |group: &Vec<Arc<Socket>>| group.iter().map(AsRawFd::as_raw_fd).collect();
        let senders = |group: &[ChannelSender]| group.iter().map(|sender| sender.0.as_raw_fd()).collect();
        Parts {
            listeners: self.listeners.iter().map(listeners).collect(),
            secret: self.keys.secret.to_vec(),
            senders: self.directory.iter().map(|(&generation, group)| (generation, senders(group))).collect(),
            receivers: self.next.channels.iter().map(AsRawFd::as_raw_fd).collect(),
        }
    }

    /// Goes on after an upgrade, so that old and new workers forward each other's packets.
    pub fn from_parts(parts: Parts<OwnedFd>, memory: &mut SharedMemory) -> io::Result<Self> {
        let senders = |group: Vec<OwnedFd>| group.into_iter().map(|fd| ChannelSender(fd.into())).collect();
        let directory: Directory =
            parts.senders.into_iter().map(|(generation, group)| (generation, senders(group))).collect();
        let next = Channels {
            generation: *directory.keys().next_back().ok_or(io::ErrorKind::InvalidData)?,
            channels: parts.receivers.into_iter().map(|fd| ChannelReceiver(fd.into())).collect(),
        };
        let secret = parts.secret.try_into().map_err(|_| io::ErrorKind::InvalidData)?;
        Ok(Self {
            listeners: parts.listeners.into_iter().map(prepare).collect::<io::Result<_>>()?,
            threads: u16::try_from(next.channels.len()).map_err(io::Error::other)?,
            keys: Arc::new(Keys::from_secret(secret)?),
            claims: Claims::share(memory)?,
            directory,
            next,
        })
    }

    /// The channels of a generation that is about to be forked.
    pub fn next_generation(&mut self) -> io::Result<Channels> {
        self.directory.retain(|_, senders| !senders.iter().all(ChannelSender::is_gone));
        let next = Channels::new(self.next.generation + 1, self.threads, &mut self.directory)?;
        Ok(mem::replace(&mut self.next, next))
    }

    /// In a new worker: keeps what its `threads` need, and closes the rest.
    pub fn into_threads(self, own: Channels, threads: Range<usize>) -> Vec<ThreadSockets> {
        let directory = Arc::new(self.directory);
        let spreads = self.listeners.iter().any(|group| group.len() < usize::from(self.threads));
        let share = |(thread, channel): (u16, ChannelReceiver)| {
            let owner = Owner { generation: own.generation, thread };
            let listener = |group: &Vec<Arc<Socket>>| {
                let socket = group.iter().cycle().nth(usize::from(thread))?.clone();
                Some(Listener { socket, is_read: usize::from(thread) < group.len() })
            };
            ThreadSockets {
                listeners: self.listeners.iter().filter_map(listener).collect(),
                channel,
                router: Router {
                    owner,
                    keys: self.keys.clone(),
                    claims: self.claims,
                    directory: directory.clone(),
                    spreads,
                },
            }
        };
        (0..).zip(own.channels).skip(threads.start).take(threads.len()).map(share).collect()
    }
}

impl Channels {
    fn new(generation: u32, threads: u16, directory: &mut Directory) -> io::Result<Self> {
        let (senders, channels) = (0..threads).map(|_| channel::pair()).collect::<io::Result<_>>()?;
        directory.insert(generation, senders);
        Ok(Self { generation, channels })
    }
}

fn prepare(group: Vec<impl Into<UdpSocket>>) -> io::Result<Vec<Arc<Socket>>> {
    group.into_iter().map(|socket| Socket::new(socket.into()).map(Arc::new)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hello_keeps_its_owner_through_an_upgrade() {
        let mut memory = SharedMemory::default();
        let old = Sockets::share(Vec::new(), 0, &mut memory).unwrap();
        let (secret, senders) = (old.to_parts().secret, vec![(0, Vec::new())]);
        let parts = Parts { listeners: Vec::new(), secret, senders, receivers: Vec::new() };
        let new = Sockets::from_parts(parts, &mut memory.successor()).unwrap();

        let [first, second] = [0, 1].map(|generation| Owner { generation, thread: 0 });
        assert_eq!([old.claims.settle(1 << 32, first), new.claims.settle(1 << 32, second)], [first; 2]);
    }
}

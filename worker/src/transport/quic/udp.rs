//! UDP sockets: receiving in batches, and sending many packets in one call.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::{EcnCodepoint, Transmit};
use quinn_udp::{RecvMeta, UdpSocketState};

/// The largest packet that we send or invite: an Ethernet frame less the IPv4 and UDP headers.
pub const MAX_PACKET: usize = 1472;

/// Datagrams taken in one call.
const BATCH: usize = 16;

/// The kernel may join the packets of one sender into a datagram of up to this size, and splits one that we send.
const MAX_DATAGRAM: usize = 65_507;

/// Rides out a burst of packets while the thread is busy elsewhere.
const SOCKET_BUFFER: usize = 2 << 20;

/// How long to let a full socket empty. A timer stands in for readiness, which the BSDs do not report for
/// a full interface queue, and which on Linux would wake every thread that shares the socket.
const SEND_PAUSE: Duration = Duration::from_millis(1);

/// A packet and how it arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// Which of the bound addresses it came to.
    pub listener: u16,
    pub remote: SocketAddr,
    /// The address to answer from, where the listener has several.
    pub local: Option<IpAddr>,
    pub ecn: Option<EcnCodepoint>,
    pub bytes: &'a [u8],
}

/// A bound socket, set up for QUIC.
pub struct Socket {
    socket: UdpSocket,
    state: UdpSocketState,
    is_wildcard: bool,
}

impl Socket {
    /// Probes the system with calls that a sandbox forbids, so this is the supervisor's job.
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        crate::os::enlarge_buffers((&socket).into(), SOCKET_BUFFER);
        let is_wildcard = socket.local_addr()?.ip().is_unspecified();
        Ok(Self { socket, state, is_wildcard })
    }

    /// Whether an oversized packet may arrive in pieces, which would mislead the search for the path's MTU.
    pub fn may_fragment(&self) -> bool {
        // quinn-udp cannot set don't-fragment for IPv4 on OpenBSD, and does not say so.
        self.state.may_fragment() || cfg!(target_os = "openbsd")
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// Room for one batch of datagrams. Only the pages that packets reach take memory.
pub struct Receiver {
    space: Vec<u8>,
}

impl Receiver {
    const SLOT: usize = 1 << 16;

    pub fn new() -> Self {
        Self { space: vec![0; BATCH * Self::SLOT] }
    }

    /// Hands one batch to `each`, and says whether more may be waiting.
    pub fn receive(&mut self, socket: &Socket, listener: u16, mut each: impl FnMut(Packet<'_>)) -> bool {
        let mut slots = self.space.chunks_mut(Self::SLOT);
        let mut slots: [_; BATCH] =
            std::array::from_fn(|_| IoSliceMut::new(slots.next().unwrap_or_default()));
        let mut arrivals = [RecvMeta::default(); BATCH];
        let mut total = 0;
        // It takes several calls where the system gives one datagram at a time.
        while total < BATCH {
            let count = match socket.state.recv((&socket.socket).into(), &mut slots, &mut arrivals) {
                Ok(count) => count,
                // Some systems report here that an earlier packet could not be delivered.
                Err(error) => {
                    return matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset);
                }
            };
            for (arrival, slot) in arrivals.iter().zip(&slots).take(count).filter(|(it, _)| is_answerable(it))
            {
                let local = arrival.dst_ip.filter(|_| socket.is_wildcard);
                let ecn = arrival.ecn.and_then(|ecn| EcnCodepoint::from_bits(ecn as u8));
                for bytes in slot.get(..arrival.len).unwrap_or_default().chunks(arrival.stride.max(1)) {
                    each(Packet { listener, remote: arrival.addr, local, ecn, bytes });
                }
            }
            // On Linux a short batch shows that the socket is empty, which saves a call to hear it said.
            if count < BATCH && cfg!(target_os = "linux") {
                return false;
            }
            total += count.max(1);
        }
        true
    }
}

/// An answer to port 0, or from a group address, fails in a way that quinn-udp takes for an old kernel:
/// one such packet would turn segmented sends off for good.
fn is_answerable(arrival: &RecvMeta) -> bool {
    let is_group = |ip: IpAddr| ip.is_multicast() || ip == Ipv4Addr::BROADCAST;
    arrival.addr.port() != 0 && !arrival.dst_ip.is_some_and(is_group)
}

/// Sends what quinn writes into its buffer, and holds on to it while the socket is full.
pub struct Sender {
    /// One for each listener.
    sockets: Vec<Arc<Socket>>,
    buffer: Vec<u8>,
    held: Option<Held>,
}

struct Held {
    listener: u16,
    transmit: Transmit,
    bytes: Vec<u8>,
    until: Instant,
}

impl Sender {
    pub fn new(sockets: Vec<Arc<Socket>>) -> Self {
        Self { sockets, buffer: Vec::new(), held: None }
    }

    /// An empty buffer for the packets that the next `send` describes.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        self.buffer.clear();
        &mut self.buffer
    }

    /// How many packets one `send` can take.
    pub fn max_segments(&self, listener: u16) -> usize {
        let offload =
            self.sockets.get(usize::from(listener)).map_or(1, |socket| socket.state.max_gso_segments());
        offload.min(MAX_DATAGRAM / MAX_PACKET)
    }

    /// While an earlier transmit is held, this one is dropped, as a full queue on the way would drop it.
    pub fn send(&mut self, listener: u16, transmit: Transmit, now: Instant) {
        if self.held.is_none() && self.is_refused(listener, &transmit, &self.buffer) {
            self.held =
                Some(Held { listener, transmit, bytes: self.buffer.clone(), until: now + SEND_PAUSE });
        }
    }

    /// When to call `resume`, if the socket was full.
    pub fn paused_until(&self) -> Option<Instant> {
        self.held.as_ref().map(|held| held.until)
    }

    pub fn resume(&mut self, now: Instant) {
        if let Some(held) = self.held.take_if(|held| held.until <= now)
            && self.is_refused(held.listener, &held.transmit, &held.bytes)
        {
            self.held = Some(Held { until: now + SEND_PAUSE, ..held });
        }
    }

    /// Tries to send. Any failure but a full socket is the loss of a packet, which QUIC repairs.
    fn is_refused(&self, listener: u16, transmit: &Transmit, bytes: &[u8]) -> bool {
        let Some(socket) = self.sockets.get(usize::from(listener)) else { return false };
        let transmit = quinn_udp::Transmit {
            destination: transmit.destination,
            ecn: transmit.ecn.and_then(|ecn| quinn_udp::EcnCodepoint::from_bits(ecn as u8)),
            contents: bytes.get(..transmit.size).unwrap_or(bytes),
            segment_size: transmit.segment_size,
            src_ip: transmit.src_ip,
        };
        socket.state.try_send((&socket.socket).into(), &transmit).is_err_and(|error| is_full(&error))
    }
}

/// The BSDs say `ENOBUFS` where Linux would block.
pub fn is_full(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock || error.raw_os_error() == Some(libc::ENOBUFS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_that_cannot_be_answered_are_told_apart() {
        let judge = |port: u16, local: &str| {
            let addr = (Ipv4Addr::LOCALHOST, port).into();
            is_answerable(&RecvMeta { addr, dst_ip: local.parse().ok(), ..RecvMeta::default() })
        };
        assert!(judge(1, "127.0.0.1") && judge(1, "::1") && judge(1, "unknown"));
        assert!(!judge(0, "127.0.0.1") && !judge(1, "255.255.255.255") && !judge(1, "ff02::1"));
    }
}

//! Carries a packet, with its addresses, from the thread that read it to the thread that owns it.
//!
//! A channel is a pair of Unix datagram sockets made before the fork, so it needs no path and no privilege.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixDatagram;

use bytes::{Buf, BufMut};
use quinn_proto::EcnCodepoint;
use socket2::SockRef;

use super::udp::{self, Packet};

/// The most that the BSDs put in a Unix datagram by default. It has room for any packet that we invite.
const MAX_MESSAGE: usize = 2048;

/// Listener, ECN, remote address (kind, IP, port, scope, flow) and local address (kind, IP).
const HEADER: usize = 2 + 1 + (17 + 2 + 4 + 4) + 17;

/// The BSDs' default queue holds two packets.
const QUEUE: usize = 1 << 20;

/// Messages read in one turn.
const BATCH: usize = 64;

pub fn pair() -> io::Result<(ChannelSender, ChannelReceiver)> {
    let (sender, channel) = UnixDatagram::pair()?;
    for end in [&sender, &channel] {
        end.set_nonblocking(true)?;
        crate::os::enlarge_buffers(end.into(), QUEUE);
    }
    Ok((ChannelSender(sender), ChannelReceiver(channel)))
}

/// The sending end, which every worker holds.
pub struct ChannelSender(pub UnixDatagram);

/// Nobody will ever read the channel again.
#[derive(Debug, PartialEq, Eq)]
pub struct Gone;

impl ChannelSender {
    /// A full channel loses the packet, as a full UDP socket would: a slow owner never holds up the reader.
    pub fn forward(&self, packet: &Packet<'_>) -> Result<(), Gone> {
        if packet.bytes.len() > MAX_MESSAGE - HEADER {
            return Ok(());
        }
        self.send(&[IoSlice::new(&header(packet)), IoSlice::new(packet.bytes)])
    }

    /// Finds out by sending a message too short to hold a packet.
    pub fn is_gone(&self) -> bool {
        self.send(&[IoSlice::new(&[0])]).is_err()
    }

    fn send(&self, message: &[IoSlice<'_>]) -> Result<(), Gone> {
        match SockRef::from(&self.0).send_vectored(message) {
            Err(error) if !udp::is_full(&error) && error.kind() != ErrorKind::OutOfMemory => Err(Gone),
            _ => Ok(()),
        }
    }
}

/// The receiving end.
pub struct ChannelReceiver(pub UnixDatagram);

impl ChannelReceiver {
    /// Hands one batch to `each`, and says whether more may be waiting.
    pub fn receive(&self, mut each: impl FnMut(Packet<'_>)) -> bool {
        let mut message = [0; MAX_MESSAGE];
        for _ in 0..BATCH {
            let Ok(length) = self.0.recv(&mut message) else { return false };
            if let Some(packet) = message.get(..length).and_then(open) {
                each(packet);
            }
        }
        true
    }
}

impl AsRawFd for ChannelReceiver {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

fn header(packet: &Packet<'_>) -> [u8; HEADER] {
    let (scope, flow) = match packet.remote {
        SocketAddr::V4(_) => (0, 0),
        SocketAddr::V6(remote) => (remote.scope_id(), remote.flowinfo()),
    };
    let mut header = [0; HEADER];
    let mut rest = &mut header[..];
    rest.put_u16(packet.listener);
    rest.put_u8(packet.ecn.map_or(0, |ecn| ecn as u8));
    put_ip(&mut rest, Some(packet.remote.ip()));
    rest.put_u16(packet.remote.port());
    rest.put_u32(scope);
    rest.put_u32(flow);
    put_ip(&mut rest, packet.local);
    header
}

fn open(message: &[u8]) -> Option<Packet<'_>> {
    let (mut header, bytes) = message.split_at_checked(HEADER)?;
    let listener = header.get_u16();
    let ecn = EcnCodepoint::from_bits(header.get_u8());
    let (ip, port, scope, flow) =
        (get_ip(&mut header)?, header.get_u16(), header.get_u32(), header.get_u32());
    let remote = match ip {
        IpAddr::V4(_) => SocketAddr::new(ip, port),
        IpAddr::V6(ip) => SocketAddrV6::new(ip, port, flow, scope).into(),
    };
    Some(Packet { listener, remote, local: get_ip(&mut header), ecn, bytes })
}

/// The kind is kept apart from the bits: quinn takes an IPv4 address and its mapped form for two peers.
fn put_ip(header: &mut &mut [u8], ip: Option<IpAddr>) {
    let (kind, ip) = match ip {
        None => (0, Ipv6Addr::UNSPECIFIED),
        Some(IpAddr::V4(ip)) => (4, ip.to_ipv6_mapped()),
        Some(IpAddr::V6(ip)) => (6, ip),
    };
    header.put_u8(kind);
    header.put_u128(ip.to_bits());
}

fn get_ip(header: &mut &[u8]) -> Option<IpAddr> {
    match (header.get_u8(), Ipv6Addr::from_bits(header.get_u128())) {
        (4, ip) => ip.to_ipv4_mapped().map(IpAddr::V4),
        (6, ip) => Some(IpAddr::V6(ip)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet<'a>(remote: &str, local: Option<&str>, bytes: &'a [u8]) -> Packet<'a> {
        let (remote, local) = (remote.parse().unwrap(), local.map(|local| local.parse().unwrap()));
        Packet { listener: 3, remote, local, ecn: Some(EcnCodepoint::Ce), bytes }
    }

    #[test]
    fn a_packet_arrives_with_its_addresses() {
        let (sender, channel) = pair().unwrap();
        let largest = [7; udp::MAX_PACKET];
        let packets = [
            packet("192.0.2.1:1", None, b"a"),
            packet("192.0.2.1:65535", Some("192.0.2.2"), &largest),
            packet("[::ffff:192.0.2.1]:443", Some("::ffff:192.0.2.2"), b"b"),
            Packet { ecn: None, ..packet("[fe80::1%7]:443", Some("fe80::2"), b"c") },
        ];
        for packet in &packets {
            assert!(!sender.is_gone());
            sender.forward(packet).unwrap();
        }
        let mut expected = packets.iter();
        assert!(!channel.receive(|packet| assert_eq!(Some(&packet), expected.next())));
        assert_eq!(expected.next(), None);
    }

    #[test]
    fn a_full_channel_drops_packets_and_is_not_taken_for_gone() {
        let (sender, channel) = pair().unwrap();
        let sent = 4 * QUEUE / 1200;
        for _ in 0..sent {
            sender.forward(&packet("192.0.2.1:1", None, &[0; 1200])).unwrap();
        }
        assert!(!sender.is_gone());
        let mut received = 0;
        while channel.receive(|_| received += 1) {}
        assert!((16..sent).contains(&received), "{received} of {sent}");
    }

    #[test]
    fn a_closed_channel_stays_gone() {
        let (sender, channel) = pair().unwrap();
        drop(channel);
        assert!(sender.is_gone());
        assert_eq!(sender.forward(&packet("192.0.2.1:1", None, b"a")), Err(Gone));
    }
}

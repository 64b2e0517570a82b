//! The listening sockets. The supervisor holds them for life, so that no crash or reload loses an accept queue.

pub mod address;
mod congestion;
mod inherit;
mod unix;

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;

use shared::cli::{Context, Error, Result};
use shared::log;
use socket2::{Domain, Socket, Type};
use worker::quic::{self, Channels};
use worker::{Kind, Listener, SharedMemory};

use self::address::Address;
use self::unix::UnixEndpoint;
use crate::options::Listen;
use crate::os;

/// The kernel cuts this down to its own maximum, `somaxconn`.
const BACKLOG: i32 = 65_535;

#[derive(Default)]
pub struct Sockets {
    tcp: Vec<(Kind, Endpoint)>,
    unix: Vec<(Kind, UnixEndpoint)>,
    quic_addresses: Vec<SocketAddr>,
    /// It holds the sockets of those addresses.
    quic: Option<quic::Sockets>,
}

/// One bound address.
pub struct Endpoint {
    pub address: SocketAddr,
    /// One for each thread where the kernel balances between them, and otherwise fewer.
    pub sockets: Vec<Socket>,
}

impl Sockets {
    pub fn bind(listen: &Listen, threads: usize, memory: &mut SharedMemory) -> Result<Self> {
        Self::check(listen)?;
        let mut tcp = Vec::new();
        for bind in &listen.tcp {
            for endpoint in Endpoint::bind_all(&bind.address, Type::STREAM, threads)? {
                tcp.push((bind.kind, endpoint));
            }
        }
        let unix = listen.unix.iter().map(|(kind, path)| Ok((*kind, UnixEndpoint::bind(path)?)));
        let unix = unix.collect::<Result<_>>()?;
        let (mut quic_addresses, mut udp) = (Vec::new(), Vec::new());
        for address in &listen.quic {
            for Endpoint { address, sockets } in Endpoint::bind_all(address, Type::DGRAM, threads)? {
                quic_addresses.push(address);
                udp.push(sockets.into_iter().map(UdpSocket::from).collect());
            }
        }
        let quic = (!udp.is_empty()).then(|| quic::Sockets::share(udp, threads, memory));
        Ok(Self { tcp, unix, quic_addresses, quic: quic.transpose().context("cannot set up QUIC")? })
    }

    /// Finds what is wrong without binding, since the server that is being checked for may be running.
    pub fn check(listen: &Listen) -> Result<()> {
        check_distinct(listen.tcp.iter().map(|bind| &bind.address))?;
        for (index, (_, path)) in listen.unix.iter().enumerate() {
            if listen.unix[..index].iter().any(|(_, earlier)| earlier == path) {
                return Err(Error::usage(format_args!("two bind flags name unix:{}", path.display())));
            }
            UnixEndpoint::check(path)?;
        }
        check_distinct(listen.quic.iter())
    }

    pub fn announce(&self) {
        for (kind, Endpoint { address, .. }) in &self.tcp {
            match kind {
                Kind::Plain => log::info!("listening on http://{address}/"),
                Kind::Tls => log::info!("listening on https://{address}/"),
                Kind::Metrics => log::info!("listening on http://{address}/metrics"),
            }
        }
        for (_, endpoint) in &self.unix {
            log::info!("listening on unix:{}", endpoint.path.display());
        }
        for address in &self.quic_addresses {
            log::info!("listening on quic://{address}/");
        }
    }

    pub fn quic_addresses(&self) -> &[SocketAddr] {
        &self.quic_addresses
    }

    /// For a new generation, if there is QUIC.
    pub fn next_channels(&mut self) -> io::Result<Option<Channels>> {
        self.quic.as_mut().map(quic::Sockets::next_generation).transpose()
    }

    /// In a child: gives each of its threads its share of QUIC, if there is any, and closes every other socket.
    pub fn into_quic(self, channels: Option<Channels>, threads: Range<usize>) -> Vec<quic::ThreadSockets> {
        let Some((quic, channels)) = self.quic.zip(channels) else { return Vec::new() };
        quic.into_threads(channels, threads)
    }

    /// The port of the first TLS listener.
    pub fn https_port(&self) -> Option<u16> {
        self.tcp.iter().find(|(kind, _)| *kind == Kind::Tls).map(|(_, endpoint)| endpoint.address.port())
    }

    /// The scheme of the sites' URLs, and their port with its colon unless it is the usual one.
    pub fn public_origin(&self, is_behind_proxy: bool) -> (&'static str, String) {
        let plain = self.tcp.iter().find(|(kind, _)| *kind == Kind::Plain).map(|(_, it)| it.address.port());
        let (scheme, port, usual) = match (self.https_port(), plain) {
            (Some(port), _) if !is_behind_proxy => ("https", port, 443),
            (_, Some(port)) if !is_behind_proxy => ("http", port, 80),
            _ => ("https", 443, 443),
        };
        (scheme, if port == usual { String::new() } else { format!(":{port}") })
    }

    /// Copies of the sockets on which one thread accepts.
    pub fn listeners(&self, thread: usize) -> io::Result<Vec<Listener>> {
        let tcp = self.tcp.iter().map(|(kind, it)| (*kind, &it.sockets[thread % it.sockets.len()]));
        let unix = self.unix.iter().map(|(kind, endpoint)| (*kind, &endpoint.socket));
        tcp.chain(unix)
            .map(|(kind, socket)| Ok(Listener { socket: socket.try_clone()?.into(), kind }))
            .collect()
    }
}

impl Endpoint {
    /// Binds every address that `wanted` stands for, all on one port.
    pub fn bind_all(wanted: &Address, transport: Type, threads: usize) -> Result<Vec<Self>> {
        let count = if os::is_portable() { 1 } else { threads.min(os::socket::MAX_BALANCED) };
        let mut endpoints: Vec<Self> = Vec::new();
        let mut absent = io::Error::from(ErrorKind::AddrNotAvailable);
        for mut address in resolve(wanted)? {
            if let Some(first) = endpoints.first() {
                address.set_port(first.address.port());
            }
            match Self::bind(address, transport, count) {
                Ok(endpoint) => endpoints.push(endpoint),
                // `localhost` names ::1 even where IPv6 is turned off.
                Err(error) if is_absent(&error) => absent = error,
                Err(error) => return Err(explain(address, &error)),
            }
        }
        if endpoints.is_empty() { Err(explain(wanted, &absent)) } else { Ok(endpoints) }
    }

    fn bind(address: SocketAddr, transport: Type, count: usize) -> io::Result<Self> {
        // Balanced sockets would silently join those of another server, so bind an exclusive one first.
        let exclusive = open(address, transport)?;
        exclusive.bind(&address.into())?;
        let address = exclusive.local_addr()?.as_socket().unwrap_or(address);

        let sockets = if count == 1 {
            vec![listen(exclusive, transport)?]
        } else {
            drop(exclusive);
            (0..count).map(|_| bind_balanced(address, transport)).collect::<io::Result<_>>()?
        };
        Ok(Self { address, sockets })
    }
}

/// The kernel would refuse these too, but as if another server had the address.
fn check_distinct<'a>(addresses: impl Iterator<Item = &'a Address>) -> Result<()> {
    let mut taken: Vec<(SocketAddr, &Address)> = Vec::new();
    for wanted in addresses {
        for address in resolve(wanted)?.into_iter().filter(|address| address.port() != 0) {
            if let Some((_, earlier)) = taken.iter().find(|(other, _)| overlap(address, *other)) {
                return Err(Error::usage(format_args!(
                    "the bind flags {earlier} and {wanted} name the same address; give each a port of its own"
                )));
            }
            taken.push((address, wanted));
        }
    }
    Ok(())
}

fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    // The BSDs let one address be bound beside the wildcard.
    let has_wildcard = cfg!(target_os = "linux") && (a.ip().is_unspecified() || b.ip().is_unspecified());
    a == b || (has_wildcard && a.port() == b.port() && a.is_ipv4() == b.is_ipv4())
}

fn resolve(wanted: &Address) -> Result<Vec<SocketAddr>> {
    wanted.resolve().context(format_args!("cannot listen on {wanted}"))
}

fn open(address: SocketAddr, transport: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), transport, None)?;
    socket.set_nonblocking(true)?;
    // On TCP this only disregards the closing connections of an earlier run; on UDP it would share the port.
    socket.set_reuse_address(transport == Type::STREAM)?;
    // OpenBSD has no dual-stack sockets, so each family gets its own everywhere.
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

fn bind_balanced(address: SocketAddr, transport: Type) -> io::Result<Socket> {
    let socket = open(address, transport)?;
    os::socket::balance(&socket)?;
    socket.bind(&address.into())?;
    listen(socket, transport)
}

fn listen(socket: Socket, transport: Type) -> io::Result<Socket> {
    if transport == Type::STREAM {
        // Accepted sockets inherit this, which saves a system call on each.
        socket.set_tcp_nodelay(true)?;
        socket.listen(BACKLOG)?;
        os::socket::defer_accept(&socket)?;
    }
    Ok(socket)
}

/// Whether this machine lacks the address or its whole family.
fn is_absent(error: &io::Error) -> bool {
    error.kind() == ErrorKind::AddrNotAvailable || error.raw_os_error() == Some(libc::EAFNOSUPPORT)
}

fn explain(address: impl std::fmt::Display, error: &io::Error) -> Error {
    let cause = match error.kind() {
        ErrorKind::AddrInUse => "address in use; stop the server that has it, or choose another port".into(),
        ErrorKind::PermissionDenied => format!("{error}; start as root, or choose a port above 1023"),
        ErrorKind::AddrNotAvailable => "this machine has no such address; :port means all that it has".into(),
        _ if error.raw_os_error() == Some(libc::EMFILE) => {
            format!("{error}; raise the limit, or use fewer threads")
        }
        _ => error.to_string(),
    };
    Error::failure(format_args!("cannot listen on {address}: {cause}"))
}

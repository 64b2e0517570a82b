//! Where to listen.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use shared::cli::{Arguments, Flag, Group, Result};
use worker::Kind;

use crate::listen::address::Address;

pub const FLAGS: Group = Group {
    title: "Where to listen (ip:port, [v6]:port, name:port or :port; each repeats)",
    flags: &[
        Flag::value("bind", "ADDR", "HTTP/1.1; unix:PATH is a Unix socket for a proxy"),
        Flag::value("bind-2", "ADDR", "the same as --bind"),
        Flag::value("bind-tls", "ADDR", "HTTP/2 and HTTP/1.1 over TLS"),
        Flag::value("bind-tls-2", "ADDR", "the same as --bind-tls"),
        Flag::value("bind-quic", "ADDR", "HTTP/3, on UDP"),
        Flag::value("bind-metrics", "ADDR", "Prometheus text at /metrics"),
        Flag::value("congestion", "NAME", "congestion control for TCP and QUIC, such as bbr (default auto)"),
    ],
};

/// What the TCP listeners of each flag speak.
const KINDS: &[(&str, Kind)] = &[
    ("bind", Kind::Plain),
    ("bind-2", Kind::Plain),
    ("bind-tls", Kind::Tls),
    ("bind-tls-2", Kind::Tls),
    ("bind-metrics", Kind::Metrics),
];

pub struct Listen {
    pub tcp: Vec<Bind>,
    pub unix: Vec<(Kind, PathBuf)>,
    pub quic: Vec<Address>,
}

pub struct Bind {
    pub address: Address,
    pub kind: Kind,
}

enum Place {
    Tcp(Address),
    Unix(PathBuf),
}

impl Listen {
    pub fn parse(arguments: &Arguments) -> Result<Self> {
        let (mut tcp, mut unix) = (Vec::new(), Vec::new());
        for &(flag, kind) in KINDS {
            for place in arguments.values(flag, |text| Place::parse(text, kind))? {
                match place {
                    Place::Tcp(address) => tcp.push(Bind { address, kind }),
                    Place::Unix(path) => unix.push((kind, path)),
                }
            }
        }
        Ok(Self { tcp, unix, quic: arguments.values("bind-quic", str::parse)? })
    }

    /// Whether the site itself would be served nowhere.
    pub fn is_empty(&self) -> bool {
        !self.has(Kind::Plain) && !self.needs_tls()
    }

    pub fn has(&self, kind: Kind) -> bool {
        self.tcp.iter().any(|bind| bind.kind == kind) || self.unix.iter().any(|(other, _)| *other == kind)
    }

    pub fn needs_tls(&self) -> bool {
        self.has(Kind::Tls) || !self.quic.is_empty()
    }

    pub fn add_standard_ports(&mut self, with_quic: bool) {
        let binds = [(80, Kind::Plain), (443, Kind::Tls)];
        self.tcp.extend(binds.map(|(port, kind)| Bind { address: Address::Any(port), kind }));
        self.quic.extend(with_quic.then_some(Address::Any(443)));
    }

    pub fn add_loopback(&mut self, port: u16) {
        self.tcp
            .push(Bind { address: Address::Exact((Ipv4Addr::LOCALHOST, port).into()), kind: Kind::Plain });
    }
}

impl Place {
    fn parse(text: &str, kind: Kind) -> Result<Self, &'static str> {
        // `unix:80` is a port on a host of that name.
        match (text.parse(), text.strip_prefix("unix:")) {
            (address @ Ok(_), _) | (address, None) => address.map(Self::Tcp),
            (_, Some("")) => Err("write the socket's path after unix:"),
            (_, Some(_)) if kind == Kind::Tls => Err("a Unix socket speaks no TLS; use --bind"),
            (_, Some(path)) => Ok(Self::Unix(path.into())),
        }
    }
}

//! Where to listen.

use std::net::Ipv4Addr;

use shared::cli::{Arguments, Flag, Group, Result};
use worker::Kind;

use crate::listen::address::Address;

pub const FLAGS: Group = Group {
    title: "Where to listen (ip:port, [v6]:port, name:port or :port; each repeats)",
    flags: &[
        Flag::value("bind", "ADDR", "HTTP/1.1"),
        Flag::value("bind-2", "ADDR", "the same as --bind"),
        Flag::value("bind-tls", "ADDR", "HTTP/2 and HTTP/1.1 over TLS"),
        Flag::value("bind-tls-2", "ADDR", "the same as --bind-tls"),
        Flag::value("bind-quic", "ADDR", "HTTP/3, on UDP"),
        Flag::value("bind-metrics", "ADDR", "Prometheus text at /metrics"),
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
    pub quic: Vec<Address>,
}

pub struct Bind {
    pub address: Address,
    pub kind: Kind,
}

impl Listen {
    pub fn parse(arguments: &Arguments) -> Result<Self> {
        let mut tcp = Vec::new();
        for &(flag, kind) in KINDS {
            tcp.extend(arguments.values(flag, str::parse)?.into_iter().map(|address| Bind { address, kind }));
        }
        Ok(Self { tcp, quic: arguments.values("bind-quic", str::parse)? })
    }

    /// Whether the site itself would be served nowhere.
    pub fn is_empty(&self) -> bool {
        self.quic.is_empty() && self.tcp.iter().all(|bind| bind.kind == Kind::Metrics)
    }

    pub fn has(&self, kind: Kind) -> bool {
        self.tcp.iter().any(|bind| bind.kind == kind)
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

//! The addresses that the bind flags take.

use std::fmt;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

/// Where to listen, as the user wrote it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// `ip:port` or `[v6]:port`.
    Exact(SocketAddr),
    /// `name:port`: every address that the name has.
    Named(String, u16),
    /// `:port`: every interface, over IPv4 and IPv6.
    Any(u16),
}

impl Address {
    /// The socket addresses that this stands for, each once.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let mut addresses = match self {
            Self::Exact(address) => vec![*address],
            Self::Named(name, port) => (name.as_str(), *port).to_socket_addrs()?.collect(),
            Self::Any(port) => {
                vec![(Ipv4Addr::UNSPECIFIED, *port).into(), (Ipv6Addr::UNSPECIFIED, *port).into()]
            }
        };
        addresses.sort();
        addresses.dedup();
        Ok(addresses)
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(address) = text.parse() {
            return Ok(Self::Exact(address));
        }
        let (name, port) = text.rsplit_once(':').ok_or("write ip:port, [v6]:port, name:port or :port")?;
        if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)) {
            return Err("write ip:port, [v6]:port, name:port or :port");
        }
        let port = port.parse().map_err(|_| "the port must be a number from 0 to 65535")?;
        Ok(if name.is_empty() { Self::Any(port) } else { Self::Named(name.to_owned(), port) })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(address) => address.fmt(f),
            Self::Named(name, port) => write!(f, "{name}:{port}"),
            Self::Any(port) => write!(f, ":{port}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read() {
        assert_eq!("127.0.0.1:80".parse(), Ok(Address::Exact((Ipv4Addr::LOCALHOST, 80).into())));
        assert_eq!("[::1]:0".parse(), Ok(Address::Exact((Ipv6Addr::LOCALHOST, 0).into())));
        assert_eq!("localhost:8080".parse(), Ok(Address::Named("localhost".into(), 8080)));
        assert_eq!(":65535".parse(), Ok(Address::Any(65535)));
    }

    #[test]
    fn near_misses_are_refused() {
        for text in ["", "8080", "localhost", "::1:80", "[::1]", ":65536", ":http", "http://localhost:80"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }

    #[test]
    fn whatever_is_accepted_prints_as_the_same_address() {
        let pieces = ["[", "]", ":", "::", "1", "80", ".", "127.0.0.1", "a", "%", "é"];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: String = (0..rng.usize(1..7)).map(|_| rng.choice(pieces).unwrap()).collect();
            if let Ok(address) = text.parse::<Address>() {
                assert_eq!(address.to_string().parse(), Ok(address), "{text}");
            }
        }
    }
}

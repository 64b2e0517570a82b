//! Serving behind a proxy: which peers to believe, and what they say of the client.
//!
//! Nothing here runs for a request unless that is logged or redirected.

mod forwarded;
#[doc(hidden)]
pub mod header;
mod network;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

pub use network::Network;

use crate::http::request::{Kind, Peer, Request};

/// Stands for the peer of a Unix socket, which has no address and is always trusted.
pub(crate) const UNIX_PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

#[derive(Clone, Default)]
pub struct Proxies {
    trusted: Vec<Network>,
    /// Whether they begin each connection with a PROXY header.
    send_header: bool,
}

impl Proxies {
    pub fn new(trusted: Vec<Network>, send_header: bool) -> Self {
        Self { trusted, send_header }
    }

    /// Whether a new connection must begin with a PROXY header. A scraper of metrics is no proxy.
    #[inline]
    pub(crate) fn expect_header(&self, peer: &Peer) -> bool {
        self.send_header && peer.kind != Kind::Metrics && self.trust(peer.address)
    }

    /// Who made the request, and whether by HTTPS, as far as trusted proxies tell.
    #[inline]
    #[doc(hidden)]
    pub fn client(&self, request: &Request, peer: &Peer) -> Peer {
        let Some(claims) = self.claims(request, peer.address) else { return *peer };
        Peer {
            address: claims.client.map_or(peer.address, |client| (client, 0).into()),
            kind: claims
                .is_https
                .map_or(peer.kind, |is_https| if is_https { Kind::Tls } else { Kind::Plain }),
        }
    }

    /// What the request's headers say, if `peer` is to be believed.
    #[inline]
    pub(crate) fn claims<'a>(&self, request: &'a Request, peer: SocketAddr) -> Option<forwarded::Claims<'a>> {
        self.trust(peer).then(|| forwarded::read(request, |address| self.own(address)))
    }

    #[inline]
    pub(crate) fn trust(&self, peer: SocketAddr) -> bool {
        peer == UNIX_PEER || self.own(peer.ip())
    }

    #[inline]
    fn own(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|network| network.contains(address))
    }
}

//! What a TLS handshake needs: certificates, session tickets and the choice of algorithms.
//!
//! The supervisor builds all of it before it forks, so workers read no key files. Nothing here starts a
//! thread or draws on a random generator that `fork` would duplicate.

mod certificate;
mod challenges;
mod error;
mod pem;
mod sessions;
mod sni;
#[cfg(test)]
mod tests;
mod tickets;
mod x509;

use std::io;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self as provider, cipher_suite, kx_group};
use rustls::server::NoServerSessionStorage;

#[doc(hidden)]
pub use self::pem::PemFile;
pub use certificate::{Algorithm, Certificate};
pub use challenges::Challenges;
pub use error::CertificateError;
pub(crate) use sessions::SessionSlot;
pub use sessions::Sessions;
pub(crate) use sni::Overlay;
pub(crate) use tickets::TicketKeys;
pub use tickets::Tickets;
pub use x509::Issuance;

/// The TLS configuration of one generation of workers.
#[derive(Clone, Debug)]
pub struct Tls {
    /// For TCP listeners.
    pub tcp: Arc<ServerConfig>,
    /// For QUIC listeners.
    pub quic: Arc<ServerConfig>,
}

/// The versions of HTTP that a TCP listener offers by ALPN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocols {
    Both,
    Http1,
    Http2,
}

impl Tls {
    /// The first certificate is for clients that name no host, or one that no certificate has.
    pub fn new(certificates: &[Certificate], protocols: Protocols, tickets: Tickets) -> Self {
        let mut tcp = ServerConfig::builder_with_provider(Arc::new(algorithms()))
            .with_safe_default_protocol_versions()
            .expect("there are algorithms for TLS 1.2 and 1.3")
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(sni::Resolver::new(certificates, protocols == Protocols::Http2)));
        tcp.ignore_client_order = true;
        // A cache would serve only the worker that filled it.
        tcp.session_storage = Arc::new(NoServerSessionStorage {});
        tcp.ticketer = Arc::new(tickets);
        // Each handshake replaces the one ticket that it may have spent.
        tcp.send_tls13_tickets = 1;

        let mut quic = tcp.clone();
        quic.alpn_protocols = vec![b"h3".to_vec()];
        tcp.alpn_protocols = protocols.names().iter().map(|name| name.as_bytes().to_vec()).collect();
        Self { tcp: Arc::new(tcp), quic: Arc::new(quic) }
    }

    /// A copy for one thread, which presents the certificates of the overlay first.
    pub(crate) fn with_overlay(&self) -> (Self, [Arc<Overlay>; 2]) {
        let mut tls = self.clone();
        let overlays = [&mut tls.tcp, &mut tls.quic].map(|config| {
            let overlay = Arc::new(Overlay::new(config.cert_resolver.clone()));
            Arc::make_mut(config).cert_resolver = overlay.clone();
            overlay
        });
        (tls, overlays)
    }

    /// With `sessions`, QUIC resumes from those alone, and accepts early data.
    pub fn with_early_data(mut self, sessions: Option<Sessions>) -> Self {
        if let Some(sessions) = sessions {
            let quic = Arc::make_mut(&mut self.quic);
            (quic.session_storage, quic.ticketer) = (Arc::new(sessions), Arc::new(sessions::NoTickets));
            // QUIC allows no other amount (RFC 9001, section 4.6.1).
            quic.max_early_data_size = u32::MAX;
        }
        self
    }
}

impl Protocols {
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Both => &["h2", "http/1.1", "http/1.0"],
            Self::Http1 => &["http/1.1", "http/1.0"],
            Self::Http2 => &["h2"],
        }
    }
}

pub(crate) fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| io::Error::other("the system gave no random bytes"))?;
    Ok(bytes)
}

fn algorithms() -> CryptoProvider {
    CryptoProvider {
        // Cheapest first, on processors with instructions for AES and SHA-256.
        cipher_suites: vec![
            cipher_suite::TLS13_AES_128_GCM_SHA256,
            cipher_suite::TLS13_AES_256_GCM_SHA384,
            cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
            cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
            cipher_suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
            cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
            cipher_suite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
            cipher_suite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
            cipher_suite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        ],
        // No P-384: rustls ranks it above X25519 whatever the order here, so most clients would pay a second
        // round trip for a slower exchange. Every client must support P-256 (RFC 8446, section 9.1).
        kx_groups: vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1],
        ..provider::default_provider()
    }
}

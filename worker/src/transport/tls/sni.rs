//! Chooses a certificate by the host that the client names (RFC 6066, section 3).

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use rustls::crypto::aws_lc_rs::ALL_CIPHER_SUITES;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::Certificate;

/// Tries the exact name, then a wildcard, then all certificates in the order given. It passes over those
/// that the client cannot verify, so one host may have both an ECDSA and an RSA certificate.
#[derive(Debug, Default)]
pub(super) struct Resolver {
    exact: HashMap<String, Vec<Arc<CertifiedKey>>>,
    /// By the domain that follows `*.`.
    wildcards: HashMap<String, Vec<Arc<CertifiedKey>>>,
    all: Vec<Arc<CertifiedKey>>,
    /// A client that offers no protocol speaks HTTP/1.1. Only here can its handshake be refused.
    require_alpn: bool,
}

impl Resolver {
    pub fn new(certificates: &[Certificate], require_alpn: bool) -> Self {
        let mut resolver = Self { require_alpn, ..Self::default() };
        for certificate in certificates {
            for name in certificate.names() {
                let entry = match name.strip_prefix("*.") {
                    Some(domain) => resolver.wildcards.entry(domain.to_owned()),
                    None => resolver.exact.entry(name),
                };
                entry.or_default().push(certificate.0.clone());
            }
            resolver.all.push(certificate.0.clone());
        }
        resolver
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if self.require_alpn && hello.alpn().is_none() {
            return None;
        }
        if let [only] = self.all.as_slice() {
            return Some(only.clone());
        }
        // rustls has put the name in lower case.
        let host = hello.server_name().unwrap_or_default().trim_end_matches('.');
        let exact = self.exact.get(host);
        let wildcard = host.split_once('.').and_then(|(_, domain)| self.wildcards.get(domain));
        let mut candidates = [exact, wildcard, Some(&self.all)].into_iter().flatten().flatten();
        candidates.find(|candidate| can_verify(&hello, candidate)).cloned()
    }
}

/// The certificates that change while a worker runs. They rank before those that it started with.
///
/// Each thread has its own, so nobody waits for the lock.
#[derive(Debug)]
pub(crate) struct Overlay {
    /// The empty name stands for all others.
    hosts: Mutex<HashMap<String, Arc<CertifiedKey>>>,
    base: Arc<dyn ResolvesServerCert>,
}

impl Overlay {
    pub(super) fn new(base: Arc<dyn ResolvesServerCert>) -> Self {
        Self { hosts: Mutex::default(), base }
    }

    pub fn set(&self, host: &str, certificate: Option<&Certificate>) {
        let Ok(mut hosts) = self.hosts.lock() else { return };
        match certificate {
            Some(certificate) => hosts.insert(host.to_owned(), certificate.0.clone()),
            None => hosts.remove(host),
        };
    }
}

impl ResolvesServerCert for Overlay {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let host = hello.server_name().unwrap_or_default().trim_end_matches('.');
        let own = self.hosts.lock().ok().and_then(|hosts| hosts.get(host).or_else(|| hosts.get("")).cloned());
        let own = own.filter(|certificate| can_verify(&hello, certificate));
        // The base also decides whether the client is served at all.
        self.base.resolve(hello).map(|base| own.unwrap_or(base))
    }
}

fn can_verify(hello: &ClientHello, certificate: &CertifiedKey) -> bool {
    let mut offered = ALL_CIPHER_SUITES.iter().filter(|suite| hello.cipher_suites().contains(&suite.suite()));
    offered.any(|suite| suite.usable_for_signature_algorithm(certificate.key.algorithm()))
        && certificate.key.choose_scheme(hello.signature_schemes()).is_some()
}

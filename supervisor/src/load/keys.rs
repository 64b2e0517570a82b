//! The secrets that outlive a reload or an upgrade: the keys of session tickets, and self-signed certificates.

use std::time::Instant;

use shared::cli::{Context, Error, Result};
use shared::log;
use worker::SharedMemory;
use worker::metrics::Expiry;
use worker::tls::{Certificate, Sessions, Tickets, Tls};

use crate::acme::Acme;
use crate::handover;
use crate::options;

const SELF_SIGNED: &str = "self-signed";

pub struct TlsKeys {
    options: options::Tls,
    /// Bundles in PEM form.
    self_signed: Vec<String>,
    tickets: Tickets,
    sessions: Option<Sessions>,
    next_rotation: Instant,
}

impl TlsKeys {
    pub fn new(options: &options::Tls, memory: &mut SharedMemory) -> Result<Self> {
        let self_signed = options.self_signed.iter().map(|&algorithm| {
            log::info!(
                "using a self-signed certificate, which browsers warn of; --tls-bundle names a real one"
            );
            algorithm.self_signed_pem(&[]).context("cannot make a self-signed certificate")
        });
        let self_signed = self_signed.collect::<Result<_>>()?;
        Self::inherit(options, memory, handover::Keys { self_signed, until_rotation: Tickets::ROTATION })
    }

    pub fn inherit(options: &options::Tls, memory: &mut SharedMemory, keys: handover::Keys) -> Result<Self> {
        let tickets = Tickets::share(memory).context("cannot make the keys for session tickets")?;
        let sessions = options.early_data.then(|| Sessions::share(tickets, memory)).transpose();
        Ok(Self {
            options: options.clone(),
            self_signed: keys.self_signed,
            tickets,
            sessions: sessions.context("cannot make room for QUIC's sessions")?,
            next_rotation: Instant::now() + keys.until_rotation,
        })
    }

    pub fn hand_over(&self, now: Instant) -> handover::Keys {
        let until_rotation = self.next_rotation.saturating_duration_since(now);
        handover::Keys { self_signed: self.self_signed.clone(), until_rotation }
    }

    /// Reads the certificate files anew, for one generation. They rank first, and self-signed ones last.
    pub fn load(&self, mut acme: Option<&mut Acme>) -> Result<(Tls, Vec<Expiry>)> {
        let (mut certificates, mut expiries) = (Vec::new(), Vec::new());
        for files in &self.options.files {
            let certificate = Certificate::load(&files.public, &files.private).map_err(Error::failure)?;
            expiries.extend(expiry(&certificate, files.public.display().to_string()));
            certificates.push(certificate);
        }
        acme.iter_mut().for_each(|acme| acme.defer_to(&certificates));
        certificates.extend(acme.iter().flat_map(|acme| acme.certificates()));
        for pem in &self.self_signed {
            let certificate = Certificate::from_pem(pem, SELF_SIGNED.as_ref()).map_err(Error::failure)?;
            expiries.extend(expiry(&certificate, SELF_SIGNED.to_owned()));
            certificates.push(certificate);
        }
        Ok((
            Tls::new(&certificates, self.options.protocols, self.tickets).with_early_data(self.sessions),
            expiries,
        ))
    }

    pub fn rotate_if_due(&mut self, now: Instant) {
        if now < self.next_rotation {
            return;
        }
        self.next_rotation = now + Tickets::ROTATION;
        match self.tickets.rotate() {
            Ok(()) => log::debug!("the keys for session tickets have been rotated"),
            Err(error) => log::error!("cannot rotate the keys for session tickets: {error}"),
        }
    }
}

fn expiry(certificate: &Certificate, source: String) -> Option<Expiry> {
    let name = certificate.names().into_iter().next().unwrap_or_default();
    Some(Expiry { name, source, time: certificate.issuance()?.not_after })
}

#[cfg(test)]
mod tests {
    use worker::tls::{Algorithm, Protocols};

    use super::*;

    #[test]
    fn a_ticket_outlives_reloads_and_expires_with_the_second_rotation() {
        let options = options::Tls {
            files: vec![],
            self_signed: vec![Algorithm::P256],
            protocols: Protocols::Both,
            early_data: false,
        };
        let mut keys = TlsKeys::new(&options, &mut SharedMemory::default()).unwrap();
        let start = Instant::now();
        let ticket = keys.load(None).unwrap().0.tcp.ticketer.encrypt(b"session").unwrap();
        for half_periods in 0..6 {
            keys.rotate_if_due(start + Tickets::ROTATION * half_periods / 2);
            assert_eq!(keys.load(None).unwrap().0.quic.ticketer.decrypt(&ticket).is_some(), half_periods < 4);
        }
    }
}

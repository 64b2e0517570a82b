//! The secrets that outlive a reload: the keys of session tickets, and self-signed certificates.

use std::time::Instant;

use shared::cli::{Context, Error, Result};
use shared::log;
use worker::tls::{Certificate, Tickets, Tls};

use crate::options;

pub struct TlsKeys {
    options: options::Tls,
    self_signed: Vec<Certificate>,
    tickets: Tickets,
    next_rotation: Instant,
}

impl TlsKeys {
    pub fn new(options: &options::Tls) -> Result<Self> {
        let self_signed = options.self_signed.iter().map(|&algorithm| {
            log::info!(
                "using a self-signed certificate, which browsers warn of; --tls-bundle names a real one"
            );
            Certificate::self_signed(algorithm).context("cannot make a self-signed certificate")
        });
        Ok(Self {
            options: options.clone(),
            self_signed: self_signed.collect::<Result<_>>()?,
            tickets: Tickets::new().context("cannot make the keys for session tickets")?,
            next_rotation: Instant::now() + Tickets::ROTATION,
        })
    }

    /// Reads the certificate files anew, for one generation.
    pub fn load(&self) -> Result<Tls> {
        let read = self.options.files.iter().map(|files| Certificate::load(&files.public, &files.private));
        let mut certificates = read.collect::<Result<Vec<_>, _>>().map_err(Error::failure)?;
        certificates.extend_from_slice(&self.self_signed);
        Ok(Tls::new(&certificates, self.options.protocols, self.tickets))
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

#[cfg(test)]
mod tests {
    use worker::tls::{Algorithm, Protocols};

    use super::*;

    #[test]
    fn a_ticket_outlives_reloads_and_expires_with_the_second_rotation() {
        let options =
            options::Tls { files: vec![], self_signed: vec![Algorithm::P256], protocols: Protocols::Both };
        let mut keys = TlsKeys::new(&options).unwrap();
        let start = Instant::now();
        let ticket = keys.load().unwrap().tcp.ticketer.encrypt(b"session").unwrap();
        for half_periods in 0..6 {
            keys.rotate_if_due(start + Tickets::ROTATION * half_periods / 2);
            assert_eq!(keys.load().unwrap().quic.ticketer.decrypt(&ticket).is_some(), half_periods < 4);
        }
    }
}

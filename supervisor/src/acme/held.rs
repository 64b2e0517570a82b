//! A certificate that has been issued, with what is asked of it again and again.

use std::path::Path;

use shared::cli::{Error, Result};
use worker::change::Bundle;
use worker::tls::{Certificate, Issuance};

#[derive(Clone)]
pub struct Held {
    pub bundle: Bundle,
    pub coverage: Coverage,
}

#[derive(Clone)]
pub struct Coverage {
    pub names: Vec<String>,
    pub issuance: Issuance,
}

impl Held {
    /// An error names the text as `origin`.
    pub fn parse(pem: String, origin: &Path) -> Result<Self> {
        let certificate = Certificate::from_pem(&pem, origin).map_err(Error::failure)?;
        let issuance = certificate.issuance();
        let issuance =
            issuance.ok_or_else(|| Error::failure(format_args!("{} has no dates", origin.display())))?;
        let coverage = Coverage { names: certificate.names(), issuance };
        Ok(Self { bundle: Bundle { pem: pem.into(), certificate }, coverage })
    }

    pub fn covers(&self, name: &String) -> bool {
        self.coverage.names.contains(name)
    }
}

//! Reads certificates and keys out of PEM files, however an editor or `cat` has left them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use pem::Pem;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::error::Cause;

/// Several times a whole store of root certificates. It stops a wrong path from filling memory.
const MAX_FILE_SIZE: u64 = 1 << 20;

/// Internal: the sections of a file. Text around them, byte-order marks included, is ignored.
#[doc(hidden)]
pub struct PemFile(Vec<Pem>);

impl PemFile {
    pub fn read(path: &Path) -> Result<Self, Cause> {
        let mut text = Vec::new();
        let size = File::open(path)
            .and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut text))
            .map_err(Cause::Unreadable)?;
        if size as u64 > MAX_FILE_SIZE {
            return Err(Cause::TooLarge);
        }
        Self::parse(text)
    }

    pub fn parse(mut text: Vec<u8>) -> Result<Self, Cause> {
        // PEM is ASCII, so this is all that it takes to decode UTF-16.
        text.retain(|&byte| byte != 0);
        let begun = memchr::memmem::find_iter(&text, "-----BEGIN ").count();
        if begun == 0 && !text.trim_ascii().is_empty() {
            return Err(Cause::NotPem);
        }
        // The parser passes over a last section that has no end.
        match pem::parse_many(text) {
            Ok(sections) if sections.len() == begun => Ok(Self(sections)),
            _ => Err(Cause::Damaged),
        }
    }

    /// At least one certificate, in the order of the file.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Cause> {
        let sections = self.0.iter().filter(|pem| matches!(pem.tag(), "CERTIFICATE" | "X509 CERTIFICATE"));
        let chain: Vec<_> = sections.map(|pem| pem.contents().to_vec().into()).collect();
        if chain.is_empty() { Err(Cause::NoCertificate) } else { Ok(chain) }
    }

    pub fn private_key(&self) -> Result<PrivateKeyDer<'_>, Cause> {
        let mut keys = self.0.iter().filter(|pem| pem.tag().ends_with("PRIVATE KEY"));
        let key = keys.next().ok_or(Cause::NoKey)?;
        if keys.any(|other| other != key) {
            return Err(Cause::SeveralKeys);
        }
        if key.tag().starts_with("ENCRYPTED") || key.headers().get("DEK-Info").is_some() {
            return Err(Cause::EncryptedKey);
        }
        // The contents tell PKCS#8, PKCS#1 and SEC1 apart. Some tools label them wrongly.
        PrivateKeyDer::try_from(key.contents()).map_err(|_| Cause::UnsupportedKey)
    }
}

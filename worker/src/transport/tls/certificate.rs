//! A certificate chain with its private key, read from files or made on the spot.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::CertificateDer;
use rustls::sign::{CertifiedKey, SigningKey};
use webpki::EndEntityCert;

use super::Issuance;
use super::error::{Cause, CertificateError};
use super::pem::PemFile;

/// A chain whose first certificate is known to match the private key.
#[derive(Clone, Debug)]
pub struct Certificate(pub(crate) Arc<CertifiedKey>);

/// The kind of key for a self-signed certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    P256,
    Rsa,
    Ed25519,
}

impl Certificate {
    /// Reads the chain from `public` and the key from `private`. For a bundle they are the same file.
    pub fn load(public: &Path, private: &Path) -> Result<Self, CertificateError> {
        let read = |file: &Path| {
            PemFile::read(file).map_err(|cause| CertificateError { file: file.to_owned(), cause })
        };
        let chain = read(public)?;
        // A bundle is read once, since it may be a pipe or be replaced meanwhile.
        let key = (private != public).then(|| read(private)).transpose()?;
        Self::assemble((public, &chain), (private, key.as_ref().unwrap_or(&chain)))
    }

    /// Takes the text of a bundle. An error names it as `origin`.
    pub fn from_pem(bundle: &str, origin: &Path) -> Result<Self, CertificateError> {
        let file = PemFile::parse(bundle.into());
        let file = file.map_err(|cause| CertificateError { file: origin.to_owned(), cause })?;
        Self::assemble((origin, &file), (origin, &file))
    }

    fn assemble(
        (public, chain): (&Path, &PemFile),
        (private, key): (&Path, &PemFile),
    ) -> Result<Self, CertificateError> {
        let in_public = |cause| CertificateError { file: public.to_owned(), cause };
        let in_private = |cause| CertificateError { file: private.to_owned(), cause };

        let chain = chain.certificates().map_err(in_public)?;
        let key = key.private_key().map_err(in_private)?;
        let key = any_supported_type(&key).map_err(|_| in_private(Cause::UnsupportedKey))?;

        let leaf = position_of_leaf(&chain, &*key).map_err(in_public)?;
        let leaf = leaf.ok_or_else(|| in_private(Cause::Mismatch { public: public.to_owned() }))?;
        Ok(Self(Arc::new(CertifiedKey::new(in_signing_order(chain, leaf), key))))
    }

    /// Makes a new key and a certificate for `localhost` and the loopback addresses.
    pub fn self_signed(algorithm: Algorithm) -> io::Result<Self> {
        Self::from_pem(&algorithm.self_signed_pem(&[])?, "self-signed".as_ref()).map_err(io::Error::other)
    }

    /// Absent if the first certificate of the chain is too odd to be read.
    pub fn issuance(&self) -> Option<Issuance> {
        Issuance::parse(self.0.cert.first()?)
    }

    /// The host names that it is valid for, in lower case. A wildcard starts with `*.`.
    pub fn names(&self) -> Vec<String> {
        let leaf = self.0.cert.first().and_then(|leaf| EndEntityCert::try_from(leaf).ok());
        leaf.iter().flat_map(|leaf| leaf.valid_dns_names()).map(str::to_ascii_lowercase).collect()
    }
}

impl Algorithm {
    /// Makes a bundle with a new key, and a certificate for `hosts`, `localhost` and the loopback addresses.
    pub fn self_signed_pem(self, hosts: &[String]) -> io::Result<String> {
        let algorithm = match self {
            Self::P256 => &rcgen::PKCS_ECDSA_P256_SHA256,
            Self::Rsa => &rcgen::PKCS_RSA_SHA256,
            Self::Ed25519 => &rcgen::PKCS_ED25519,
        };
        let key = KeyPair::generate_for(algorithm).map_err(io::Error::other)?;
        let names = [hosts, &["localhost", "127.0.0.1", "::1"].map(String::from)].concat();
        let mut params = CertificateParams::new(names).map_err(io::Error::other)?;
        params.distinguished_name.push(DnType::CommonName, "kawipiko self-signed");
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        Ok(params.self_signed(&key).map_err(io::Error::other)?.pem() + &key.serialize_pem())
    }
}

/// Finds the certificate that holds the public half of `key`.
fn position_of_leaf(chain: &[CertificateDer], key: &dyn SigningKey) -> Result<Option<usize>, Cause> {
    // Only the parser for trust anchors takes version 1 certificates, which `openssl x509 -req` makes.
    let public_keys = chain
        .iter()
        .map(|der| webpki::anchor_from_trusted_cert(der).map(|anchor| webpki::spki_for_anchor(&anchor)))
        .collect::<Result<Vec<_>, _>>()
        .map_err(|_| Cause::Damaged)?;
    Ok(key.public_key().and_then(|wanted| public_keys.iter().position(|found| *found == wanted)))
}

/// Puts the leaf first and each issuer after its subject, as TLS 1.2 demands. Any others keep their order.
fn in_signing_order(mut chain: Vec<CertificateDer<'static>>, leaf: usize) -> Vec<CertificateDer<'static>> {
    let mut ordered = Vec::with_capacity(chain.len());
    let mut next = Some(leaf);
    while let Some(position) = next {
        let subject = chain.remove(position);
        chain.retain(|other| *other != subject);
        next = chain.iter().position(|issuer| is_issued_by(&subject, issuer));
        ordered.push(subject);
    }
    ordered.append(&mut chain);
    ordered
}

fn is_issued_by(subject: &CertificateDer, issuer: &CertificateDer) -> bool {
    match (EndEntityCert::try_from(subject), EndEntityCert::try_from(issuer)) {
        (Ok(subject), Ok(issuer)) => subject.issuer() == issuer.subject(),
        _ => false,
    }
}

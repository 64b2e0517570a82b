//! A certificate chain with its private key, read from files or made on the spot.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};
use webpki::EndEntityCert;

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
        let in_public = |cause| CertificateError { file: public.to_owned(), cause };
        let in_private = |cause| CertificateError { file: private.to_owned(), cause };

        // A bundle is read once, since it may be a pipe or be replaced meanwhile.
        let mut file = PemFile::read(public).map_err(in_public)?;
        let chain = file.certificates().map_err(in_public)?;
        if private != public {
            file = PemFile::read(private).map_err(in_private)?;
        }
        let key = file.private_key().map_err(in_private)?;
        let key = any_supported_type(&key).map_err(|_| in_private(Cause::UnsupportedKey))?;

        let leaf = position_of_leaf(&chain, &*key).map_err(in_public)?;
        let leaf = leaf.ok_or_else(|| in_private(Cause::Mismatch { public: public.to_owned() }))?;
        Ok(Self(Arc::new(CertifiedKey::new(in_signing_order(chain, leaf), key))))
    }

    /// Makes a new key and a certificate for `localhost` and the loopback addresses.
    pub fn self_signed(algorithm: Algorithm) -> io::Result<Self> {
        let (certificate, key) = generate(algorithm).map_err(io::Error::other)?;
        let key = any_supported_type(&key).map_err(io::Error::other)?;
        Ok(Self(Arc::new(CertifiedKey::new(vec![certificate], key))))
    }

    /// The host names that it is valid for, in lower case. A wildcard starts with `*.`.
    pub(super) fn names(&self) -> Vec<String> {
        let leaf = self.0.cert.first().and_then(|leaf| EndEntityCert::try_from(leaf).ok());
        leaf.iter().flat_map(|leaf| leaf.valid_dns_names()).map(str::to_ascii_lowercase).collect()
    }
}

/// Why a file gives no usable certificate or key.
#[derive(Debug)]
pub struct CertificateError {
    file: PathBuf,
    cause: Cause,
}

#[derive(Debug)]
pub(super) enum Cause {
    Unreadable(io::Error),
    TooLarge,
    NotPem,
    Damaged,
    NoCertificate,
    NoKey,
    SeveralKeys,
    EncryptedKey,
    UnsupportedKey,
    Mismatch { public: PathBuf },
}

impl fmt::Display for CertificateError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.file.display())?;
        f.write_str(match &self.cause {
            Cause::Unreadable(error) => {
                return write!(f, "cannot be read: {error}; check the path and its permissions");
            }
            Cause::Mismatch { public } => {
                let public = public.display();
                return write!(
                    f,
                    "the private key does not match any certificate in {public}; \
                     give the key that the certificate was issued for"
                );
            }
            Cause::TooLarge => "too large for a certificate or a key; check the path",
            Cause::NotPem => {
                "not in PEM form; convert DER with `openssl x509` or `openssl pkey`, \
                 and PKCS#12 with `openssl pkcs12 -nodes`"
            }
            Cause::Damaged => "a PEM section is cut short or damaged; copy the file again",
            Cause::NoCertificate => "holds no certificate; give a file with a `BEGIN CERTIFICATE` section",
            Cause::NoKey => "holds no private key; give a file with a `BEGIN PRIVATE KEY` section",
            Cause::SeveralKeys => "holds several private keys; give each certificate a file of its own",
            Cause::EncryptedKey => {
                "the private key is encrypted; remove its passphrase with `openssl pkey -in OLD -out NEW`"
            }
            Cause::UnsupportedKey => {
                "the private key is damaged or of an unsupported kind; \
                 use RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519"
            }
        })
    }
}

impl std::error::Error for CertificateError {}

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

fn generate(algorithm: Algorithm) -> Result<(CertificateDer<'static>, PrivateKeyDer<'static>), rcgen::Error> {
    let key = KeyPair::generate_for(match algorithm {
        Algorithm::P256 => &rcgen::PKCS_ECDSA_P256_SHA256,
        Algorithm::Rsa => &rcgen::PKCS_RSA_SHA256,
        Algorithm::Ed25519 => &rcgen::PKCS_ED25519,
    })?;
    let mut params = CertificateParams::new(["localhost", "127.0.0.1", "::1"].map(String::from))?;
    params.distinguished_name.push(DnType::CommonName, "kawipiko self-signed");
    params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    Ok((params.self_signed(&key)?.into(), key.into()))
}

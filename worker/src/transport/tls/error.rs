//! Says what is wrong with a certificate or key file, and how to mend it.

use std::path::PathBuf;
use std::{fmt, io};

/// Why a file gives no usable certificate or key.
#[derive(Debug)]
pub struct CertificateError {
    pub(super) file: PathBuf,
    pub(super) cause: Cause,
}

#[derive(Debug)]
pub enum Cause {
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

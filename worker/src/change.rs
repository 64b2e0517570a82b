//! What the supervisor tells running workers of sites and certificates, and what they tell it.
//!
//! Each side writes lines of JSON. The supervisor's line is a list of changes, which comes with a descriptor for
//! each archive in it. It sends the next only when the worker has applied the last. All of this is internal: both
//! ends are always the same program.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::release::Release;
use crate::transport::tls::Certificate;

/// The name of the site that serves every host which has none of its own.
pub const DEFAULT_SITE: &str = "*";

/// Names are in lower case, and may start with `*.`. What a name stood for before is replaced.
#[derive(Clone, Serialize, Deserialize)]
pub enum Change<R = Arc<Release>> {
    /// Without a release it answers 503. `counters` is its place in the table of those.
    Site {
        name: String,
        counters: usize,
        release: Option<R>,
    },
    /// A further name for a site.
    Alias {
        name: String,
        site: String,
    },
    Removal {
        name: String,
    },
    /// The file of this release has been overwritten, so its responses must not be completed.
    Revocation {
        serial: u64,
    },
    /// The empty host stands for all that have no certificate of their own.
    Certificate {
        host: String,
        bundle: Option<Bundle>,
    },
    /// For the metrics: when the certificates that an authority has issued for a site expire.
    Expiry {
        name: String,
        time: Option<u64>,
    },
}

/// What a worker needs, beside the descriptor, to make a [`Release`].
#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    pub serial: u64,
    pub date: u64,
    pub length: u64,
    pub digest: Option<String>,
    pub keeps_descriptor: bool,
    pub is_indexed: bool,
}

/// A certificate, with the text that another process can make it from.
#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Bundle {
    pub pem: Arc<str>,
    pub certificate: Certificate,
}

/// From a worker.
#[derive(Serialize, Deserialize)]
pub enum Report {
    /// Every thread answers according to the last list.
    Applied,
    /// It cannot serve this release, and needs the archive anew.
    Lost { serial: u64, cause: String },
}

impl<R> Change<R> {
    /// With the release in another form. A site whose release `convert` refuses stays as it is.
    pub fn convert<T>(self, convert: impl FnOnce(R) -> Option<T>) -> Option<Change<T>> {
        Some(match self {
            Self::Site { name, counters, release: None } => Change::Site { name, counters, release: None },
            Self::Site { name, counters, release: Some(release) } => {
                Change::Site { name, counters, release: Some(convert(release)?) }
            }
            Self::Alias { name, site } => Change::Alias { name, site },
            Self::Removal { name } => Change::Removal { name },
            Self::Revocation { serial } => Change::Revocation { serial },
            Self::Certificate { host, bundle } => Change::Certificate { host, bundle },
            Self::Expiry { name, time } => Change::Expiry { name, time },
        })
    }
}

impl From<Bundle> for String {
    fn from(bundle: Bundle) -> Self {
        bundle.pem.as_ref().to_owned()
    }
}

impl TryFrom<String> for Bundle {
    type Error = String;

    fn try_from(pem: String) -> Result<Self, String> {
        let certificate = Certificate::from_pem(&pem, "".as_ref()).map_err(|error| error.to_string())?;
        Ok(Self { pem: pem.into(), certificate })
    }
}

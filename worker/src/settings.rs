//! The flags that bear on answers, as the supervisor passes them to a worker.

use std::borrow::Cow;
use std::os::fd::OwnedFd;
use std::time::Duration;

use crate::limits::Timeouts;
use crate::telemetry::logs::AccessLog;
use crate::telemetry::metrics::Metrics;

pub struct Settings {
    /// Whether the request's host chooses an archive and its rules.
    pub hosts: bool,
    pub security_headers: bool,
    pub tls_security_headers: bool,
    /// The value of `Alt-Svc`, which is sent over TLS.
    pub alt_svc: Option<String>,
    /// Without them, all of `/__/` is forbidden.
    pub special_pages: bool,
    /// The special pages below `/__/kawipiko/`.
    pub pages: Vec<Page>,
    /// The port to which plain listeners redirect.
    pub redirect_https: Option<u16>,
    /// An open folder.
    pub acme_challenges: Option<OwnedFd>,
    pub timeouts: Option<Timeouts>,
    pub delay: Option<Duration>,
    /// Whether to use `sendfile` on the systems that have it.
    pub sendfile: bool,
    pub access_log: Option<AccessLog>,
    /// What metrics listeners show.
    pub metrics: Option<Metrics>,
}

pub struct Page {
    pub name: &'static str,
    pub content_type: &'static str,
    pub body: Cow<'static, [u8]>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            hosts: true,
            security_headers: true,
            tls_security_headers: false,
            alt_svc: None,
            special_pages: true,
            pages: Vec::new(),
            redirect_https: None,
            acme_challenges: None,
            timeouts: Some(Timeouts::default()),
            delay: None,
            sendfile: true,
            access_log: None,
            metrics: None,
        }
    }
}

//! How to answer requests.

use std::path::PathBuf;
use std::time::Duration;

use shared::cli::{Arguments, Flag, Group, Result};

pub const FLAGS: Group = Group {
    title: "How to answer",
    flags: &[
        Flag::switch("hosts-disable", "ignore the host that a request names"),
        Flag::switch("security-headers-disable", "omit X-Frame-Options and its like"),
        Flag::switch("security-headers-tls", "add Strict-Transport-Security, and upgrade insecure requests"),
        Flag::value(
            "http3-alt-svc",
            "VALUE",
            "where clients find HTTP/3 (default: the ports of --bind-quic)",
        ),
        Flag::switch("special-pages-disable", "answer 403 below /__/"),
        Flag::switch("redirect-https", "have plain listeners redirect to HTTPS"),
        Flag::value("acme-challenges", "DIR", "answer ACME challenges from this folder"),
        Flag::switch("timeout-disable", "never close a slow or idle connection"),
        Flag::value("delay", "D", "delay every response, as in 250ms"),
        Flag::value("dummy-delay", "D", "the same as --delay"),
    ],
};

pub struct Answers {
    pub hosts: bool,
    pub security_headers: bool,
    pub tls_security_headers: bool,
    pub alt_svc: Option<String>,
    pub special_pages: bool,
    pub redirect_https: bool,
    pub acme_challenges: Option<PathBuf>,
    pub timeouts: bool,
    pub delay: Option<Duration>,
}

impl Answers {
    pub fn parse(arguments: &Arguments) -> Result<Self> {
        let delay = arguments.duration("delay")?.max(arguments.duration("dummy-delay")?);
        Ok(Self {
            hosts: !arguments.switch("hosts-disable"),
            security_headers: !arguments.switch("security-headers-disable"),
            tls_security_headers: arguments.switch("security-headers-tls"),
            alt_svc: arguments.value("http3-alt-svc", super::alt_svc::parse)?,
            special_pages: !arguments.switch("special-pages-disable"),
            redirect_https: arguments.switch("redirect-https"),
            acme_challenges: arguments.path("acme-challenges"),
            timeouts: !arguments.switch("timeout-disable"),
            delay: delay.filter(|delay| !delay.is_zero()),
        })
    }
}

//! Serving behind a proxy.

use shared::cli::{Arguments, Error, Flag, Group, Result};
use worker::BasePath;
use worker::proxy::{Network, Proxies};

use super::Listen;

pub const FLAGS: Group = Group {
    title: "Behind a proxy",
    flags: &[
        Flag::value(
            "trusted-proxy",
            "CIDR",
            "believe Forwarded and X-Forwarded-* from these peers; repeatable",
        ),
        Flag::switch("proxy-protocol", "trusted peers begin each connection with a PROXY header"),
        Flag::value("base-path", "PATH", "serve the site below this path"),
    ],
};

pub struct Proxy {
    trusted: Vec<Network>,
    pub protocol: bool,
    pub base_path: BasePath,
}

impl Proxy {
    pub fn parse(arguments: &Arguments, listen: &Listen) -> Result<Self> {
        let (trusted, protocol) =
            (arguments.values("trusted-proxy", str::parse)?, arguments.switch("proxy-protocol"));
        if protocol && trusted.is_empty() && listen.unix.is_empty() {
            return Err(Error::usage(
                "--proxy-protocol needs --trusted-proxy, to say who may send that header",
            ));
        }
        Ok(Self {
            trusted,
            protocol,
            base_path: arguments.value("base-path", str::parse)?.unwrap_or_default(),
        })
    }

    pub fn is_expected(&self) -> bool {
        !self.trusted.is_empty()
    }

    pub fn proxies(&self) -> Proxies {
        Proxies::new(self.trusted.clone(), self.protocol)
    }
}

//! The algorithm of congestion control, for TCP and QUIC alike.

use shared::cli::{Arguments, Error, Result};
use shared::log;
use worker::{Kind, quic};

use super::Listen;
use super::listen::Bind;
use crate::listen::address::Address;
use crate::os;

const QUIC: [(&str, quic::Congestion); 3] =
    [("bbr", quic::Congestion::Bbr), ("cubic", quic::Congestion::Cubic), ("reno", quic::Congestion::Reno)];

#[derive(Default)]
pub struct Congestion {
    /// Otherwise the system's default.
    pub tcp: Option<String>,
    /// TLS connections start with BBR, where the system offers it and its default is CUBIC.
    pub tries_bbr: bool,
    pub quic: quic::Congestion,
}

impl Congestion {
    /// The name must be known to each transport that is in use.
    pub fn parse(arguments: &Arguments, listen: &Listen) -> Result<Self> {
        let Some(name) = arguments.text("congestion")?.filter(|name| name != "auto") else {
            return Ok(Self {
                tries_bbr: has_distant_clients(arguments, listen) && os::congestion::is_cubic_on_linux(),
                ..Self::default()
            });
        };
        let (has_tcp, has_quic) = (!listen.tcp.is_empty(), !listen.quic.is_empty());
        let of_quic = |name: &str| QUIC.iter().find(|(known, _)| *known == name).map(|&(_, quic)| quic);
        let is_for_tcp = !has_quic || has_tcp && os::congestion::CAN_CHOOSE;
        if is_for_tcp && !os::congestion::exists(&name) || has_quic && of_quic(&name).is_none() {
            let mut names =
                if is_for_tcp { os::congestion::available() } else { QUIC.map(|it| it.0.into()).into() };
            names.retain(|name| !has_quic || of_quic(name).is_some());
            names.insert(0, "auto".into());
            let names = names.join(", ");
            return Err(Error::usage(format!(
                "--congestion {name:?} is not available here; choose from {names}"
            )));
        }
        if has_tcp && !is_for_tcp {
            log::warn!(
                "this system lets no program choose TCP's algorithm, so --congestion applies to QUIC alone"
            );
        }
        Ok(Self {
            quic: of_quic(&name).unwrap_or_default(),
            tcp: is_for_tcp.then_some(name),
            tries_bbr: false,
        })
    }
}

/// Linux goes on pacing a connection that has had BBR, which costs CPU time and gains nothing from a near client.
fn has_distant_clients(arguments: &Arguments, listen: &Listen) -> bool {
    let is_public =
        |bind: &&Bind| !matches!(bind.address, Address::Exact(address) if address.ip().is_loopback());
    arguments.raw("trusted-proxy").is_none()
        && listen.tcp.iter().filter(is_public).any(|bind| bind.kind == Kind::Tls)
}

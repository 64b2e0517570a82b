//! Gives the TCP listeners the algorithm that their connections inherit. Some algorithms take root to choose.

use shared::cli::{Context, Result};
use shared::log;
use worker::Kind;

use super::Sockets;
use crate::options::Congestion;
use crate::os;

impl Sockets {
    pub fn choose_congestion(&self, congestion: &Congestion) -> Result<()> {
        let choose = |name, is_meant: fn(Kind) -> bool| {
            let endpoints = self.tcp.iter().filter(|(kind, _)| is_meant(*kind));
            let mut sockets = endpoints.flat_map(|(_, endpoint)| &endpoint.sockets);
            sockets.try_for_each(|socket| os::congestion::choose(socket.into(), name))
        };
        if let Some(name) = &congestion.tcp {
            let hint = "which takes root unless net.ipv4.tcp_allowed_congestion_control lists it";
            choose(name, |_| true).context(format_args!("cannot use --congestion {name}, {hint}"))?;
        } else if congestion.tries_bbr
            && let Err(error) = choose("bbr", |kind| kind == Kind::Tls)
        {
            log::debug!("TCP stays with CUBIC, since BBR cannot be chosen: {error}");
        }
        Ok(())
    }
}

//! Passes the listening sockets through an upgrade.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use shared::cli::{Context, Error, Result};
use socket2::Socket;
use worker::{SharedMemory, quic};

use super::{Endpoint, Sockets, UnixEndpoint};
use crate::handover::{self, Exports, Imports};

impl Sockets {
    pub fn hand_over(&self, exports: &mut Exports) -> handover::Sockets {
        let tcp =
            self.tcp.iter().map(|(kind, it)| (handover::Kind(*kind), exports.add_all(&it.sockets))).collect();
        let unix =
            self.unix.iter().map(|(kind, it)| (handover::Kind(*kind), exports.add(&it.socket))).collect();
        let quic = self.quic.as_ref().map(quic::Sockets::to_parts).map(|parts| handover::Quic {
            addresses: self.quic_addresses.clone(),
            listeners: parts.listeners.iter().map(|group| exports.add_all(group)).collect(),
            secret: parts.secret,
            senders: parts.senders.iter().map(|(number, group)| (*number, exports.add_all(group))).collect(),
            receivers: exports.add_all(&parts.receivers),
        });
        handover::Sockets { tcp, unix, quic }
    }

    pub fn inherit(
        handed: handover::Sockets,
        imports: &mut Imports,
        memory: &mut SharedMemory,
    ) -> Result<Self> {
        let mut inherited = Self::default();
        for (kind, descriptors) in handed.tcp {
            let sockets: Vec<Socket> = imports.take_all(descriptors)?;
            let address = sockets.first().and_then(|socket| socket.local_addr().ok()?.as_socket());
            let address = address.ok_or_else(|| Error::failure("an inherited listener has no address"))?;
            inherited.tcp.push((kind.0, Endpoint { address, sockets }));
        }
        for (kind, descriptor) in handed.unix {
            let socket: Socket = imports.take(descriptor)?;
            let address = socket.local_addr().context("an inherited listener has no address")?;
            // OpenBSD gives the path with the zeros that pad it.
            let padded = address.as_pathname().map_or(&[][..], |path| path.as_os_str().as_bytes());
            let path = OsStr::from_bytes(padded.split(|&byte| byte == 0).next().unwrap_or(padded)).as_ref();
            inherited.unix.push((kind.0, UnixEndpoint::holding(path, socket)));
        }
        if let Some(handover::Quic { addresses, listeners, secret, senders, receivers }) = handed.quic {
            let listeners =
                listeners.into_iter().map(|group| imports.take_all(group)).collect::<Result<_>>()?;
            let senders = senders.into_iter().map(|(number, group)| Ok((number, imports.take_all(group)?)));
            let senders = senders.collect::<Result<_>>()?;
            let parts = quic::Parts { listeners, secret, senders, receivers: imports.take_all(receivers)? };
            inherited.quic = Some(quic::Sockets::from_parts(parts, memory).context("cannot take over QUIC")?);
            inherited.quic_addresses = addresses;
        }
        Ok(inherited)
    }
}

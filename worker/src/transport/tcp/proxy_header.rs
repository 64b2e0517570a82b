//! Takes the PROXY header off a new connection, before TLS or HTTP sees a byte.

use std::io::{self, ErrorKind, Read};

use super::{Connection, Next, Workspace};
use crate::http::request::Kind;
use crate::proxy::header::{self, Error};

impl Connection {
    /// Gives nothing once the header has been read. Until it is whole it stays in the socket, so it needs no buffer.
    #[cold]
    pub(super) fn read_proxy_header(&mut self, workspace: &mut Workspace) -> io::Result<Option<Next>> {
        // The deadline for the first request has passed.
        if self.protocol.is_finished() {
            return Ok(Some(Next::Close));
        }
        let buffer = &mut workspace.input[..header::MAX_LENGTH];
        let length = match self.stream.socket.peek(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Some(Next::Wait)),
            length => length?,
        };
        let header = match header::parse(&buffer[..length]) {
            Ok(header) => header,
            Err(Error::Incomplete) if length == 0 || self.hung_up => return Ok(Some(Next::Close)),
            Err(Error::Incomplete) => return Ok(Some(Next::Wait)),
            Err(Error::Malformed) => return Err(io::Error::other("no valid PROXY header")),
        };
        self.stream.socket.read_exact(&mut buffer[..header.length])?;
        self.awaits_proxy_header = false;

        if let Some((client, _)) = header.addresses.filter(|(client, _)| !client.ip().is_unspecified()) {
            self.peer.address = client;
        }
        // Version 1 tells of TLS by the port alone. A redirect to the port that the client used would loop.
        if header.had_tls || header.addresses.is_some_and(|(_, destination)| destination.port() == 443) {
            self.peer.kind = Kind::Tls;
        }
        Ok(None)
    }
}

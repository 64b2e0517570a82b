//! Opens TCP connections for the client, which in its sandbox can neither look up a name nor make a socket.
//!
//! The client sends `host:port` on a line. It gets back a connected socket, or else the text of an error.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use worker::passing;

/// For each address of the host.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The client's side.
pub struct Connector(UnixStream);

impl Connector {
    pub fn new(link: UnixStream) -> Self {
        Self(link)
    }

    /// Gives a socket that does not block.
    pub fn connect(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let mut error = [0; 512];
        let asked = (&self.0).write_all(format!("{host}:{port}\n").as_bytes());
        match asked
            .and_then(|()| passing::receive(&self.0, &mut error))
            .map(|(length, mut it)| (length, it.pop()))
        {
            Ok((_, Some(socket))) => Ok(socket.into()),
            Ok((0, None)) | Err(_) => Err(io::Error::other("the connector process has died")),
            Ok((length, None)) => Err(io::Error::other(String::from_utf8_lossy(&error[..length]))),
        }
    }
}

/// Answers until the client has gone. It connects to `port` and to that of HTTPS, and to no other.
pub fn serve(mut link: &UnixStream, port: u16) {
    for address in BufReader::new(link).lines().map_while(Result::ok) {
        // If the client cannot be told, the next read ends.
        let _ = match connect(&address, port) {
            Ok(socket) => passing::send(link, &[0], &[socket.as_fd()]).map(drop),
            Err(error) => link.write_all(error.to_string().as_bytes()),
        };
    }
}

fn connect(address: &str, port: u16) -> io::Result<TcpStream> {
    let mut error = io::Error::other("neither the port of --acme nor 443");
    for address in address.to_socket_addrs()?.filter(|address| [port, 443].contains(&address.port())) {
        match TcpStream::connect_timeout(&address, TIMEOUT) {
            Ok(socket) => return socket.set_nonblocking(true).and(socket.set_nodelay(true)).map(|()| socket),
            Err(cause) => error = cause,
        }
    }
    Err(error)
}

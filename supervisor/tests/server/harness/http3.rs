//! HTTP/3, spoken by quinn and h3.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use h3::client::SendRequest;
use h3::error::{Code, StreamError};
use http::Request;
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, ConnectionError, Endpoint, TransportConfig};

use super::client::{Connection, Download, Result, block_on};
use super::tls;

/// Small, so that a download that nobody reads soon stalls in the server.
const WINDOW: u32 = 256 << 10;

/// A QUIC connection on a socket of its own, with nothing yet said on it.
pub struct Quic {
    pub connection: quinn::Connection,
    endpoint: Endpoint,
}

impl Quic {
    pub fn connect(address: SocketAddr) -> Result<Self> {
        block_on(async {
            let (endpoint, connecting) = Self::start(address)?;
            Result::Ok(Self { connection: connecting.await?, endpoint })
        })
    }

    /// Begins a handshake, within the runtime.
    pub fn start(address: SocketAddr) -> Result<(Endpoint, quinn::Connecting)> {
        // Made-up protocols spread the hello over two packets, as a browser's post-quantum key does.
        let filler = "x".repeat(250);
        let tls = tls::config(&["h3", &filler, &filler, &filler, &filler]);
        let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
        let mut transport = TransportConfig::default();
        transport.stream_receive_window(WINDOW.into()).max_idle_timeout(None);
        config.transport_config(Arc::new(transport));
        let endpoint = Endpoint::client(loopback(address))?;
        let connecting = endpoint.connect_with(config, address, "localhost")?;
        Ok((endpoint, connecting))
    }

    /// Moves to another port without telling the server.
    pub fn change_port(&self) {
        let socket = UdpSocket::bind(loopback(self.connection.remote_address())).unwrap();
        block_on(async { self.endpoint.rebind(socket) }).unwrap();
    }

    /// Waits for the server to close the connection, and gives its HTTP/3 error code.
    #[track_caller]
    pub fn close_code(&self) -> u64 {
        match block_on(async { Result::Ok(self.connection.closed().await) }).unwrap() {
            ConnectionError::ApplicationClosed(close) => close.error_code.into(),
            other => panic!("the connection ended with {other}"),
        }
    }

    pub fn speak_http(&self) -> Result<Box<dyn Connection>> {
        block_on(async {
            let (mut driver, sender) =
                h3::client::new(h3_quinn::Connection::new(self.connection.clone())).await?;
            tokio::spawn(async move { driver.wait_idle().await });
            Result::Ok(Box::new(Http3 { sender }) as _)
        })
    }
}

struct Http3 {
    sender: SendRequest<h3_quinn::OpenStreams, Bytes>,
}

impl Connection for Http3 {
    fn send(&mut self, request: Request<Bytes>) -> Result<Option<Download>> {
        let (head, body) = request.into_parts();
        let exchange = async {
            let mut stream = self.sender.send_request(Request::from_parts(head, ())).await?;
            // The server may answer and stop reading before all is sent. Any real failure shows in the answer.
            if !body.is_empty() {
                let _ = stream.send_data(body).await;
            }
            let _ = stream.finish().await;
            Ok((stream.recv_response().await?, stream))
        };
        let (response, mut stream) = match block_on(async { Result::Ok(exchange.await) })? {
            Ok(answered) => answered,
            Err(StreamError::RemoteClosing { .. }) => return Ok(None),
            Err(StreamError::RemoteTerminate { code, .. }) if code == Code::H3_REQUEST_REJECTED => {
                return Ok(None);
            }
            Err(error) => return Err(error.into()),
        };
        let chunks = std::iter::from_fn(move || block_on(stream.recv_data()).transpose());
        let chunks = chunks.map(|chunk| chunk.map(|mut chunk| chunk.copy_to_bytes(chunk.remaining())));
        Ok(Some(response.map(|()| Box::new(chunks) as _)))
    }
}

fn loopback(server: SocketAddr) -> SocketAddr {
    if server.is_ipv4() { (Ipv4Addr::LOCALHOST, 0).into() } else { (Ipv6Addr::LOCALHOST, 0).into() }
}

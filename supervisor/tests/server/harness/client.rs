//! One blocking client for every protocol, over implementations that are not ours.

use std::error::Error;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::LazyLock;

use bytes::Bytes;
use http::{HeaderMap, Request};
use tokio::runtime::Runtime;

use super::{PATIENCE, Quic, http1, http2, tls};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http1Tls,
    Http2,
    Http3,
}

impl Protocol {
    /// The request table and the reload tests run over each of these.
    pub const ALL: &[Self] = &[Self::Http1, Self::Http1Tls, Self::Http2, Self::Http3];

    /// What makes a server that listens for plain HTTP speak all the others too.
    pub const FLAGS: [&str; 4] = ["--bind-tls", "127.0.0.1:0", "--bind-quic", "127.0.0.1:0"];

    /// Adds [`Self::FLAGS`] to `command`, but for QUIC where it asks for Capsicum, which forbids that.
    pub fn enable(command: &mut Command) -> &mut Command {
        let is_sandboxed = command.get_args().any(|flag| flag == "--sandbox" || flag == "--seccomp-enable");
        command.args(&Self::FLAGS[..if cfg!(target_os = "freebsd") && is_sandboxed { 2 } else { 4 }])
    }

    /// How the server's log names its listener.
    pub fn scheme(self) -> &'static str {
        match self {
            Self::Http1 => "http",
            Self::Http1Tls | Self::Http2 => "https",
            Self::Http3 => "quic",
        }
    }

    fn connect(self, address: SocketAddr) -> Result<Box<dyn Connection>> {
        match self {
            Self::Http1 => http1::over(block_on(tokio::net::TcpStream::connect(address))?),
            Self::Http1Tls => http1::over(tls::connect(address, "localhost", tls::config(&["http/1.1"]))?),
            Self::Http2 => Ok(Box::new(http2::connect(address)?)),
            Self::Http3 => Quic::connect(address)?.speak_http(),
        }
    }
}

/// What each protocol provides.
pub trait Connection: Send {
    /// Sends a request whose URI is absolute, and returns at the head of the response. Gives `None` if the server
    /// has said that it will not process the request on this connection, so that sending it again is safe.
    fn send(&mut self, request: Request<Bytes>) -> Result<Option<Download>>;
}

/// A response whose body is read only as fast as it is asked for.
pub type Download = http::Response<Box<dyn Iterator<Item = Result<Bytes>> + Send>>;

pub type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// Keeps one connection, and opens another only when the server has ended that in good order.
pub struct Client {
    protocol: Protocol,
    address: SocketAddr,
    connection: Option<Box<dyn Connection>>,
    /// How many it has opened.
    pub connections: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// A request for `target`, sent exactly as written. The host is `localhost` unless `headers` name another.
pub fn request<'a>(
    method: &str,
    target: &str,
    headers: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Request<Bytes> {
    let (mut builder, mut host) = (Request::builder().method(method), "localhost");
    for (name, value) in headers {
        match name {
            "host" => host = value,
            _ => builder = builder.header(name, value),
        }
    }
    builder.uri(format!("https://{host}{target}")).body(Bytes::new()).unwrap()
}

impl Client {
    pub fn new(protocol: Protocol, address: SocketAddr) -> Self {
        Self { protocol, address, connection: None, connections: 0 }
    }

    #[track_caller]
    pub fn get(&mut self, target: &str) -> Response {
        self.send(request("GET", target, []))
    }

    #[track_caller]
    pub fn send(&mut self, request: Request<Bytes>) -> Response {
        self.try_send(request).unwrap()
    }

    pub fn try_send(&mut self, request: Request<Bytes>) -> Result<Response> {
        Response::read(self.begin(request)?)
    }

    /// Returns at the head of the response. The client must be kept until the body has been read.
    pub fn begin(&mut self, request: Request<Bytes>) -> Result<Download> {
        // During a run of reloads, a new connection too may reach a worker that is about to drain.
        for _ in 0..20 {
            let mut connection = match self.connection.take() {
                Some(connection) => connection,
                None => self.protocol.connect(self.address).inspect(|_| self.connections += 1)?,
            };
            if let Some(download) = connection.send(request.clone())? {
                self.connection = Some(connection);
                return Ok(download);
            }
        }
        Err("the server refused the request on every connection".into())
    }
}

impl Response {
    pub fn read(download: Download) -> Result<Self> {
        let (head, chunks) = download.into_parts();
        let body = chunks.collect::<Result<Vec<_>>>()?.concat().into();
        Ok(Self { status: head.status.as_u16(), headers: head.headers, body })
    }

    #[track_caller]
    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// The value of a header that may come at most once.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        assert!(self.headers.get_all(name).iter().count() <= 1, "{name} is repeated: {:?}", self.headers);
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

/// Runs a step of an asynchronous client. Tasks that it spawns, such as a connection's, go on in the background.
pub fn block_on<T, E>(step: impl Future<Output = std::result::Result<T, E>>) -> Result<T>
where
    E: Into<Box<dyn Error + Send + Sync>>,
{
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, step).await?.map_err(Into::into) })
}

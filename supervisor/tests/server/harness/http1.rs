//! HTTP/1.1, spoken by hyper.

use bytes::Bytes;
use http::header::{CONNECTION, HOST};
use http::{HeaderValue, Request};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::client::{Connection, Download, Result, block_on};

struct Http1 {
    sender: SendRequest<Full<Bytes>>,
    /// Only `Connection: close` excuses the end of a connection: any other end loses a request.
    was_told_to_close: bool,
}

pub fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Box<dyn Connection>> {
    block_on(async {
        let (sender, connection) = handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        hyper::Result::Ok(Box::new(Http1 { sender, was_told_to_close: false }) as _)
    })
}

impl Connection for Http1 {
    fn send(&mut self, mut request: Request<Bytes>) -> Result<Option<Download>> {
        if self.was_told_to_close {
            return Ok(None);
        }
        let uri = std::mem::take(request.uri_mut()).into_parts();
        request.headers_mut().insert(HOST, HeaderValue::from_str(uri.authority.ok_or("no host")?.as_str())?);
        *request.uri_mut() = uri.path_and_query.ok_or("no path")?.into();

        block_on(self.sender.ready())?;
        let response = block_on(self.sender.send_request(request.map(Full::new)))?;
        self.was_told_to_close = response.headers().get(CONNECTION).is_some_and(|value| value == "close");
        Ok(Some(response.map(|mut body| {
            let frames =
                std::iter::from_fn(move || block_on(async { body.frame().await.transpose() }).transpose());
            Box::new(frames.map(|frame| Ok(frame?.into_data().unwrap_or_default()))) as _
        })))
    }
}

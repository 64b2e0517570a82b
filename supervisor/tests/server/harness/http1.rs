//! HTTP/1.1, spoken by hyper.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONNECTION, HOST};
use http::{HeaderValue, Request};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::client::{Connection, Download, Result, block_on};

/// A worker that drains closes a connection that has been idle this long, as on a very slow machine ours may be.
const DRAIN_GRACE: Duration = Duration::from_secs(2);

struct Http1 {
    sender: SendRequest<Full<Bytes>>,
    /// Only `Connection: close` or [`DRAIN_GRACE`] excuses the end of a connection: any other end loses a request.
    was_told_to_close: bool,
    last_used: Instant,
}

pub fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Box<dyn Connection>> {
    block_on(async {
        let (sender, connection) = handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        hyper::Result::Ok(Box::new(Http1 { sender, was_told_to_close: false, last_used: Instant::now() }) as _)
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

        match block_on(self.sender.ready()) {
            Err(_) if self.sender.is_closed() && self.last_used.elapsed() >= DRAIN_GRACE => return Ok(None),
            ready => ready?,
        }
        let idle = std::mem::replace(&mut self.last_used, Instant::now()).elapsed();
        let response = block_on(self.sender.send_request(request.map(Full::new))).map_err(|error| {
            format!("{error:?}, after {idle:?} without a request and {:?} with one", self.last_used.elapsed())
        })?;
        self.was_told_to_close = response.headers().get(CONNECTION).is_some_and(|value| value == "close");
        Ok(Some(response.map(|mut body| {
            let frames =
                std::iter::from_fn(move || block_on(async { body.frame().await.transpose() }).transpose());
            Box::new(frames.map(|frame| Ok(frame?.into_data().unwrap_or_default()))) as _
        })))
    }
}

//! HTTP/2, spoken by the `h2` crate.

use std::net::SocketAddr;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use h2::{Reason, RecvStream};
use http::Request;

use super::client::{Connection, Download, Result, block_on};
use super::tls;

/// Its clones share the connection.
#[derive(Clone)]
pub struct Http2(SendRequest<Bytes>);

pub fn connect(address: SocketAddr) -> Result<Http2> {
    let stream = tls::connect(address, "localhost", tls::config(&["h2", "http/1.1"]))?;
    block_on(async {
        let mut builder = Builder::new();
        builder.initial_window_size(256 << 10).initial_connection_window_size(4 << 20);
        let (sender, connection) = builder.initial_max_send_streams(100).handshake(stream).await?;
        tokio::spawn(connection);
        Ok::<_, h2::Error>(Http2(sender))
    })
}

impl Http2 {
    /// Gives nothing if a GOAWAY has excluded the request.
    pub async fn ask(self, request: Request<Bytes>) -> Result<Option<http::Response<RecvStream>>> {
        let (head, body) = request.into_parts();
        let exchange = async {
            let mut sender = self.0.ready().await?;
            let (response, mut upload) =
                sender.send_request(Request::from_parts(head, ()), body.is_empty())?;
            if !body.is_empty() {
                // The server may have answered already, and want no more.
                let _ = upload.send_data(body, true);
            }
            response.await
        };
        match exchange.await {
            Err(error) if error.is_go_away() && error.reason() == Some(Reason::NO_ERROR) => Ok(None),
            response => Ok(Some(response?)),
        }
    }
}

impl Connection for Http2 {
    fn send(&mut self, request: Request<Bytes>) -> Result<Option<Download>> {
        let Some(response) = block_on(self.clone().ask(request))? else { return Ok(None) };
        Ok(Some(response.map(|mut body| {
            Box::new(std::iter::from_fn(move || block_on(next_chunk(&mut body)).transpose())) as _
        })))
    }
}

pub async fn next_chunk(body: &mut RecvStream) -> Result<Option<Bytes>> {
    if body.is_end_stream() {
        return Ok(None);
    }
    let Some(chunk) = body.data().await.transpose()? else { return Ok(None) };
    body.flow_control().release_capacity(chunk.len())?;
    Ok(Some(chunk))
}

//! Sets quinn up for a static server, whose clients have little to say and much to fetch.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use quinn_proto::crypto::rustls::QuicServerConfig;
use quinn_proto::{
    BloomTokenLog, Endpoint, EndpointConfig, IdleTimeout, ServerConfig, TransportConfig,
    ValidationTokenConfig,
};

use super::Congestion;
use super::connection_id::Issuer;
use super::route::Router;
use crate::limits::MAX_STREAMS;

const QUIC_VERSION_1: u32 = 1;

/// The control stream, the two of QPACK, and room for a few of kinds that we ignore.
const ONE_WAY_STREAMS: u32 = 8;

/// Streams are read as soon as they can be, so these two bound only what arrives out of order.
const STREAM_WINDOW: u32 = 64 << 10;
pub(super) const CONNECTION_WINDOW: u32 = 256 << 10;

/// After a crash every client of the dead worker needs a reset. Each is smaller than the packet that it answers.
const RESET_INTERVAL: Duration = Duration::from_millis(1);

/// A client that has no token gets only three times what it sent, until its handshake ends (RFC 9000, section 8.1).
/// A thread remembers those that were spent with it, in so many bytes.
const TOKEN_LOG: usize = 512 << 10;
const TOKENS_EXPECTED: u64 = 400_000;
const TOKEN_LIFETIME: Duration = Duration::from_secs(12 * 60 * 60);

/// Runs in the worker: the endpoint seeds a random generator, which must not be shared through `fork`.
pub fn endpoint(
    router: &Router,
    tls: Arc<rustls::ServerConfig>,
    congestion: Congestion,
    idle: Option<Duration>,
    may_fragment: bool,
) -> io::Result<Endpoint> {
    let issuer = Issuer::new(router.keys.clone(), router.owner)?;
    let mut endpoint = EndpointConfig::new(Arc::new(router.keys.reset_key(router.owner)));
    endpoint
        .cid_generator(move || Box::new(issuer.clone()))
        .supported_versions(vec![QUIC_VERSION_1])
        .min_reset_interval(RESET_INTERVAL);

    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams((MAX_STREAMS as u32).into())
        .max_concurrent_uni_streams(ONE_WAY_STREAMS.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(CONNECTION_WINDOW.into())
        // It holds references into the archive, and gets a step at a time.
        .send_window(u64::MAX)
        .congestion_controller_factory(Arc::new(congestion))
        .datagram_receive_buffer_size(None)
        .max_idle_timeout(idle.and_then(|idle| IdleTimeout::try_from(idle).ok()));

    let crypto = QuicServerConfig::try_from(tls).map_err(io::Error::other)?;
    let mut server = ServerConfig::new(Arc::new(crypto), router.keys.tokens.clone());
    let mut tokens = ValidationTokenConfig::default();
    let log = BloomTokenLog::new_expected_items(TOKEN_LOG, TOKENS_EXPECTED);
    tokens.lifetime(TOKEN_LIFETIME).log(Arc::new(log)).sent(1);
    server.transport_config(Arc::new(transport)).validation_token_config(tokens);
    Ok(Endpoint::new(Arc::new(endpoint), Some(Arc::new(server)), !may_fragment, None))
}

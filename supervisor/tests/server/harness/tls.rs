//! TLS, spoken by tokio-rustls.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme, SupportedProtocolVersion};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::client::{Result, block_on};

pub type Stream = tokio_rustls::client::TlsStream<TcpStream>;

/// Trusts any certificate whose key the server proves to have.
pub fn config(alpn: &[&str]) -> ClientConfig {
    config_for(rustls::ALL_VERSIONS, alpn)
}

pub fn config_for(versions: &[&'static SupportedProtocolVersion], alpn: &[&str]) -> ClientConfig {
    let provider = aws_lc_rs::default_provider();
    let verifier = Arc::new(AnyIssuer(provider.signature_verification_algorithms));
    let builder =
        ClientConfig::builder_with_provider(provider.into()).with_protocol_versions(versions).unwrap();
    let mut config = builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
    config.alpn_protocols = alpn.iter().map(|name| name.as_bytes().to_vec()).collect();
    config
}

/// Clones of one `config` share their sessions.
pub fn connect(address: SocketAddr, host: &str, config: ClientConfig) -> Result<Stream> {
    let host = ServerName::try_from(host)?.to_owned();
    block_on(async {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        TlsConnector::from(Arc::new(config)).connect(host, socket).await
    })
}

#[derive(Debug)]
struct AnyIssuer(WebPkiSupportedAlgorithms);

type Verified<T> = std::result::Result<T, Error>;

impl ServerCertVerifier for AnyIssuer {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Verified<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}

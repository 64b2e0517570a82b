//! Carries the client's requests to the authority, each over a connection of its own.

use std::fs;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{HOST, RETRY_AFTER};
use http::{Method, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use instant_acme::{BodyWrapper, BytesResponse, HttpClient};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use serde_json::{Map, Value};
use shared::cli::{self, Context};
use tokio_rustls::TlsConnector;
use worker::tls::PemFile;

use super::connector::Connector;

const TIMEOUT: Duration = Duration::from_secs(60);

/// Several times a chain of certificates.
const MAX_BODY: usize = 128 << 10;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone)]
pub struct Https(Arc<Shared>);

struct Shared {
    connector: Connector,
    tls: TlsConnector,
    /// In seconds. The library heeds the header while it polls, but drops it from an error.
    retry_after: AtomicU64,
}

impl Https {
    pub fn new(connector: Connector, roots: RootCertStore) -> Self {
        let tls = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("there are algorithms for TLS 1.2 and 1.3")
            .with_root_certificates(roots)
            .with_no_client_auth();
        Self(Arc::new(Shared { connector, tls: Arc::new(tls).into(), retry_after: AtomicU64::new(0) }))
    }

    /// The wait that the last response asked for.
    pub fn retry_after(&self) -> Option<u64> {
        Some(self.0.retry_after.load(Relaxed)).filter(|&seconds| seconds > 0)
    }

    async fn fetch(&self, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse> {
        let is_signed = request.method() == Method::POST;
        self.0.retry_after.store(0, Relaxed);
        let answer = tokio::time::timeout(TIMEOUT, self.exchange(request)).await;
        let (parts, body) = answer.map_err(|_| format!("no answer within {TIMEOUT:?}"))??.into_parts();
        let wait = parts.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()).unwrap_or_default();
        self.0.retry_after.store(parse_retry_after(wait, SystemTime::now()), Relaxed);

        let body = match parts.status {
            status if status.is_success() => body,
            status if is_signed && !status.is_redirection() => problem(status, &body).into(),
            // The library would take this page for a malformed directory.
            status => return Err(format!("the answer was {status}").into()),
        };
        Ok(BytesResponse { parts, body: Box::new(body) })
    }

    async fn exchange(&self, mut request: Request<BodyWrapper<Bytes>>) -> Result<Response<Bytes>> {
        let url = std::mem::take(request.uri_mut());
        let authority =
            url.authority().filter(|_| url.scheme_str() == Some("https")).ok_or("not an https URL")?;
        *request.uri_mut() = url.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        request.headers_mut().insert(HOST, authority.as_str().parse()?);

        let socket = self.0.connector.connect(authority.host(), authority.port_u16().unwrap_or(443))?;
        let name = ServerName::try_from(authority.host().trim_matches(['[', ']']))?.to_owned();
        let stream = self.0.tls.connect(name, tokio::net::TcpStream::from_std(socket)?).await?;
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let (parts, body) = sender.send_request(request).await?.into_parts();
        Ok(Response::from_parts(parts, Limited::new(body, MAX_BODY).collect().await?.to_bytes()))
    }
}

impl HttpClient for Https {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = std::result::Result<BytesResponse, instant_acme::Error>> + Send>> {
        let (https, url) = (self.clone(), request.uri().clone());
        Box::pin(async move {
            let outcome = https.fetch(request).await;
            outcome.map_err(|cause| instant_acme::Error::Other(format!("{url}: {cause}").into()))
        })
    }
}

/// The roots in `file`, or else those of the system.
pub fn roots(file: Option<&Path>) -> cli::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    let mut add = |path: &Path| {
        let certificates = PemFile::parse(fs::read(path)?).and_then(|file| file.certificates());
        roots.add_parsable_certificates(certificates.unwrap_or_default());
        std::io::Result::Ok(!roots.is_empty())
    };
    if let Some(file) = file {
        let found = add(file).map_err(|error| error.to_string());
        found
            .and_then(|found| found.then_some(()).ok_or("it holds no certificate in PEM form".to_owned()))
            .context(format_args!("--acme-root {}", file.display()))?;
        return Ok(roots);
    }
    let system = openssl_probe::probe();
    // The library does not know where macOS keeps its bundle.
    let bundle = system.cert_file.unwrap_or_else(|| "/etc/ssl/cert.pem".into());
    let named = std::env::var_os("SSL_CERT_DIR");
    let named = named.iter().flat_map(std::env::split_paths);
    // FreeBSD's base system has a file for each root, and no bundle.
    let others = if add(&bundle).unwrap_or(false) { Vec::new() } else { system.cert_dir };
    let entries = named.chain(others).flat_map(fs::read_dir).flatten().flatten();
    entries.for_each(|entry| drop(add(&entry.path())));
    let cause = "this system trusts no root certificate; install ca-certificates, or give --acme-root";
    Some(roots).filter(|roots| !roots.is_empty()).ok_or_else(|| cli::Error::failure(cause))
}

/// A problem document (RFC 9457) with the true status, from an error page that may lack either.
fn problem(status: StatusCode, page: &[u8]) -> String {
    let mut problem: Map<_, _> = serde_json::from_slice(page).unwrap_or_default();
    problem.entry("detail").or_insert(status.to_string().into());
    problem.insert("status".into(), status.as_u16().into());
    Value::from(problem).to_string()
}

/// In seconds, from either form of the header (RFC 9110, section 10.2.3). Anything else gives 0.
fn parse_retry_after(value: &str, now: SystemTime) -> u64 {
    let until = || httpdate::parse_http_date(value).ok()?.duration_since(now).ok();
    value.trim().parse().ok().or_else(|| until().map(|wait| wait.as_secs() + 1)).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_a_number_or_a_date() {
        let now =
            httpdate::parse_http_date("Mon, 21 Dec 2026 00:00:00 GMT").unwrap() + Duration::from_millis(1);
        let (later, earlier) = ("Mon, 21 Dec 2026 01:00:00 GMT", "Sun, 20 Dec 2026 00:00:00 GMT");
        for (value, seconds) in [("120", 120), (later, 3600), (earlier, 0), ("", 0), ("-1", 0), ("soon", 0)] {
            assert_eq!(parse_retry_after(value, now), seconds, "{value}");
        }
    }
}

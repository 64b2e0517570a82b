//! The `Alt-Svc` header, which tells a client over TLS where it can use HTTP/3 (RFC 7838).

use std::net::{Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;

const FORMS: &str = r#"write :port, host:port, or a whole value such as h3=":443"; ma=3600"#;

/// Turns the value of `--http3-alt-svc` into that of the header.
pub fn parse(text: &str) -> Result<String, &'static str> {
    if let Some(rest) = text.strip_prefix("h3=") {
        let is_sound = rest.starts_with('"') && rest.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        return is_sound.then(|| text.trim_end().to_owned()).ok_or(FORMS);
    }
    let (host, port) = text.rsplit_once(':').ok_or(FORMS)?;
    let port: NonZeroU16 = port.parse().map_err(|_| FORMS)?;
    let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)),
    };
    is_host.then(|| format!(r#"h3="{host}:{port}""#)).ok_or(FORMS)
}

/// Names each bound port once, on the host that the client already uses.
pub fn derive(addresses: &[SocketAddr]) -> Option<String> {
    let mut services = Vec::new();
    for service in addresses.iter().map(|address| format!(r#"h3=":{}""#, address.port())) {
        if !services.contains(&service) {
            services.push(service);
        }
    }
    (!services.is_empty()).then(|| services.join(", "))
}

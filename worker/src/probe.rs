//! Answers requests in memory, for `kawipiko check`.

use std::net::Ipv4Addr;
use std::time::Instant;

use shared::fields::Http1;
use shared::probe::{Answer, Ask};

use crate::http::handler::Handler;
use crate::http::request::{Field, Kind, Peer, Request, Version};
use crate::respond::service::Service;

/// As on a plain listener. The service lasts as long as the process.
pub fn probe(service: Service) -> Ask {
    let mut handler = Handler::new(Box::leak(service.into()), Box::leak(Box::default()), Instant::now());
    let peer = Peer { address: (Ipv4Addr::LOCALHOST, 0).into(), kind: Kind::Plain };
    Box::new(move |host, target| {
        let (mut request, mut head) = (Request::new(Version::Http11), Vec::new());
        (request.method, request.target) = (b"GET", target.as_bytes());
        request.set(Field::Host, host.as_bytes());
        handler.handle(&mut Http1, &request, &peer, &mut head);
        let head = String::from_utf8_lossy(&head);
        let status = head.split(' ').nth(1).and_then(|status| status.parse().ok()).unwrap_or(500);
        let fields = head.lines().skip(1).filter_map(|line| line.split_once(": "));
        let headers = fields.map(|(name, value)| (name.into(), value.into())).collect();
        Answer { status, headers, trail: handler.take_trail() }
    })
}

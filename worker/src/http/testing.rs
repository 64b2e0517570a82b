//! A handler over a site in memory, for the tests of the protocols.

use std::time::Instant;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sha2::{Digest, Sha256};
use shared::archive::{Action, Archive, Encoding, Entry, Residence, Variant, Writer};
use shared::headers::Headers;

use crate::{Content, Handler, Kind, Output, Peer, Service, Settings, Sites};

pub(crate) const PEER: Peer = Peer {
    address: std::net::SocketAddr::V4(std::net::SocketAddrV4::new(std::net::Ipv4Addr::LOCALHOST, 1)),
    kind: Kind::Plain,
};

/// Serves each body at its path, as plain text.
pub(crate) fn service(files: &[(&str, &[u8])], settings: Settings) -> &'static Service {
    // Each service keeps its file for good, and OpenBSD starts a process with as few as 128 descriptors.
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(4096)), hard).unwrap();
    let file = tempfile::tempfile().unwrap();
    let mut writer = Writer::new(file.try_clone().unwrap()).unwrap();
    let mut headers = Headers::default();
    headers.set("Content-Type", "text/plain");
    let headers = writer.headers(&headers).unwrap();
    for (path, bytes) in files {
        let body = writer.body(&Sha256::digest(bytes).into(), bytes).unwrap();
        let variants = [Variant { encoding: Encoding::Identity, body }].into_iter().collect();
        writer
            .entry(path.as_bytes(), &Entry::File(Action::Serve { status: 200, headers, variants }))
            .unwrap();
    }
    writer.finish().unwrap();
    let sites = Sites::new(Some(Archive::from_file(file, Residence::Mapped).unwrap()), Vec::new());
    Box::leak(Box::new(Service::new(Content::Sites(sites), settings)))
}

pub(crate) fn handler(files: &[(&str, &[u8])], settings: Settings) -> Handler {
    Handler::new(service(files, settings), Box::leak(Box::default()), Instant::now())
}

/// Empties `output`, as a socket would.
pub(crate) fn flush(output: &mut Output) -> Vec<u8> {
    let bytes = output.chunks().collect::<Vec<_>>().concat();
    output.clear();
    bytes
}

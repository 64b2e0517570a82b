//! The site that the targets ask, and responders over it and over other archives.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};
use shared::archive::{Archive, Residence};
use tempfile::TempDir;
use worker::proxy::Proxies;
use worker::{Content, Counters, Handler, Kind, Peer, Service, Settings, Sites};

use crate::Question;

pub const PEER: Peer = Peer { address: SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1), kind: Kind::Tls };

/// Where requests start from.
#[rustfmt::skip]
pub const PATHS: [&str; 22] = [
    "/page", "/large.bin", "/", "", "/empty", "/files", "/files/", "/app/", "/old/", "/out/", "/up/", "/find/",
    "/copy/", "/forced", "/exact", "/gone/", "/packed/", "/\\b.test", "/café", "/__/heartbeat", "/__/kawipiko/",
    "/__/kawipiko/banners/errors/",
];

pub static PAGE_TAG: LazyLock<String> = LazyLock::new(|| tag(&page()));

const REDIRECTS: &str = "
    /old/* /:splat
    /up/:a/* ./:a/:splat#top 307
    /out/* https://b.test/:splat 302
    /find/:word /page?q=:word 303
    /copy/* /:splat 200
    /packed/* /page.html 200
    /forced /files/:a.txt 302!
    /exact /page
    /gone/* /page.html 410
    ://old.test/* /new/:splat 308
";

const HEADERS: &str = "
/*.html
  Link: </a>
  ! X-Frame-Options
/copy/*
  Cache-Control: no-cache
/:a/*a*
  Link: </b>
";

static COUNTERS: LazyLock<Counters> = LazyLock::new(Counters::default);

/// A handler over the site, with `--delay` or without.
pub fn handler(delayed: bool) -> Handler {
    static SERVICES: LazyLock<[Service; 2]> = LazyLock::new(|| {
        [None, Some(Duration::from_millis(100))]
            .map(|delay| service(pack(), Settings { delay, ..Settings::default() }))
    });
    Handler::new(&SERVICES[usize::from(delayed)], &COUNTERS, Instant::now())
}

/// A handler over the site below `/base`, which believes [`proxies`].
pub fn proxied_handler() -> Handler {
    static SERVICE: LazyLock<Service> = LazyLock::new(|| {
        service(pack(), Settings::default()).with_proxies(proxies()).with_base_path("/base".parse().unwrap())
    });
    Handler::new(&SERVICE, &COUNTERS, Instant::now())
}

/// [`PEER`] is one of them.
pub fn proxies() -> Proxies {
    Proxies::new(["127.0.0.1", "10.0.0.0/8"].map(|network| network.parse().unwrap()).into(), false)
}

/// The `ETag` of a body.
pub fn tag(body: &[u8]) -> String {
    format!("\"{:x}\"", Sha256::digest(body))
}

/// A folder that holds these files.
pub fn folder(files: &[(&str, &[u8])]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    folder
}

/// The HTTP/1.1 heads and the bodies with which `archive` answers, however damaged it is.
#[allow(unsafe_code)]
pub fn raw_answers(archive: Archive, questions: &[Question]) -> Vec<(Vec<u8>, Vec<u8>)> {
    // A worker keeps its service until it exits, but a fuzzer makes millions.
    let service = service(archive, Settings::default());
    // SAFETY: the handler is dropped before the service, and `ask` returns copies of what it lends.
    let mut handler = Handler::new(unsafe { &*std::ptr::from_ref(&service) }, &COUNTERS, Instant::now());
    questions.iter().map(|question| question.ask(&mut handler)).collect()
}

fn service(archive: Archive, settings: Settings) -> Service {
    Service::new(Content::Sites(Sites::new(Some(archive), Vec::new())), settings)
}

fn pack() -> Archive {
    // Larger than the first window of HTTP/2.
    let large: Vec<u8> = (0..70_000u32).map(|at| (at % 251) as u8).collect();
    let sources = folder(&[
        ("index.html", b"home"),
        ("page.html", &page()),
        ("large.bin", &large),
        ("empty", b""),
        ("404.html", b"missing"),
        ("files/a.txt", b"a"),
        ("app/_200.html", b"app"),
        ("\\b.test/index.html", b"backslash"),
        ("cafe\u{301}/index.txt", b"decomposed"),
        ("_redirects", REDIRECTS.as_bytes()),
        ("_headers", HEADERS.as_bytes()),
    ]);
    let archive = sources.path().join(".cdb");
    let places = ["--sources", sources.path().to_str().unwrap(), "--archive", archive.to_str().unwrap()];
    let flags =
        ["--compress=brotli,gzip", "--compress-level=1", "--include-etag", "--include-folder-listing"];
    let arguments = archiver::command::PROGRAM.parse([places, flags].concat()).unwrap();
    archiver::pack(&archiver::command::options(&arguments).unwrap()).unwrap();
    Archive::open(&archive, Residence::Memory).unwrap()
}

fn page() -> Vec<u8> {
    (0..300).flat_map(|number| format!("<p>{number:03}</p>").into_bytes()).collect()
}

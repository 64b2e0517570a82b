//! What the release page, the metrics and the access log say of each site.

use std::fs::{self, File};
use std::time::{Duration, UNIX_EPOCH};

use shared::archive::read_digest;

use super::{Folder, archive, ask};
use crate::harness::*;

fn two_sites() -> (Folder, String) {
    let folder = Folder::new();
    folder.put("a.test", &archive("four"));
    folder.put("down.test", b"");
    folder.link("www.a.test", "a.test.cdb");
    let file = File::open(folder.file("a.test.cdb")).unwrap();
    file.set_modified(UNIX_EPOCH + Duration::from_secs(1_700_000_000)).unwrap();
    (folder, read_digest(&file).unwrap().unwrap())
}

#[test]
fn the_release_page_names_the_archive_of_the_host() {
    let (folder, digest) = two_sites();
    let server = folder.serve([]);
    let page = ask(&server, "www.a.test", "/__/kawipiko/release");
    let expected = serde_json::json!({"digest": digest, "date": "2023-11-14T22:13:20Z"});
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&page.body).unwrap(), expected);
    assert_eq!(
        ["content-type", "cache-control"].map(|it| page.header(it).unwrap()),
        ["application/json", "no-store"]
    );
    assert_eq!(["down.test", "b.test"].map(|it| ask(&server, it, "/__/kawipiko/release").status), [503, 421]);
}

#[test]
fn a_refused_replacement_counts_as_a_failed_reload() {
    let folder = Folder::new();
    folder.put("a.test", &archive("good"));
    let server = folder.serve(METRICS);
    folder.put("a.test", b"junk");
    server.expect_log("its last good archive keeps serving");
    assert_eq!(metric(&server, r#"reloads_total{outcome="failure"}"#), 1);
}

#[test]
fn the_metrics_count_each_site_and_take_no_label_from_a_client() {
    let (folder, digest) = two_sites();
    let server = folder.serve(METRICS.into_iter().chain(["--processes", "2"]));
    for (host, target) in
        [("a.test", "/"), ("www.a.test", "/"), ("a.test", "/no"), ("down.test", "/"), ("stranger", "/")]
    {
        ask(&server, host, target);
    }
    let expected = [
        (r#"site_up{site="a.test"}"#, 1),
        (r#"site_up{site="down.test"}"#, 0),
        (&format!(r#"site_release_time_seconds{{site="a.test",digest="{digest}"}}"#), 1_700_000_000),
        (r#"site_responses_total{site="a.test",class="2xx"}"#, 2),
        (r#"site_responses_total{site="a.test",class="4xx"}"#, 1),
        (r#"site_responses_total{site="down.test",class="5xx"}"#, 1),
        (r#"site_body_bytes_total{site="a.test"}"#, "fourfour404 Not Found\n".len() as u64),
    ];
    expected.into_iter().for_each(|(name, value)| assert_eq!(metric(&server, name), value, "{name}"));
    assert!(!["stranger", "www"].iter().any(|name| ask_metrics(&server, "/metrics").text().contains(name)));

    fs::remove_file(folder.file("a.test.cdb")).unwrap();
    server.expect_log("a.test is no longer served");
    folder.put("b.test", &archive("b"));
    server.expect_log("b.test is serving");
    assert_eq!(metric(&server, r#"site_body_bytes_total{site="b.test"}"#), 0);
    assert!(!ask_metrics(&server, "/metrics").text().contains("a.test"));
}

#[test]
fn the_vhost_format_starts_with_a_host_that_cannot_shift_the_fields() {
    let (folder, _) = two_sites();
    let log = folder.beside("access.log");
    let server = folder.serve(["--access-log", &log, "--access-log-format", "vhost"]);
    server.client(Protocol::Http2).send(request("GET", "/", [("host", "a.test")]));
    for host in ["WWW.a.test.:8080", "a b\" c", "[::1]:81"] {
        server.exchange(format!("GET / HTTP/1.0\r\nHost: {host}\r\n\r\n"));
    }
    let lines = || fs::read_to_string(&log).unwrap().lines().map(str::to_owned).collect::<Vec<_>>();
    eventually("all are logged", || lines().len() == 4);
    let starts: Vec<_> =
        lines().iter().map(|line| line.split_once(" 127.0.0.1 - - [").unwrap().0.to_owned()).collect();
    assert_eq!(starts, ["a.test:443", "www.a.test:8080", "-:80", "-:80"]);
}

//! One table of requests, which every protocol must answer as the table says and as the others do.

mod case;
mod table;

use std::process::Command;

use sha2::{Digest, Sha256};

use crate::harness::{Protocol, Response, Server, request, server_program};

const LEGACY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/tests/fixtures/legacy");

/// Runs the table against the server that `command` starts.
pub fn check_table(command: &mut Command) {
    let go_archive = format!("go.test={LEGACY}/gzip-etag.cdb");
    let server = table::site().serve_by(Protocol::enable(command).args(["--host-archive", &go_archive]));
    let mut clients: Vec<_> =
        server.protocols().into_iter().map(|protocol| (protocol, server.client(protocol))).collect();

    let mut faults = Vec::new();
    for case in table::cases() {
        let mut first = None;
        for (protocol, client) in &mut clients {
            let outcome =
                client.try_send(case.request()).map_err(|error| error.to_string()).and_then(|response| {
                    case.check(&response)?;
                    let (ours, theirs) =
                        (essence(&response), first.get_or_insert_with(|| essence(&response)));
                    if ours == *theirs { Ok(()) } else { Err(format!("{ours:?} differs from {theirs:?}")) }
                });
            faults.extend(outcome.err().map(|fault| format!("{case} over {protocol:?}: {fault}")));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// What must not depend on the protocol.
fn essence(response: &Response) -> (u16, Vec<String>, String) {
    let may_differ = ["alt-svc", "connection", "date"];
    let headers = response.headers.iter().filter(|(name, _)| !may_differ.contains(&name.as_str()));
    let mut headers: Vec<_> = headers.map(|(name, value)| format!("{name}: {value:?}")).collect();
    headers.sort();
    (response.status, headers, digest(&response.body))
}

fn digest(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

#[test]
fn the_table_holds_with_default_flags() {
    check_table(&mut server_program());
}

#[test]
fn the_table_holds_from_memory_with_an_index_and_several_workers() {
    check_table(server_program().args([
        "--archive-inmem",
        "--index-all",
        "--processes",
        "2",
        "--threads",
        "2",
    ]));
}

#[test]
fn the_table_and_its_limits_hold_under_a_memory_cap() {
    check_table(server_program().args(["--limit-memory", "64"]));
}

#[test]
fn the_table_holds_on_the_paths_that_openbsd_takes() {
    let flags = ["--archive-preload", "--processes", "2", "--threads", "2"];
    check_table(server_program().env("KAWIPIKO_PORTABLE", "1").args(flags));
}

#[test]
fn check_explains_each_url_of_the_table_as_the_server_answers_it() {
    let urls: Vec<_> = table::cases().iter().map(case::Case::url).collect();
    crate::check::expect_agreement(&table::site().serve_as_packed(&[]), &[], &urls);
}

#[test]
fn the_go_programs_archives_get_the_go_servers_answers() {
    let expected = std::fs::read_to_string(format!("{LEGACY}/expected.tsv")).unwrap();
    for archive in ["plain.cdb", "gzip-etag.cdb", "brotli-listing.cdb"] {
        let flags = ["--archive", &format!("{LEGACY}/{archive}"), "--bind", "127.0.0.1:0"];
        let server = Server::start(server_program().args(flags).args(Protocol::FLAGS));
        let rows: Vec<_> =
            expected.lines().filter_map(|row| row.strip_prefix(archive)?.strip_prefix('\t')).collect();
        assert!(!rows.is_empty());

        for &protocol in Protocol::ALL {
            let mut client = server.client(protocol);
            for row in &rows {
                let columns: [&str; 7] = row.split('\t').collect::<Vec<_>>().try_into().unwrap();
                let [host, target, _, media_type, _, _, body] = columns;
                let response =
                    client.send(request("GET", target, [("host", host), ("accept-encoding", "gzip, br")]));
                let header = |name| response.header(name).unwrap_or("-");
                let (status, digest) = (response.status.to_string(), digest(&response.body));
                let actual = [
                    host,
                    target,
                    &status,
                    if media_type == "-" { "-" } else { header("content-type") },
                    header("content-encoding"),
                    header("location"),
                    if body == "-" { "-" } else { &digest },
                ];
                assert_eq!(actual, columns, "{archive} over {protocol:?}");
            }
        }
    }
}

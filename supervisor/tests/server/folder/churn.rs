//! Sites that come and go all the time leave nothing behind, and nothing in each other's answers.

use std::fs::{self, File};

use super::{Folder, archive, await_page};
use crate::harness::*;

/// Of the supervisor and the workers together.
#[cfg(target_os = "linux")]
#[derive(Debug, PartialEq)]
pub struct Footprint {
    /// Of archives, as are the descriptors.
    pub mappings: usize,
    pub descriptors: usize,
}

#[cfg(target_os = "linux")]
pub fn footprint(server: &Server) -> Footprint {
    let processes = [server.workers(), vec![server.id()]].concat();
    let maps = processes.iter().map(|id| fs::read_to_string(format!("/proc/{id}/maps")).unwrap());
    let files = processes.iter().flat_map(|id| fs::read_dir(format!("/proc/{id}/fd")).unwrap().flatten());
    let files = files.filter_map(|entry| fs::read_link(entry.path()).ok());
    Footprint {
        mappings: maps.map(|maps| maps.matches(".cdb").count()).sum(),
        descriptors: files.filter(|file| file.to_string_lossy().contains(".cdb")).count(),
    }
}

fn is_its_own(response: &Response) -> bool {
    response.header("x-site") == Some(response.text())
}

#[test]
fn a_thousand_changes_lose_no_request_and_close_no_connection_of_another_site() {
    let (folder, mut random) = (Folder::new(), fastrand::Rng::with_seed(1));
    let archives = ["aaaa", "bbbb", "cccc"].map(archive);
    folder.put("untouched.test", &archive("same"));
    folder.put("replaced.test", &archives[0]);
    let server = folder.serve([
        "--processes",
        "2",
        "--threads",
        "2",
        if cfg!(target_os = "linux") { "--sandbox" } else { "--report" },
    ]);
    #[cfg(target_os = "linux")]
    let before = footprint(&server);
    let loads = |protocol| {
        let is_same = |response: &Response| is_its_own(response) && response.text() == "same";
        [
            Load::for_host(&server, "untouched.test", protocol, Reuse::OneConnection, is_same),
            Load::for_host(&server, "replaced.test", protocol, Reuse::OneConnection, is_its_own),
        ]
    };
    let loads: Vec<_> = server.protocols().into_iter().flat_map(loads).collect();

    let mut visitor = server.client(Protocol::Http1);
    for _ in 0..25 {
        for site in 0..40 {
            let (host, file) = (format!("{site}.test"), folder.file(&format!("{site}.test.cdb")));
            match random.u8(..4) {
                0 if file.exists() => fs::remove_file(file).unwrap(),
                1 if file.exists() => drop(File::create(file).unwrap()),
                _ => folder.put(&host, random.choice(&archives).unwrap()),
            }
            let answer = visitor.try_send(request("GET", "/", [("host", &*host)]));
            assert!(answer.iter().all(|it| it.status >= 421 || is_its_own(it)), "{answer:?}");
        }
        folder.put("replaced.test", random.choice(&archives).unwrap());
        server.expect_log("replaced.test is serving release");
    }
    loads.into_iter().for_each(Load::finish);
    assert!(!server.log().contains("starting another"), "{}", server.log());

    (0..40).for_each(|site| drop(fs::remove_file(folder.file(&format!("{site}.test.cdb")))));
    #[cfg(target_os = "linux")]
    eventually("mappings and descriptors are as before", || footprint(&server) == before);
}

/// Archives of one size get each other's addresses, by which HTTP/2 remembers the headers that it has sent.
#[test]
fn a_connection_never_gets_the_headers_of_an_archive_that_had_the_same_address() {
    let (folder, texts) = (Folder::new(), ["aaaa", "bbbb", "cccc", "dddd", "eeee"]);
    let archives = texts.map(archive);
    let server = folder.serve([]);
    let mut client = server.client(Protocol::Http2);
    for round in 0..10 {
        let (host, text) = (format!("{round}.test"), texts[round % texts.len()]);
        folder.put(&host, &archives[round % texts.len()]);
        await_page(&server, &host, text);
        let response = client.send(request("GET", "/", [("host", &*host)]));
        assert_eq!((response.text(), response.header("x-site")), (text, Some(text)));
        fs::remove_file(folder.file(&format!("{host}.cdb"))).unwrap();
        await_page(&server, &host, "421");
    }
    assert_eq!(client.connections, 1);
}

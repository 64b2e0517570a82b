//! What the programs say of themselves, on the command line and below `/__/kawipiko/`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Stdio;

use md5::{Digest, Md5};
use serde_json::Value;

use crate::harness::*;

fn printed(flag: &str) -> Vec<u8> {
    let output = server_program().arg(flag).output().unwrap();
    assert!(output.status.success(), "{flag}: {output:?}");
    output.stdout
}

#[test]
fn the_special_pages_are_what_the_flags_print() {
    let server = Site::with([("index.html", "home")]).serve([]);
    let about = server.get("/__/kawipiko/about");
    for (page, flag) in [
        ("version", "--version"),
        ("manual.txt", "--man"),
        ("sbom.txt", "--sbom"),
        ("sbom.txt", "--sbom-text"),
        ("sbom.json", "--sbom-json"),
        ("sources.md5", "--sources-md5"),
        ("sources.cpio", "--sources-cpio"),
    ] {
        let path = format!("/__/kawipiko/{page}");
        assert!(server.get(&path).body == printed(flag) && about.text().contains(&path), "{page}");
    }
    let manual = server.get("/__/kawipiko/manual.html");
    assert_eq!(manual.header("content-type"), Some("text/html; charset=utf-8"));
    assert!(manual.text().contains("<dt><b>--archive</b> <i>file</i></dt>"));
}

#[test]
fn the_embedded_sources_are_those_of_this_workspace() {
    let mut archive = Vec::new();
    flate2::read::GzDecoder::new(&printed("--sources-cpio")[..]).read_to_end(&mut archive).unwrap();
    let (mut rest, workspace) = (&archive[..], Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    let checksums = String::from_utf8(printed("--sources-md5")).unwrap();
    for (checksum, path) in checksums.lines().map(|line| line.split_once("  ").unwrap()) {
        let content = fs::read(workspace.join(path)).unwrap();
        assert_eq!(format!("{:x}", Md5::digest(&content)), checksum, "{path}");
        // A header has 76 bytes, and ends with the lengths of the name and the content.
        let entry =
            [format!("{:06o}{:011o}{path}\0", path.len() + 1, content.len()).as_bytes(), &content].concat();
        assert!(rest.starts_with(b"070707") && rest[59..].starts_with(&entry), "{path}");
        rest = &rest[59 + entry.len()..];
    }
    assert!(rest[76..].starts_with(b"TRAILER!!!\0"));
    for path in ["Cargo.lock", "man/kawipiko-server.8", "shared/build/mod.rs", "worker/src/lib.rs"] {
        assert!(checksums.contains(&format!("  {path}\n")), "{path}");
    }
}

#[test]
fn each_bill_of_materials_names_what_its_program_uses() {
    let names = |command: &mut std::process::Command| {
        let bill: Value =
            serde_json::from_str(&finish(command.arg("--sbom-json")).succeeds().stdout).unwrap();
        assert_eq!(bill["bomFormat"], "CycloneDX");
        let of = |key| {
            bill["components"].as_array().unwrap().iter().map(move |it| it[key].as_str().unwrap().to_owned())
        };
        let references: BTreeSet<_> = of("bom-ref").collect();
        let mut edges = bill["dependencies"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|it| it["dependsOn"].as_array().unwrap());
        assert!(edges.all(|edge| references.contains(edge.as_str().unwrap())));
        of("name").collect::<BTreeSet<_>>()
    };
    let (server, all) = (names(&mut server_program()), names(&mut all_in_one()));
    assert!(
        ["rustls", "tempfile", "fastrand"].iter().all(|name| server.contains(*name))
            && server.is_subset(&all)
    );
    for name in ["brotli", "zopfli", "flate2", "lmdb-rkv"] {
        assert!(all.contains(name) && !server.contains(name), "{name}");
    }
    assert!(
        !all.contains("h3-quinn") && !server.contains("md-5"),
        "tests and build scripts are no part of a program"
    );
}

#[test]
fn a_closed_pipe_is_no_failure_but_a_full_disk_is() {
    let run = |stdout: Stdio| server_program().arg("--man").stdout(stdout).output().unwrap();
    // Unlike a pipe's reader, which another test's fork could hold open, this is closed for every process at once.
    let (writer, _reader) = UnixStream::pair().unwrap();
    writer.shutdown(Shutdown::Write).unwrap();
    assert_eq!((&writer).write(b"x").unwrap_err().kind(), ErrorKind::BrokenPipe);
    let closed = run(OwnedFd::from(writer).into());
    assert!(closed.status.success() && closed.stderr.is_empty(), "{closed:?}");
    if let Ok(full) = File::options().write(true).open("/dev/full") {
        assert_eq!(run(full.into()).status.code(), Some(1));
    }
}

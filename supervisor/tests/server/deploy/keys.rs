//! What a key with a forced command can do, also if its sender is not ours.

use std::io::{Read, Write};
use std::process::Stdio;

use serde_json::json;
use sha2::{Digest, Sha256};

use super::*;

/// In the place of ssh. The comment drops the command that was asked for, as sshd does.
fn with_key(folder: &Folder, allow: &str, words: &[&str]) -> Command {
    let (mut command, folder) = (all_in_one(), folder.file(""));
    let forced = format!("echo Welcome; exec {:?} receive {folder:?} {allow} #", command.get_program());
    command.env("KAWIPIKO_SSH", forced).args(words);
    command
}

fn blob(content: &[u8]) -> String {
    format!("{:x} {}", Sha256::digest(content), content.len())
}

/// Deploys one file that has the digest of `named`, sends `content` for it, and gives all that the receiver says.
fn forge(folder: &Folder, flags: &[&str], name: &str, named: &[u8], content: &[u8]) -> String {
    let manifest = format!("kawipiko-sources 1\0/\0{} {name}\0", blob(named));
    let recipe = json!({"manifest": blob(manifest.as_bytes()), "flags": flags, "is_preview": false});
    let change = json!({"Deploy": {"recipe": recipe, "running": [], "message": ""}});
    let begin = json!({"Begin": {"folder": "", "token": 1, "order": {"Change": {"name": "b.test", "change": change}}}});
    let frame = |kind: u8, bytes: &[u8]| [&[kind][..], &(bytes.len() as u32).to_be_bytes(), bytes].concat();
    let message = |value: Value| frame(b'M', value.to_string().as_bytes());
    let frames = [
        message(begin),
        message(json!({"Prepare": {"clock": 1_700_000_000}})),
        frame(b'D', manifest.as_bytes()),
        message(json!("Sent")),
        frame(b'D', content),
        message(json!("Sent")),
        message(json!("Switch")),
    ];
    let mut command = all_in_one();
    command
        .args(["receive", "--allow=b.test"])
        .arg(folder.file(""))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let stream = [b"kawipiko-deploy 1\n", &zstd::encode_all(&frames.concat()[..], 1).unwrap()[..]].concat();
    child.stdin.take().unwrap().write_all(&stream).unwrap();
    let (output, mut said) = (child.wait_with_output().unwrap().stdout, Vec::new());
    let _ = zstd::Decoder::new(&output[b"kawipiko-deploy 1\n".len()..]).unwrap().read_to_end(&mut said);
    String::from_utf8_lossy(&said).into()
}

#[test]
fn a_key_reaches_only_its_own_names_and_folder() {
    let (folder, site) = (Folder::new(), page("home"));
    let _server = folder.serve([]);
    finish(&mut deploy(&site, "a.test", &folder)).succeeds();
    let (allow, sources) = ("--allow b.test --allow '*.preview.b.test'", site.sources());
    let key = |words: &[&str]| with_key(&folder, allow, &[words, &["--to", "host:"]].concat());
    // The same content as that of another key's site is sent again.
    ends(&mut key(&["deploy", &sources, "b.test"]), 0, &["sending 1 of 1"]);
    ends(&mut key(&["deploy", &sources, "x.preview.b.test"]), 0, &["sending 0 of 1"]);
    for name in ["a.test", "A.TEST.", "*.b.test", "b.test.a.test", "none.test"] {
        for words in
            [&["deploy", &sources, name][..], &["releases", name], &["rollback", name], &["remove", name]]
        {
            finish(&mut key(words)).fails(1, &["this key is for b.test and *.preview.b.test"]);
        }
    }
    let table = finish(&mut key(&["releases"])).succeeds().stdout;
    assert!(table.lines().count() == 3 && !table.contains("a.test"), "{table}");
    finish(&mut with_key(&folder, allow, &["releases", "--to", "host:/"])).fails(1, &["not for /"]);
    ends(&mut with_key(&folder, "--allow ''", &["releases", "--to", "host:"]), 1, &["--allow ''"]);
}

#[test]
fn a_forged_digest_path_or_flag_gains_nothing() {
    let folder = Folder::new();
    let server = folder.serve([]);
    finish(&mut deploy(&Site::with([("_headers", "# secret"), ("a", "a")]), "a.test", &folder)).succeeds();
    let outside = format!("--compress-cache={}", folder.beside("made"));
    for (flags, name, content, answer) in [
        (&[][..], "leak.txt", &b"########"[..], "does not have its digest"),
        (&[], "leak.txt", b"", "protocol"),
        (&[], "leak.txt", b"# secret and more", "protocol"),
        (&[], "../../../../made", b"# secret", "malformed"),
        (&[&*outside], "a", b"# secret", "unknown flag"),
        (&["--previous=a.test.cdb"], "a", b"# secret", "unknown flag"),
        (&["--platform-config=/etc/passwd"], "a", b"# secret", "name a path"),
    ] {
        let said = forge(&folder, flags, name, b"# secret", content);
        assert!(said.contains("Failed") && said.contains(answer), "{said}");
        assert_eq!(
            [entries(folder.beside("")), entries(folder.file(".kawipiko/sites"))].concat(),
            ["sites", "a.test"]
        );
    }
    assert!(forge(&folder, &[], "own.txt", b"own", b"own").contains("Done"));
    assert_eq!(ask(&server, "b.test", "/own.txt").text(), "own");
}

#[test]
fn an_end_that_is_not_ours_or_of_another_version_is_named() {
    for (ssh, words) in [
        ("echo kawipiko-deploy 2; cat >/dev/null #", "version 2"),
        ("exit 255 #", "ssh has failed"),
        ("exit 127 #", "must be in the PATH"),
        ("echo kawipiko-deploy 1 #", "the connection was lost"),
    ] {
        finish(all_in_one().args(["remove", "a.test", "--to", "host:a"]).env("KAWIPIKO_SSH", ssh))
            .fails(1, &["host:a", words]);
    }
}

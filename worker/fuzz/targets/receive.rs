//! A sender that is not ours, with a key for one site, beside a site that holds a secret.
#![no_main]

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use archiver::deploy::{Allowed, receive};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

const SECRET: &[u8] = b"the secret of another site";

const NAMES: [&str; 8] =
    ["own.test", "own.test", "own.test", "OWN.test.", "other.test", "../own.test", "", "*.test"];

const FILES: [&str; 12] = [
    "a.html",
    "b.txt",
    "_headers",
    "_redirects",
    "c-Bx7K3j9a.js",
    "d",
    "/d/",
    "/d/e/",
    "/../",
    "..",
    "../x",
    "é\n",
];

const FLAGS: [&str; 10] = [
    "--platform=netlify",
    "--folder-listing=html",
    "--exclude=*.js",
    "--strict",
    "--exclude-identity",
    "--previous=other.test.cdb",
    "--compress-cache=../made",
    "--platform-config=other.test.cdb",
    "--",
    "made",
];

/// The folder of sites lies alone in it.
static TOP: LazyLock<TempDir> = LazyLock::new(|| {
    let top = TempDir::new().unwrap();
    fs::create_dir(top.path().join("sites")).unwrap();
    let frames = deploy("other.test", &[], &[("a.html", SECRET)], false);
    assert!(run(&top.path().join("sites"), &Allowed::default(), &frames.concat()));
    top
});

type Session<'a> = (u8, u8, Vec<u8>, Vec<(u8, &'a [u8])>, Vec<(u16, u8)>);

libfuzzer_sys::fuzz_target!(
    init: shared::log::redirect(Some(Box::new(|_, _, _| ()))),
    |sessions: Vec<Session>| check(&sessions)
);

fn check(sessions: &[Session]) {
    let (folder, mut allowed) = (TOP.path().join("sites"), Allowed::default());
    allowed.add("own.test").unwrap();
    let before = others(TOP.path());
    for (kind, name, flags, files, damage) in sessions.iter().take(3) {
        let name = NAMES[usize::from(*name) % NAMES.len()];
        let flags: Vec<_> = flags.iter().take(2).map(|&it| FLAGS[usize::from(it) % FLAGS.len()]).collect();
        let files: Vec<_> =
            files.iter().map(|&(it, content)| (FILES[usize::from(it) % FILES.len()], content)).collect();
        let mut frames = match kind % 8 {
            0 => change(name, json!("Remove"), []),
            1 => change(
                name,
                json!({"Rollback": {"release": (kind > &127).then(|| (kind / 8 % 4).to_string())}}),
                [],
            ),
            2 => {
                vec![message(json!({"Begin": {"folder": "", "token": 1, "order": {"List": {"name": name}}}}))]
            }
            _ => deploy(name, &flags, &files, kind % 8 == 3),
        };
        for &(at, how) in damage.iter().take(3) {
            spoil(&mut frames, at.into(), how);
        }
        let archive = || fs::read(folder.join("own.test.cdb")).ok();
        let (old, has_succeeded) = (archive(), run(&folder, &allowed, &frames.concat()));
        assert!(has_succeeded || archive() == old);
        let holds = |bytes: &[u8]| memchr::memmem::find(bytes, SECRET).is_some();
        let was_sent = sessions.iter().flat_map(|it| &it.3).any(|(_, content)| holds(content));
        assert!(was_sent || archive().is_none_or(|bytes| !holds(&bytes)));
    }
    assert!(run(&folder, &allowed, &change("own.test", json!("Remove"), []).concat()));
    assert!(others(TOP.path()) == before);
}

/// If it `steals`, the manifest also names the secret.
fn deploy(name: &str, flags: &[&str], files: &[(&str, &[u8])], steals: bool) -> Vec<Vec<u8>> {
    let blob = |content: &[u8]| format!("{:x} {}", Sha256::digest(content), content.len());
    let record = |&(name, content): &(&str, &[u8])| match name.starts_with('/') {
        true => format!("{name}\0"),
        false => format!("{} {name}\0", blob(content)),
    };
    let stolen = steals.then_some(("0.txt", SECRET));
    let manifest =
        format!("kawipiko-sources 1\0/\0{}", stolen.iter().chain(files).map(record).collect::<String>());
    let flags = [&["--compress=false", "--include-last-modified=false", "--threads=1"], flags].concat();
    let recipe =
        json!({"manifest": blob(manifest.as_bytes()), "flags": flags, "is_preview": files.len() == 3});
    let contents = files.iter().filter(|(name, content)| !name.starts_with('/') && !content.is_empty());
    let upload = [frame(b'D', manifest.as_bytes()), message(json!("Sent"))].into_iter();
    let upload =
        upload.chain(contents.map(|(_, content)| frame(b'D', content))).chain([message(json!("Sent"))]);
    change(name, json!({"Deploy": {"recipe": recipe, "running": [], "message": name}}), upload)
}

fn change(name: &str, change: Value, upload: impl IntoIterator<Item = Vec<u8>>) -> Vec<Vec<u8>> {
    let begin =
        json!({"Begin": {"folder": "", "token": 1, "order": {"Change": {"name": name, "change": change}}}});
    let start = [begin, json!({"Prepare": {"clock": 1_700_000_000}})].map(message);
    start.into_iter().chain(upload).chain([message(json!("Switch"))]).collect()
}

fn spoil(frames: &mut Vec<Vec<u8>>, place: usize, how: u8) {
    let (at, within) = (place % frames.len(), place / frames.len());
    let wide = |shift: u8| 1u64.checked_shl(shift.into()).map_or(u64::MAX, |it| it - 1);
    match how % 6 {
        0 => frames[at].clear(),
        1 => frames.insert(at, frames[at].clone()),
        2 => frames[at].truncate(within),
        3 => frames
            .insert(at, message(json!({"Copy": {"offset": wide(within as u8), "length": wide(how / 6)}}))),
        4 => frames[at] = message(json!({"Prepare": {"clock": wide(within as u8), "fixed": wide(how / 3)}})),
        _ => frames[at].iter_mut().skip(within).take(1).for_each(|byte| *byte ^= how),
    }
}

fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    [&[kind][..], &(payload.len() as u32).to_be_bytes(), payload].concat()
}

fn message(value: Value) -> Vec<u8> {
    frame(b'M', value.to_string().as_bytes())
}

fn run(folder: &Path, allowed: &Allowed, frames: &[u8]) -> bool {
    let stream = [b"kawipiko-deploy 1\n", &zstd::bulk::compress(frames, 1).unwrap()[..]].concat();
    receive(folder, allowed, &stream[..], std::io::sink()).unwrap()
}

/// Every file below `folder` with its content, but the cache.
fn others(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| !path.ends_with(".kawipiko/cache"));
    paths.sort();
    let read =
        |path: PathBuf| fs::read(&path).map_or_else(|_| others(&path), |bytes| vec![(path.clone(), bytes)]);
    paths.into_iter().flat_map(read).collect()
}

//! The reader against the writer, against another CDB reader, and against damage.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

use kawipiko_shared::archive::*;
use kawipiko_shared::headers::Headers;
use kawipiko_shared::pattern::{Token, TreeBuilder};
use sha2::{Digest as _, Sha256};
use tempfile::NamedTempFile;

fn pack(files: &[(Vec<u8>, Vec<u8>)]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    let mut writer = Writer::new(file.reopen().unwrap()).unwrap();
    let mut headers = Headers::default();
    headers.set("Content-Type", "text/plain");
    let headers = writer.headers(&headers).unwrap();
    for (path, bytes) in files {
        let body = writer.stream_body(&Sha256::digest(bytes).into(), bytes.len() as u64, &bytes[..]).unwrap();
        let variants = [Variant { encoding: Encoding::Identity, body }].into_iter().collect();
        writer.entry(path, &Entry::File(Action::Serve { status: 200, headers, variants })).unwrap();
    }
    let mut tree = TreeBuilder::default();
    let action = Action::Redirect { status: 301, headers, target: b"/new".into() };
    tree.add(&[Token::Literal(b"/old/".into()), Token::Star], Rule { source: b"/old/*", action }.encode());
    writer.rules(Tier::Pattern, &tree.finish()).unwrap();
    writer.finish().unwrap();
    file
}

fn body<'a>(archive: &'a Archive, path: &[u8]) -> Option<&'a [u8]> {
    let Entry::File(Action::Serve { variants, .. }) = archive.entry(path).ok()?? else { return None };
    archive.body(variants.iter().next()?.body).ok()
}

#[test]
fn every_path_is_found_with_and_without_the_index() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut files: Vec<_> =
        (0..3000).map(|n| (format!("/{n}").into_bytes(), vec![random.u8(..); random.usize(..40)])).collect();
    files.push((b"/large".into(), (0..700_000).map(|_| random.u8(..)).collect()));
    let file = pack(&files);
    let theirs = cdb::CDB::open(file.path()).unwrap();

    for (residence, indexed) in [(Residence::Mapped, false), (Residence::Memory, true)] {
        let mut archive = Archive::open(file.path(), residence).unwrap();
        if indexed {
            archive.index().unwrap();
        }
        for (path, bytes) in &files {
            assert_eq!(body(&archive, path), Some(&bytes[..]));
            assert_eq!(
                &theirs.get(format!("body:{:x}", Sha256::digest(bytes)).as_bytes()).unwrap().unwrap(),
                bytes
            );
        }
        assert_eq!((archive.entry(b"/3000"), archive.entry(b"schema")), (Ok(None), Ok(None)));
        assert_eq!(archive.entries().count(), files.len());
        assert_eq!(archive.verify(), [""; 0]);
    }
}

#[test]
fn a_body_that_changes_while_it_is_streamed_is_refused() {
    for length in [10, 300_000] {
        let digest = Sha256::digest(vec![1; length]).into();
        for other in [vec![2; length], vec![1; length - 1], vec![1; length + 1]] {
            let mut writer = Writer::new(tempfile::tempfile().unwrap()).unwrap();
            let error = writer.stream_body(&digest, length as u64, &other[..]).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidData);
        }
    }
}

#[test]
fn a_body_past_the_size_limit_is_refused_before_it_is_written() {
    let mut writer = Writer::new(tempfile::tempfile().unwrap()).unwrap();
    let error = writer.stream_body(&[0; 32], (1 << 32) - 2048, std::io::repeat(0)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::FileTooLarge);
}

#[test]
fn every_truncation_is_refused() {
    let file = pack(&[(b"/a".into(), b"alpha".into())]);
    for length in (0..file.as_file().metadata().unwrap().len()).rev() {
        file.as_file().set_len(length).unwrap();
        assert!(Archive::open(file.path(), Residence::Mapped).is_err(), "{length}");
    }
}

#[test]
fn every_changed_byte_of_a_record_is_reported() {
    let file = pack(&[(b"/a".into(), b"alpha".into()), (b"/b".into(), b"beta".into())]);
    let whole = fs::read(file.path()).unwrap();
    let records = 2048..u32::from_le_bytes(*whole.first_chunk().unwrap()) as usize;
    for at in 0..whole.len() {
        let mut damaged = whole.clone();
        damaged[at] ^= 1 << (at % 8);
        std::os::unix::fs::FileExt::write_all_at(file.as_file(), &damaged, 0).unwrap();
        let Ok(archive) = Archive::open(file.path(), Residence::Mapped) else { continue };
        if archive.verify().is_empty() {
            assert!(!records.contains(&at), "{at}");
            assert_eq!(
                (body(&archive, b"/a"), body(&archive, b"/b")),
                (Some(&b"alpha"[..]), Some(&b"beta"[..]))
            );
        }
    }
}

#[test]
fn an_archive_of_the_go_program_reads_like_a_native_one() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/legacy");
    let archive =
        Archive::from_file(File::open(fixtures.join("plain.cdb")).unwrap(), Residence::Mapped).unwrap();
    assert_eq!(archive.schema(), Schema::Legacy);
    assert_eq!(body(&archive, b"/notes"), Some(&b"plain notes\n"[..]));
    assert_eq!(body(&archive, b"/empty.txt"), Some(&b""[..]));
    let source = |tier, path| Rule::decode(archive.rules(tier).first(path)?.value).map(|rule| rule.source);
    assert_eq!(source(Tier::Pattern, b"/app/route/7"), Some(&b"/app/*"[..]));
    assert_eq!(source(Tier::Host, b"old.example/about"), Some(&b"://old.example/*"[..]));
    assert_eq!(archive.verify(), [""; 0]);
}

#[test]
fn a_damaged_archive_of_the_go_program_is_refused_or_has_only_sound_entries() {
    let whole = include_bytes!("fixtures/legacy/brotli-listing.cdb");
    let (file, mut random, mut opened) = (NamedTempFile::new().unwrap(), fastrand::Rng::with_seed(9), 0);
    for _ in 0..300 {
        let mut damaged = whole.to_vec();
        damaged[random.usize(..whole.len())] ^= random.u8(1..);
        std::os::unix::fs::FileExt::write_all_at(file.as_file(), &damaged, 0).unwrap();
        let Ok(archive) = Archive::open(file.path(), Residence::Mapped) else { continue };
        opened += 1;
        // A status that no response may have makes an entry unreadable.
        for (path, entry) in archive.entries().flatten() {
            assert_eq!(archive.entry(path).unwrap().as_ref(), Some(&entry));
            let headers = archive.headers(entry.action().unwrap().headers()).unwrap().decode();
            assert!(headers.iter().all(|(_, value)| !value.contains(char::is_control)));
            if let Some(Action::Serve { variants, .. }) = entry.action() {
                assert!(variants.iter().all(|variant| archive.body(variant.body).is_ok()));
            }
        }
    }
    assert!((50..300).contains(&opened), "{opened}");
}

/// Has `/0` in the CDB, and the other bodies after it and a hole that `reserve` leaves.
fn pack_with_tail(reserve: u64) -> (NamedTempFile, Vec<Vec<u8>>) {
    let file = NamedTempFile::new().unwrap();
    let mut writer = Writer::new(file.reopen().unwrap()).unwrap();
    writer.allow_tail(reserve + 2_500, reserve);
    let headers = writer.headers(&Headers::default()).unwrap();
    let bodies: Vec<_> = [10, 3_000, 0, 20].map(|length| vec![length as u8; length]).into();
    for (number, bytes) in bodies.iter().enumerate() {
        let body = writer.body(&Sha256::digest(bytes).into(), bytes).unwrap();
        assert_eq!(writer.has_tail(), number > 0);
        let variants = [Variant { encoding: Encoding::Identity, body }].into_iter().collect();
        let entry = Entry::File(Action::Serve { status: 200, headers, variants });
        writer.entry(format!("/{number}").as_bytes(), &entry).unwrap();
    }
    writer.finish().unwrap();
    (file, bodies)
}

#[test]
fn bodies_after_the_cdb_are_found_on_both_sides_of_4_gib() {
    let reserves = [Some(1_000), cfg!(target_pointer_width = "64").then_some(MAX_CDB_SIZE - 2_500)];
    for reserve in reserves.into_iter().flatten() {
        let (file, bodies) = pack_with_tail(reserve);
        let archive = Archive::open(file.path(), Residence::Mapped).unwrap();
        for (number, bytes) in bodies.iter().enumerate() {
            assert_eq!(body(&archive, format!("/{number}").as_bytes()), Some(&bytes[..]));
        }
        assert!(archive.size() > reserve + 5_000);
        assert_eq!((archive.schema_name(), archive.verify()), ("kawipiko-2026b", vec![]));
    }
}

#[test]
fn a_tail_that_is_cut_short_is_refused_and_one_that_is_changed_is_found() {
    let (file, _) = pack_with_tail(1_000);
    let sound = fs::read(file.path()).unwrap();
    assert!(cdb::CDB::open(file.path()).unwrap().get(b"/3").is_some());
    let open = |bytes: &[u8]| {
        fs::write(file.path(), bytes).unwrap();
        Archive::open(file.path(), Residence::Memory)
    };
    assert!((2_000..sound.len()).all(|length| open(&sound[..length]).is_err()));
    for at in (sound.len() - 3_236..sound.len()).step_by(3) {
        let damaged = [&sound[..at], &[sound[at] ^ 0x80], &sound[at + 1..]].concat();
        assert!(!open(&damaged).unwrap().verify().is_empty(), "byte {at}");
    }
}

/// Opens and audits the file, in steps of `budget` bytes.
fn audit(file: &File, budget: u64) -> Result<(), Error> {
    let mut audit = Audit::new(&Archive::from_file(file.try_clone()?, Residence::Mapped)?)?;
    while !audit.step(file, budget)? {}
    Ok(())
}

#[test]
fn an_audit_passes_every_kind_of_whole_archive_in_steps_of_any_size() {
    let large = pack(&[(b"/a".into(), vec![7; 700_000]), (b"/b".into(), Vec::new())]);
    let legacy = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/legacy/plain.cdb");
    for path in [large.path(), pack_with_tail(1_000).0.path(), &legacy] {
        [1, 1000, u64::MAX].into_iter().for_each(|budget| audit(&File::open(path).unwrap(), budget).unwrap());
    }
}

#[test]
fn no_changed_byte_that_passes_an_audit_changes_an_answer() {
    let (file, bodies) = pack_with_tail(1_000);
    let (whole, mut refused) = (fs::read(file.path()).unwrap(), 0);
    for (at, &sound) in whole.iter().enumerate() {
        let write =
            |byte| std::os::unix::fs::FileExt::write_all_at(file.as_file(), &[byte], at as u64).unwrap();
        write(sound ^ 1 << (at % 8));
        if audit(file.as_file(), 500).is_ok() {
            let archive = Archive::open(file.path(), Residence::Mapped).unwrap();
            for (number, bytes) in bodies.iter().enumerate() {
                assert!(body(&archive, format!("/{number}").as_bytes()) == Some(&bytes[..]), "byte {at}");
            }
        } else {
            refused += 1;
        }
        write(sound);
    }
    assert!(refused > whole.len() / 2, "{refused}");
}

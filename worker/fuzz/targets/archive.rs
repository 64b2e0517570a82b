//! Archives of both schemas with any damage: opened, indexed, listed, verified and served.
#![no_main]

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use arbitrary::{Result, Unstructured};
use kawipiko_fuzz::text::snippet;
use kawipiko_fuzz::{Answer, Question, site};
use shared::archive::{Archive, Residence, Rule, Schema, Tier};
use shared::headers::Edit;
use shared::url;

const SAMPLES: [&[u8]; 4] = [
    include_bytes!("../../../supervisor/tests/fixtures/kawipiko-2026a.cdb"),
    include_bytes!("../../../shared/tests/fixtures/legacy/plain.cdb"),
    include_bytes!("../../../shared/tests/fixtures/legacy/gzip-etag.cdb"),
    include_bytes!("../../../shared/tests/fixtures/legacy/brotli-listing.cdb"),
];

/// For each sample, requests for all its paths and patterns.
static QUESTIONS: LazyLock<[Vec<Question>; 4]> = LazyLock::new(|| SAMPLES.map(questions));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(&mut Unstructured::new(bytes)).unwrap_or_default());

fn check(input: &mut Unstructured) -> Result<()> {
    // The native sample has the most to read.
    let (sample, indexed) = (*input.choose(&[0, 0, 0, 1, 2, 3])?, input.arbitrary()?);
    let questions = &QUESTIONS[sample];
    let Some(mut archive) = open(&damage(SAMPLES[sample], input)?) else { return Ok(()) };
    let is_vouched_for = archive.verify().is_empty() && archive.schema() == Schema::Native;
    let entries = archive.entries().flatten().filter(|(path, _)| archive.entry(path).is_ok()).count();
    for tier in Tier::ALL {
        archive.rules(tier).values().for_each(|value| _ = (Rule::decode(value), Edit::decode(value).count()));
    }
    if indexed && archive.index().is_err() {
        assert!(!is_vouched_for);
        return Ok(());
    }

    let answers = site::raw_answers(archive, questions);
    if is_vouched_for {
        let sound = open(SAMPLES[sample]).unwrap();
        assert_eq!(entries, sound.entries().count());
        let expected = site::raw_answers(sound, questions);
        for ((question, answer), expected) in questions.iter().zip(answers).zip(expected) {
            assert_eq!(Answer::read(question, answer).undated(), Answer::read(question, expected).undated());
        }
    }
    Ok(())
}

fn damage(sample: &[u8], input: &mut Unstructured) -> Result<Vec<u8>> {
    let mut bytes = sample.to_vec();
    while !input.is_empty() {
        let mut place = || input.int_in_range(0..=sample.len() - 8);
        let (at, other) = (place()?, place()?);
        let patch = match input.int_in_range(0..=4)? {
            0 => vec![bytes[at].wrapping_add(input.arbitrary()?)],
            1 => snippet(input)?.into(),
            2 => (other as u32).to_le_bytes().into(),
            3 => sample[other..].iter().copied().take(input.int_in_range(1..=64)?).collect(),
            _ => vec![*input.choose(&[0, 0xff])?; input.int_in_range(1..=8)?],
        };
        bytes[at..].iter_mut().zip(patch).for_each(|(byte, new)| *byte = new);
    }
    Ok(bytes)
}

/// Only one archive is open at a time, so all can share a file.
fn open(bytes: &[u8]) -> Option<Archive> {
    static FILE: LazyLock<File> = LazyLock::new(|| tempfile::tempfile().unwrap());
    FILE.write_all_at(bytes, 0).and_then(|()| FILE.set_len(bytes.len() as u64)).unwrap();
    Archive::from_file(FILE.try_clone().unwrap(), Residence::Mapped).ok()
}

fn questions(sample: &[u8]) -> Vec<Question> {
    let archive = open(sample).unwrap();
    let rules = Tier::ALL[..3].iter().flat_map(|&tier| archive.rules(tier).values());
    let sources = rules.map(|value| Rule::decode(value).unwrap().source);
    let paths = archive.entries().map(|entry| entry.unwrap().0).chain(sources).chain([&b"/none"[..]]);
    let extras = [("accept-encoding", "br, gzip"), ("range", "bytes=1-"), ("if-none-match", "\"x\"")];
    let ask = |(path, (name, value)): (&[u8], (&str, &str))| {
        let subject = path.strip_prefix(b"://").unwrap_or(path);
        let (host, path) = subject.split_at(subject.iter().position(|&byte| byte == b'/').unwrap());
        let mut target = Vec::new();
        url::encode_path(path, &mut target);
        if target.pop_if(|last| *last == b'*').is_some() {
            target.extend(b"a.txt");
        }
        let mut question = Question::new(b"GET", host, &target);
        question.0.push((name.into(), value.into()));
        question
    };
    paths.zip(extras.into_iter().cycle()).map(ask).collect()
}

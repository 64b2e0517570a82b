//! Command lines as people and scripts write them.

use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use super::*;

const FLAGS: &[Flag] = &[
    Flag::value("archive", "FILE", "the archive"),
    Flag::value("bind", "ADDR", "where to listen, which takes so many words to say that they need two lines"),
    Flag::value("level", "N", "how hard to try"),
    Flag::switch("check", "only check").short("n"),
];

const PROGRAM: Program = Program {
    name: "demo",
    summary: "Shows flags.",
    usage: &["[FLAGS] [DIR]"],
    operands: 1,
    groups: &[Group { title: "Flags", flags: FLAGS }],
    manual: &[],
};

fn parse(line: &str) -> Arguments {
    PROGRAM.parse(line.split(' ')).unwrap()
}

fn refusal(line: &str) -> String {
    match PROGRAM.parse(line.split(' ')).and_then(|arguments| arguments.number("level", -2..=9)) {
        Err(Error::Usage(message)) => message,
        other => panic!("{line} gave {other:?}"),
    }
}

#[test]
fn every_spelling_of_a_value_is_the_same() {
    for line in ["--archive a=b", "--archive=a=b", "-archive a=b", "-archive=a=b", "-archive x -archive a=b"]
    {
        assert_eq!(parse(line).path("archive"), Some("a=b".into()), "{line}");
    }
    assert_eq!(parse("--archive x --archive=").path("archive"), None);
}

#[test]
fn a_switch_can_be_turned_off_again() {
    assert!(parse("-n").switch("check") && parse("--check=1").switch("check"));
    assert_eq!(parse("--check --check=false").explicit_switch("check"), Some(false));
    assert_eq!(parse("dir").explicit_switch("check"), None);
}

#[test]
fn a_value_may_look_like_a_flag() {
    assert_eq!(parse("--level -2").number("level", -2..=9), Ok(Some(-2)));
    assert!(!parse("--archive --help").switch("help"));
    assert_eq!(parse("-n -- --help").operands(), ["--help"]);
}

#[test]
fn repeated_flags_keep_their_order() {
    let arguments = parse("--bind 1 dir --archive 2 --bind=3");
    assert_eq!(arguments.values("bind", str::parse), Ok(vec![1, 3]));
    let flags: Vec<_> = arguments.each(&["archive", "bind"]).iter().map(|(flag, _)| *flag).collect();
    assert_eq!(flags, ["bind", "archive", "bind"]);
}

#[test]
fn a_path_need_not_be_utf8() {
    let arguments = PROGRAM.parse([OsString::from_vec(b"--archive=\xff".into())]).unwrap();
    assert_eq!(arguments.path("archive"), Some(OsString::from_vec(vec![0xff]).into()));
    assert!(arguments.text("archive").is_err());
}

#[test]
fn a_wrong_call_names_the_flag_and_the_way_out() {
    assert_eq!(refusal("--archvie x"), "unknown flag --archvie; did you mean --archive?");
    assert_eq!(refusal("--arch=x"), "unknown flag --arch; did you mean --archive?");
    assert_eq!(refusal("-z"), "unknown flag -z; see --help");
    assert_eq!(refusal("--bind"), "--bind needs a value, as in --bind ADDR");
    assert_eq!(refusal("--check=yes"), "--check 'yes': expected true or false");
    assert_eq!(refusal("dir --check false"), "unexpected argument 'false'; write --check=false");
    assert_eq!(refusal("--level 10"), "--level '10': expected a whole number from -2 to 9");
}

#[test]
fn a_failure_names_the_thing_without_an_error_number() {
    let failure = Err::<(), _>(io::Error::from_raw_os_error(2)).context("site.cdb");
    assert_eq!(failure, Err(Error::Failure("site.cdb: No such file or directory; check the path".into())));
    let advised = format!("{}; make it", std::io::Error::from_raw_os_error(2));
    assert_eq!(Error::failure(advised).to_string(), "No such file or directory; make it");
}

#[test]
fn version_is_also_a_word() {
    assert!(parse("version").switch("version"));
}

#[test]
fn help_fits_a_terminal() {
    let help = PROGRAM.help();
    assert!(help.contains("\n  -n, --check                 only check\n"), "{help}");
    assert!(help.lines().all(|line| line.len() <= 80), "{help}");
}

#[test]
#[should_panic(expected = "lacks `.It Fl -bind`")]
fn a_flag_missing_from_the_manual_is_noticed() {
    let manual = &[".Bl -tag\n.It Fl -archive Ar file\n.It Fl -bind-2\n.El\n"];
    Program { manual, ..PROGRAM }.assert_documented();
}

#[test]
fn durations_read_as_in_go() {
    for (text, milliseconds) in
        [("0", 0), ("250ms", 250), ("1m30s", 90_000), (".5s", 500), ("1.5h", 5_400_000)]
    {
        assert_eq!(parse_duration(text), Ok(Duration::from_millis(milliseconds)), "{text}");
    }
    for text in ["", "5", "s", ".s", "1.2.3s", "-1s", "1d", "1s2", "1 s", "2562048h"] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
}

#[test]
fn any_duration_survives_printing_and_no_text_panics() {
    let mut random = fastrand::Rng::with_seed(1);
    let pieces = ["-", "--", "=", "bind", "n", "9", "99999999999999999999", ".", "h", "ms", "é", " "];
    for _ in 0..2000 {
        let duration = Duration::from_nanos(random.u64(..1 << 62) >> random.u32(..62));
        assert_eq!(parse_duration(&format!("{duration:?}")), Ok(duration));

        let text: String = (0..random.usize(..8)).map(|_| random.choice(pieces).unwrap()).collect();
        let _ = parse_duration(&text);
        assert!(!matches!(PROGRAM.parse(text.split(' ')), Err(Error::Failure(_))), "{text}");
    }
}

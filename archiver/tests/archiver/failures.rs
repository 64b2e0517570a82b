//! Whatever goes wrong, the message names it, and the old archive is all that is left.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ChildStderr, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};

use crate::harness::{PATHS, PROGRAM, Project, assert_logged, expect_exit};

/// A site whose `--debug` lines overfill a pipe, beside an old archive.
fn talkative() -> Project {
    let names = (0..600).map(|number| format!("{number:0200}")).chain(["last".into()]);
    let project = Project::with(names.map(|name| (name, "content")));
    fs::write(project.path("site.cdb"), "old").unwrap();
    project
}

/// Starts a run, which has stored its first file but cannot reach its last until the log is read.
fn start_and_hold(project: &Project) -> (Child, BufReader<ChildStderr>) {
    let mut child = project.command("--debug --threads 1").stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap());
    log.read_line(&mut String::new()).unwrap();
    (child, log)
}

#[track_caller]
fn assert_untouched(project: &Project) {
    assert_eq!(project.names(), ["site", "site.cdb"]);
    assert_eq!(fs::read(project.path("site.cdb")).unwrap(), b"old");
}

#[test]
fn a_wrong_call_exits_2_and_a_wrong_path_exits_1() {
    let project = Project::of(&["a"]);
    for (flags, code, message) in [
        ("--sources=", 2, "--sources is required"),
        ("--compres gzip", 2, "--compress"),
        ("--compress lzma", 2, "--compress 'lzma': no compressor"),
        (
            "--compress gzip --compress-level 10",
            2,
            "--compress-level '10': the levels of gzip run from -2 to 9",
        ),
        ("--threads 0", 2, "--threads '0'"),
        ("--exclude [a", 2, "--exclude '[a'"),
        ("--sources-cache ./site.cdb", 2, "name the same file"),
        ("--sources missing", 1, "missing: No such file or directory; name the folder"),
        ("--sources site/a", 1, "site/a: not a folder"),
        ("--archive site", 1, "site: not a regular file"),
        ("--archive missing/site.cdb", 1, "cannot create a file in missing: no such folder"),
    ] {
        let log = project.fail(flags, code);
        assert_logged(&log, &[message]);
        assert_eq!((log.lines().count(), project.names()), (1, vec!["site".into()]), "{log}");
    }
}

#[test]
fn a_signal_in_the_middle_leaves_the_old_archive_alone() {
    let project = talkative();
    let uncatchable = cfg!(target_os = "linux").then_some(Signal::SIGKILL);
    for signal in [Signal::SIGTERM].into_iter().chain(uncatchable) {
        let (mut child, _log) = start_and_hold(&project);
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(signal as i32));
        assert_untouched(&project);
    }
}

#[test]
fn a_file_that_changes_during_the_run_fails_it() {
    let project = talkative();
    let (mut child, mut log) = start_and_hold(&project);
    project.write("last", "other content");
    let mut rest = String::new();
    log.read_to_string(&mut rest).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_logged(rest.lines().last().unwrap(), &["site/last: changed while being packed"]);
    assert_untouched(&project);
}

#[test]
fn a_write_that_fails_leaves_the_old_archive_alone() {
    let project = talkative();
    assert_logged(
        &expect_exit(project.limited("-f 32", "").output().unwrap(), 1),
        &["site.cdb: File too large"],
    );
    assert_untouched(&project);
}

#[test]
fn an_archive_needs_no_more_room_than_its_size() {
    let project = Project::with((0..80).map(|number| (number.to_string(), format!("{number:8000}"))));
    project.pack("");
    let unlimited = fs::read(project.path("site.cdb")).unwrap();
    let blocks = unlimited.len().div_ceil(512);
    expect_exit(project.limited(&format!("-f {blocks}"), "").output().unwrap(), 0);
    assert!(fs::read(project.path("site.cdb")).unwrap() == unlimited);
}

#[test]
fn an_unreadable_file_fails_the_run() {
    let project = Project::of(&["secret"]);
    fs::set_permissions(project.path("site/secret"), Permissions::from_mode(0o000)).unwrap();
    let mut command = project.command("");
    if geteuid().is_root() {
        // Root reads anything, and another user may not be able to reach the program where it was built.
        fs::set_permissions(project.path(""), Permissions::from_mode(0o777)).unwrap();
        fs::set_permissions(project.path("site"), Permissions::from_mode(0o755)).unwrap();
        let copy = project.path("archiver");
        assert!(Command::new("install").arg(PROGRAM).arg(&copy).status().unwrap().success());
        command = Command::new(copy);
        command.current_dir(project.path("")).args(PATHS).uid(65534);
    }
    assert_logged(&expect_exit(command.output().unwrap(), 1), &["site/secret: Permission denied"]);
}

#[test]
fn the_new_archive_is_another_file_with_the_mode_of_the_old() {
    let project = Project::of(&["a"]);
    fs::write(project.path("site.cdb"), "old").unwrap();
    fs::set_permissions(project.path("site.cdb"), Permissions::from_mode(0o640)).unwrap();
    let old = File::open(project.path("site.cdb")).unwrap();
    assert_logged(&project.pack("--progress").log, &["1 of 1 files, 1 B of 1 B"]);
    assert_eq!(std::io::read_to_string(old).unwrap(), "old");
    assert_eq!(fs::metadata(project.path("site.cdb")).unwrap().mode() & 0o777, 0o640);
}

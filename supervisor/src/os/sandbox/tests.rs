//! What the sandbox stops. Each test runs again in a process of its own, which enters it.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::thread;

use super::*;

const FOLDER: &str = "KAWIPIKO_TEST_SANDBOX";

/// Runs `attempt` in a new process, with a folder that holds `token` and `inner/token`.
fn in_own_process(attempt: impl FnOnce(&Path)) -> ExitStatus {
    if let Some(folder) = env::var_os(FOLDER) {
        nix::sys::prctl::set_dumpable(false).unwrap();
        attempt(folder.as_ref());
        process::exit(42);
    }
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("inner")).unwrap();
    ["token", "inner/token"].iter().for_each(|name| fs::write(folder.path().join(name), name).unwrap());
    let mut test = Command::new(env::current_exe().unwrap());
    test.args(["--exact", thread::current().name().unwrap()])
        .env(FOLDER, folder.path())
        .output()
        .unwrap()
        .status
}

#[test]
fn making_a_socket_is_fatal() {
    let status = in_own_process(|_| {
        enter(None).unwrap();
        let _ = std::os::unix::net::UnixDatagram::unbound();
    });
    assert_eq!(status.signal(), Some(libc::SIGSYS));
}

#[test]
fn starting_a_program_is_fatal() {
    let status = in_own_process(|_| {
        enter(None).unwrap();
        let _ = Command::new("true").status();
    });
    assert_eq!(status.signal(), Some(libc::SIGSYS));
}

#[test]
fn threads_and_memory_work_but_files_do_not_open() {
    let status = in_own_process(|folder| {
        enter(None).unwrap();
        assert_eq!(thread::spawn(|| vec![1; 1 << 20].len()).join().unwrap(), 1 << 20);
        assert_eq!(File::open(folder.join("token")).unwrap_err().raw_os_error(), Some(libc::EACCES));
    });
    assert_eq!(status.code(), Some(42));
}

#[test]
fn only_the_given_folder_can_be_read_and_nothing_written() {
    let status = in_own_process(|folder| {
        let has_landlock = landlock::is_available();
        enter(Some(File::open(folder.join("inner")).unwrap().as_fd())).unwrap();
        assert_eq!(fs::read(folder.join("inner/token")).unwrap(), b"inner/token");
        assert!(fs::write(folder.join("inner/token"), "").is_err());
        assert_eq!(fs::read(folder.join("token")).is_ok(), !has_landlock);
    });
    assert_eq!(status.code(), Some(42));
}

//! Running under an init system: pidfile, daemon, readiness, and the workers' confinement.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use nix::sys::signal::kill;
use nix::unistd::{Pid, Uid, getsid};

use crate::harness::*;

const DUMMY: [&str; 3] = ["--dummy", "--bind", "127.0.0.1:0"];

/// Kills a detached server when its test ends.
struct Daemon(Pid);

impl Drop for Daemon {
    fn drop(&mut self) {
        if is_alive(self.0) {
            let _ = kill(self.0, SIGKILL);
        }
    }
}

#[test]
fn a_daemon_is_serving_when_its_command_returns() {
    let site = Site::with([("index.html", "old")]);
    let flags =
        ["--archive", "site.cdb", "--bind", "127.0.0.1:0", "--daemon", "--pidfile", "pid", "--processes=2"];
    site.pack();
    // This also waits until the daemon and its workers have let go of the command's output.
    let started = finish(server_program().current_dir(site.path("")).args(flags)).succeeds();
    let daemon = Daemon(Pid::from_raw(fs::read_to_string(site.path("pid")).unwrap().trim().parse().unwrap()));
    // OpenBSD refuses the question for a process of another session, which answers it too.
    let session = if cfg!(target_os = "openbsd") { Err(nix::errno::Errno::EPERM) } else { Ok(daemon.0) };
    assert_eq!(getsid(Some(daemon.0)), session);

    let address = started.stderr.split_once("http://").unwrap().1.split_once('/').unwrap().0.parse().unwrap();
    let home = || Client::new(Protocol::Http1, address).get("/").body;
    assert_eq!(home(), "old");

    site.write("index.html", "new");
    site.pack();
    kill(daemon.0, SIGHUP).unwrap();
    eventually("the daemon has reloaded", || home() == "new");

    kill(daemon.0, SIGTERM).unwrap();
    eventually("the daemon has gone", || !is_alive(daemon.0));
    assert!(!Path::new(&site.path("pid")).exists());
}

#[test]
fn a_daemon_that_cannot_start_says_why_on_the_terminal() {
    let daemon =
        |flags: &[&str]| finish(server_program().args(DUMMY).args(["--daemon", "--quiet"]).args(flags));
    daemon(&["--user", "no-such-user"]).fails(1, &["--user no-such-user", "no such user"]);
    daemon(&["--pidfile", "/no/such/folder/pid"]).fails(1, &["/no/such/folder/pid", "No such file"]);
    daemon(&["--chroot", "/no/such/folder"]).fails(1, &["--chroot", "No such file"]);
    daemon(&["--threads=16", "--limit-descriptors=16"]).fails(1, &["worker", "Too many open files"]);
}

#[test]
fn a_pidfile_keeps_out_a_second_server_but_a_stale_one_does_not() {
    let folder = tempfile::tempdir().unwrap();
    let pidfile = folder.path().join("pid").into_os_string().into_string().unwrap();
    fs::write(&pidfile, "1\nleft over from before a power cut\n").unwrap();

    for _ in 0..2 {
        let server = Server::dummy(["--pidfile", &pidfile]);
        let id = server.reload().id().to_string();
        for mode in ["--daemon", "--daemon=false"] {
            finish(server_program().args(DUMMY).args(["--pidfile", &pidfile, mode]))
                .fails(1, &["already running", &id]);
        }
        assert_eq!(fs::read_to_string(&pidfile).unwrap(), id + "\n");
    }
}

#[test]
fn a_pidfile_is_never_written_through_a_link() {
    let site = Site::with([("precious", "precious")]);
    std::os::unix::fs::symlink("sources/precious", site.path("pid")).unwrap();
    finish(server_program().args(DUMMY).args(["--pidfile", &site.path("pid")]))
        .fails(1, &["--pidfile", "symbolic link"]);
    assert_eq!(fs::read_to_string(site.path("pid")).unwrap(), "precious");
}

#[test]
fn a_file_that_is_no_pidfile_is_neither_overwritten_nor_removed() {
    let site = Site::with([("index.html", "home")]);
    let archive = fs::read(site.pack()).unwrap();
    finish(server_program().args(DUMMY).args(["--pidfile", &site.archive()]))
        .fails(1, &["--pidfile", "other than a process ID"]);
    assert!(fs::read(site.archive()).unwrap() == archive);
}

#[test]
fn systemd_hears_of_readiness_reloads_and_the_stop() {
    let site = Site::with([("index.html", "home")]);
    let path = site.path("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 100];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };

    let server = site.serve_by(server_program().env("NOTIFY_SOCKET", &path));
    assert_eq!(hear(), "READY=1");
    for outcome in ["reloaded", "reload failed"] {
        server.signal(SIGHUP).expect_log(outcome);
        assert!(hear().starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert_eq!(hear(), "READY=1");
        server.replace_archive(b"not an archive");
    }
    server.signal(SIGTERM);
    assert_eq!(hear(), "STOPPING=1");
}

#[test]
fn only_root_may_change_user_or_root_folder() {
    let copy = Public::copy_of_the_server();
    for flags in [["--user", "root"], ["--chroot", "/"]] {
        finish(unprivileged(&mut copy.command()).args(DUMMY).args(flags))
            .fails(1, &[flags[0], "start as root"]);
    }
}

#[test]
fn a_challenge_folder_that_the_workers_may_not_enter_gets_a_warning() {
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o600)).unwrap();
    let user = if Uid::effective().is_root() { "nobody".into() } else { Uid::effective().to_string() };
    let server = Server::dummy(["--user", &user, "--acme-challenges", folder.path().to_str().unwrap()]);
    assert!(server.log().contains("may not enter that folder"), "{}", server.log());
}

#[test]
fn confined_workers_serve_and_reload_an_archive_that_they_could_not_open() {
    let site = Site::with([("index.html", "old")]);
    let (jail, user) = (site.path("jail"), Uid::effective().to_string());
    fs::create_dir(&jail).unwrap();
    let is_root = Uid::effective().is_root();
    let flags = if is_root { vec!["--user", "nobody", "--chroot", &jail] } else { vec!["--user", &user] };
    let server = site.serve(flags.into_iter().chain(Protocol::FLAGS));
    server.deploy("index.html", "new").reload().await_text("/", "new");
    for &protocol in Protocol::ALL {
        assert_eq!(server.client(protocol).get("/").status, 200);
    }
}

#[cfg(target_os = "linux")]
fn limits_of(process: Pid, name: &str) -> Vec<String> {
    let table = fs::read_to_string(format!("/proc/{process}/limits")).unwrap();
    let row = table.lines().find_map(|row| row.strip_prefix(name)).unwrap();
    row.split_whitespace().take(2).map(String::from).collect()
}

#[test]
fn a_mapped_archive_does_not_count_against_the_memory_limit() {
    let body = vec![7; 20 << 20];
    let server =
        Site::with([("large.bin", &body)]).serve(["--limit-memory", "16", "--limit-descriptors", "64"]);
    assert!(server.get("/large.bin").body == body);

    #[cfg(target_os = "linux")]
    {
        assert_eq!(limits_of(server.workers()[0], "Max data size"), ["16777216"; 2]);
        assert_eq!(limits_of(server.workers()[0], "Max open files"), ["64"; 2]);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_soft_limit_on_descriptors_is_raised() {
    let mut shell = std::process::Command::new("sh");
    shell
        .args(["-c", r#"ulimit -S -n 64 && exec "$@""#, "sh"])
        .arg(server_program().get_program())
        .args(DUMMY);
    let server = Server::start(&mut shell);
    let limits = limits_of(server.workers()[0], "Max open files");
    assert_eq!(limits[0], limits[1]);
}

//! The tests that need something of the machine. Where that is missing, each is reported as ignored, with the reason.
//!
//! The built-in harness can ignore a test only when it is compiled, so these have a harness of their own.

#[allow(dead_code, unused_imports, reason = "the other tests use the rest")]
#[path = "server/harness/mod.rs"]
mod harness;

use std::fs::{self, File};
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

use libtest_mimic::{Arguments, Completion, Trial};
use nix::unistd::{Uid, User};

use crate::harness::*;

/// The error is the reason why the test cannot run here.
type Needs = Result<(), &'static str>;

macro_rules! trials {
    ($($test:ident),* $(,)?) => {
        vec![$(Trial::ignorable_test(stringify!($test), || {
            Ok($test().map_or_else(Completion::ignored_with, |()| Completion::Completed))
        })),*]
    };
}

fn main() -> ExitCode {
    let trials = trials![
        a_site_beyond_16_tib_is_refused,
        a_short_backlog_gets_a_warning_that_names_the_setting,
        a_connection_reaches_a_worker_only_with_its_first_bytes,
        a_tcp_connection_uses_the_algorithm_that_was_asked_for,
        a_signal_that_comes_between_the_two_programs_is_obeyed,
        a_confined_worker_keeps_nothing_of_root,
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

fn need(is_there: bool, otherwise: &'static str) -> Needs {
    is_there.then_some(()).ok_or(otherwise)
}

fn runs(command: &mut Command) -> bool {
    command.output().is_ok_and(|output| output.status.success())
}

fn a_site_beyond_16_tib_is_refused() -> Needs {
    let site = Site::with([("huge.iso", "")]);
    let file = File::create(site.path("sources/huge.iso")).unwrap();
    need(file.set_len((16 << 40) - (1 << 20)).is_ok(), "this file system allows no file of that size")?;
    fs::write(site.archive(), "old").unwrap();
    finish(all_in_one().args(["archiver", "--sources", &site.sources(), "--archive", &site.archive()]))
        .fails(1, &["sources/huge.iso: too large for an archive, which holds 16 TiB"]);
    assert_eq!(fs::read_dir(site.path("")).unwrap().count(), 2);
    assert_eq!(fs::read(site.archive()).unwrap(), b"old");
    Ok(())
}

/// A network namespace has a `somaxconn` of its own.
fn a_short_backlog_gets_a_warning_that_names_the_setting() -> Needs {
    let with_cap = |cap: &str| {
        let script = format!(r#"echo {cap} >/proc/sys/net/core/somaxconn && exec "$@""#);
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net", "sh", "-c", &script, "sh"]);
        command
    };
    need(runs(with_cap("128").arg("true")), "this user cannot make a network namespace")?;
    for (cap, is_short) in [("128", true), ("4096", false)] {
        let server =
            Server::start(with_cap(cap).arg(server_program().get_program()).args(["--dummy", "--bind=:0"]));
        assert_eq!(server.log().contains("sysctl net.core.somaxconn=4096"), is_short, "{}", server.log());
    }
    Ok(())
}

fn a_connection_reaches_a_worker_only_with_its_first_bytes() -> Needs {
    need(cfg!(any(target_os = "linux", target_os = "freebsd")), "this system has no deferred accept")?;
    let server = Server::dummy(METRICS.into_iter().chain(["--debug"]));
    need(!server.log().contains("accf_data is not loaded"), "the kernel has no accept filter")?;
    let is_14_0 =
        cfg!(target_os = "freebsd") && finish(Command::new("uname").arg("-r")).stdout.starts_with("14.0-");
    need(!is_14_0, "the connections of FreeBSD 14.0 do not inherit the listener's filter")?;

    let accepted_by_a_visit = |before: u64| {
        assert_eq!(server.get("/").status, 200);
        metric(&server, "connections_total") - before
    };
    let alone = accepted_by_a_visit(metric(&server, "connections_total"));
    // Linux hands a silent connection over after a second, so a slower try shows nothing and is made again.
    let mut silent = Vec::new();
    eventually("a visit beside a silent connection is quick enough to judge", || {
        silent.drain(..).for_each(finish_request);
        let (before, started) = (metric(&server, "connections_total"), Instant::now());
        silent.push(server.connect());
        let beside_silent = accepted_by_a_visit(before);
        let is_quick = started.elapsed() < Duration::from_millis(900);
        assert!(beside_silent == alone || !is_quick, "the silent connection was accepted");
        beside_silent == alone
    });
    Ok(())
}

fn finish_request(mut stream: std::net::TcpStream) {
    std::io::Write::write_all(&mut stream, b"GET / HTTP/1.0\r\n\r\n").unwrap();
    assert!(std::io::read_to_string(stream).unwrap().ends_with("world!\n"));
}

fn a_tcp_connection_uses_the_algorithm_that_was_asked_for() -> Needs {
    need(cfg!(target_os = "linux") && runs(Command::new("ss").arg("-V")), "there is no ss(8) to ask")?;
    let list = if Uid::effective().is_root() { "available" } else { "allowed" };
    let names = fs::read_to_string(format!("/proc/sys/net/ipv4/tcp_{list}_congestion_control")).unwrap();
    need(names.split_whitespace().count() > 1, "the kernel offers only one algorithm")?;
    for name in names.split_whitespace() {
        let server = Server::dummy(["--congestion", name]);
        let mut client = server.client(Protocol::Http1);
        assert_eq!(client.get("/").status, 200);
        let filter = format!("sport = :{}", server.address(Protocol::Http1).port());
        let shown = finish(Command::new("ss").args(["-Htin", &filter])).succeeds().stdout;
        assert!(shown.split_whitespace().any(|word| word == name), "no {name} in {shown}");
    }
    Ok(())
}

fn a_signal_that_comes_between_the_two_programs_is_obeyed() -> Needs {
    // Unlike some shells, perl leaves the mask of signals as it is.
    need(runs(Command::new("perl").arg("-e1")), "there is no perl")?;
    let mut installed = Installed::serve(Site::with([("index.html", "home")]), []);
    let script =
        "#!/usr/bin/env perl\nkill 'TERM', $$ if $ENV{KAWIPIKO_HANDOVER} ne 'trial'; exec '$SERVER', @ARGV;";
    installed.install(script).signal(SIGUSR2).expect_log("stopped");
    assert!(installed.server.wait().success());
    Ok(())
}

fn a_confined_worker_keeps_nothing_of_root() -> Needs {
    need(Uid::effective().is_root(), "only root can change its user")?;
    need(cfg!(target_os = "linux"), "only Linux shows this in /proc")?;
    let site = Site::with([("index.html", "old")]);
    let jail = site.path("jail");
    fs::create_dir(&jail).unwrap();
    let server = site.serve(["--user", "nobody", "--chroot", &jail].into_iter().chain(Protocol::FLAGS));
    server.deploy("index.html", "new").reload().await_text("/", "new");
    eventually("the old worker has gone", || server.workers().len() == 1);
    let process = format!("/proc/{}", server.workers()[0]);
    let User { uid, gid, .. } = User::from_name("nobody").unwrap().unwrap();
    let status = fs::read_to_string(format!("{process}/status")).unwrap();
    for line in
        [format!("Uid:{}", format!("\t{uid}").repeat(4)), format!("Gid:{}", format!("\t{gid}").repeat(4))]
    {
        assert!(status.contains(&line), "{status}");
    }
    assert!(status.contains(&format!("Groups:\t{gid} \n")) && status.contains("CapEff:\t0000000000000000"));
    assert_eq!(fs::read_link(format!("{process}/root")).unwrap(), fs::canonicalize(jail).unwrap());
    Ok(())
}

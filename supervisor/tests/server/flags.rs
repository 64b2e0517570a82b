//! Wrong calls and bad input: one clear line, and the right exit code.

use std::fs;

use shared::cli::Program;

use crate::harness::*;

#[test]
fn flags_help_and_manuals_agree() {
    Program::assert_manuals_match(&[
        &kawipiko::PROGRAM,
        &kawipiko::preview::PROGRAM,
        &archiver::inspect::PROGRAM,
        &archiver::command::PACK,
    ]);
    Program::assert_manuals_match(&[&kawipiko::PROGRAM]);
    assert_eq!(finish(server_program().arg("-h")).succeeds().stdout, kawipiko::PROGRAM.help());
}

#[test]
fn every_command_describes_itself() {
    for command in [&[][..], &["serve"], &["pack"], &["server"], &["archiver"], &["inspect"]] {
        for (flag, text) in
            [("--help", "Usage: kawipiko"), ("--man", "SYNOPSIS"), ("--version", env!("CARGO_PKG_VERSION"))]
        {
            let printed = finish(all_in_one().args(command).arg(flag)).succeeds().stdout;
            assert!(printed.contains(text), "{command:?} {flag}: {printed}");
        }
    }
    assert!(finish(all_in_one().arg("version")).succeeds().stdout.starts_with("kawipiko "));
}

#[test]
fn a_missing_or_misspelt_command_exits_2() {
    finish(&mut all_in_one()).fails(2, &["a command is required"]);
    finish(all_in_one().arg("archive")).fails(2, &["did you mean archiver?"]);
    finish(all_in_one().args(["serve", "--archive", "x"])).fails(2, &["--archive"]);
}

#[test]
fn a_wrong_call_exits_2_and_names_the_flag() {
    for (flags, words) in [
        ("--bind 127.0.0.1:0", &["--archive is required"][..]),
        ("--dummy", &["--bind", "required"]),
        ("--dummy --bnid 127.0.0.1:0", &["--bnid", "did you mean --bind?"]),
        ("--dummy --bind 8080", &["--bind '8080'", ":port"]),
        ("--dummy --bind-2 127.0.0.1:99999", &["--bind-2", "65535"]),
        ("--dummy --archive x", &["--dummy", "archive"]),
        ("--archive x --archive-mmap --archive-inmem", &["--archive-mmap", "--archive-inmem"]),
        ("--dummy --processes 0", &["--processes", "auto"]),
        ("--dummy --processes 33 --threads 32", &["--threads", "1024"]),
        ("--dummy --stop-timeout 5", &["--stop-timeout", "250ms"]),
        ("--dummy --limit-memory 1", &["--limit-memory"]),
        ("--host-archive example.com", &["--host-archive", "HOST=FILE"]),
        ("--host-archive a.test:80=x", &["--host-archive", "without a port"]),
        ("--host-archive a.*.test=x", &["--host-archive", "*.example.com"]),
        ("--host-archive a.test=x --host-archive A.test.=y", &["already has an archive"]),
        ("--host-archive a.test=x --hosts-disable", &["--hosts-disable"]),
    ] {
        finish(server_program().args(flags.split(' '))).fails(2, words);
    }
}

#[test]
fn a_file_that_is_no_whole_archive_exits_1_at_start_and_in_check() {
    let site = Site::with([("index.html", "home")]);
    let whole = fs::read(site.pack()).unwrap();
    fs::write(site.path("short"), &whole[..whole.len() - 1]).unwrap();
    fs::write(site.path("empty"), "").unwrap();
    fs::write(site.path("noise"), noise(1, 10_000)).unwrap();
    nix::unistd::mkfifo(&*site.path("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();

    for (name, cause) in [
        ("missing", "No such file"),
        ("short", "not a whole archive"),
        ("empty", "not a kawipiko archive"),
        ("noise", "not a kawipiko archive"),
        ("sources", "kawipiko-archiver"),
        ("fifo", "not a regular file"),
    ] {
        for mode in ["--archive-mmap", "--archive-inmem", "--check", "--daemon"] {
            let flags = ["--archive", &site.path(name), "--bind", "127.0.0.1:0", mode];
            finish(server_program().args(flags)).fails(1, &[&site.path(name), cause]);
        }
    }
}

#[test]
fn check_fails_wherever_a_start_would() {
    let mut cases = vec![
        ("--bind 127.0.0.1:1234 --bind-tls 127.0.0.1:1234", 2, "name the same address"),
        ("--bind-quic 127.0.0.1:1234 --bind-quic 127.0.0.1:1234", 2, "name the same address"),
        ("--pidfile /no/such/pid", 1, "No such file or directory; check the path"),
        ("--profile-mem /no/such/report", 1, "No such file or directory; check the path"),
    ];
    if cfg!(target_os = "linux") {
        cases.push(("--bind :1234 --bind-metrics 127.0.0.1:1234", 2, "name the same address"));
    }
    for (flags, code, cause) in cases {
        for mode in ["--check", "--check=false"] {
            let common = ["--dummy", "--quiet", "--bind=127.0.0.1:0", mode];
            finish(server_program().args(common).args(flags.split(' '))).fails(code, &[cause]);
        }
    }
    let flags = "--dummy --check --bind-tls 127.0.0.1:1234 --bind-quic 127.0.0.1:1234 --access-log -";
    finish(server_program().args(flags.split(' '))).succeeds();
}

#[test]
fn check_passes_beside_the_running_server() {
    let site = Site::with([("index.html", "home")]);
    let pidfile = site.path("pid");
    let server = site.serve(["--pidfile", &pidfile]);
    let address = server.address(Protocol::Http1).to_string();
    let flags =
        ["-n", "--archive", &server.site().archive(), "--bind", &address, "--pidfile", &pidfile, "--daemon"];
    finish(server_program().args(flags)).succeeds();
    assert_eq!(fs::read_to_string(pidfile).unwrap(), format!("{}\n", server.id()));
}

#[test]
fn the_server_links_no_compressor_and_no_lmdb() {
    let holds = |program: &std::process::Command, name| {
        finish(std::process::Command::new("grep").args(["-qF", name]).arg(program.get_program())).code
            == Some(0)
    };
    // Each is in a message or a path that its library cannot do without.
    for name in ["MDB_KEYEXIST", "/brotli-", "/zopfli-", "/zlib-rs-"] {
        assert!(holds(&all_in_one(), name) && !holds(&server_program(), name), "{name}");
    }
}

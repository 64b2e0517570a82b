//! Whatever goes wrong, the live site is the old one or the new one, and the next deploy succeeds.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use nix::sys::signal::killpg;
use nix::unistd::Pid;

use super::*;

#[test]
fn a_wrong_command_line_or_site_is_refused_before_any_host_is_asked() {
    let (folder, site) = (Folder::new(), page("home"));
    let run = |words: &[&str]| finish(&mut to(&folder, words));
    run(&["deploy", &site.sources()]).fails(2, &["FOLDER NAME"]);
    run(&["deploy", &site.sources(), "../a"]).fails(2, &["no host's name"]);
    run(&["deploy", &site.sources(), "a.test", "stray"]).fails(2, &["'stray'"]);
    run(&["deploy", &site.sources(), "a.test", "--to", ""]).fails(2, &["expected a target"]);
    run(&["deploy", &site.sources(), "a.test", "--to=-oProxyCommand=x:y"])
        .fails(2, &["expected [user@]host"]);
    run(&["deploy", &site.sources(), "a.test", "--previous", "x"]).fails(2, &["--previous"]);
    finish(all_in_one().args(["remove", "a.test"])).fails(2, &["--to is required"]);
    let empty = Site::with([(".gitkeep", ""), ("_headers", "")]);
    run(&["deploy", &empty.sources(), "a.test"]).fails(1, &["no file to publish"]);
    site.write("_redirects", "/a\n");
    ends(&mut deploy(&site, "a.test", &folder), 1, &["_redirects:1"]);
    assert_eq!(entries(folder.file("")), [""; 0]);
}

#[test]
fn if_one_target_cannot_pack_none_switches() {
    let (folders, site) = ([Folder::new(), Folder::new()], page("old"));
    let servers = folders.each_ref().map(|folder| folder.serve([]));
    let to_both = || {
        let mut command = deploy(&site, "a.test", &folders[0]);
        command.arg("--to").arg(folders[1].file(""));
        command
    };
    finish(&mut to_both()).succeeds();
    site.write("index.html", "new");
    let blocker = folders[1].file(".kawipiko/sites/a.test/sources/incoming");
    fs::create_dir(&blocker).unwrap();
    ends(&mut to_both(), 1, &["Is a directory", "no target has switched"]);
    servers.iter().for_each(|server| assert_eq!(ask(server, "a.test", "/").text(), "old"));
    assert_eq!(numbers(&folders[0], "a.test"), [1]);

    fs::remove_dir(blocker).unwrap();
    ends(to_both().arg("--to").arg(folders[0].file("../sites")), 1, &["this same folder"]);
    finish(&mut to_both()).succeeds();
    servers.iter().for_each(|server| assert_eq!(ask(server, "a.test", "/").text(), "new"));
}

#[test]
fn a_disk_that_takes_no_more_leaves_the_site_and_nothing_else() {
    let (folder, site) = (Folder::new(), page("old"));
    let server = folder.serve([]);
    finish(&mut deploy(&site, "a.test", &folder)).succeeds();
    // The first is too large for the store, and the two others together for the archive.
    for sizes in [&[3 << 20][..], &[400 << 10, 400 << 10, 400 << 10]] {
        sizes.iter().zip(0..).for_each(|(&size, n)| site.write(format!("{n}.zip"), noise(n, size)));
        let mut limited = Command::new("sh");
        limited.args(["-c", r#"ulimit -f 1000 && exec "$@""#, "sh"]).arg(all_in_one().get_program());
        ends(limited.args(deploy(&site, "a.test", &folder).get_args()), 1, &["File too large"]);
        assert_eq!(ask(&server, "a.test", "/").text(), "old");
        assert_eq!(entries(folder.file(".kawipiko/sites/a.test")), ["lock", "releases.json", "sources"]);
        assert_eq!(entries(folder.file(".kawipiko/sites/a.test/sources")).len(), 2);
    }
}

#[test]
fn two_deploys_of_one_site_take_turns() {
    let folder = Folder::new();
    let server = folder.serve([]);
    finish(&mut deploy(&page("first"), "a.test", &folder)).succeeds();
    let lock = fs::File::open(folder.file(".kawipiko/sites/a.test/lock")).unwrap();
    rustix::fs::flock(&lock, rustix::fs::FlockOperation::LockExclusive).unwrap();
    let sites = [page("second"), page("second too")];
    let waiting = sites.each_ref().map(|site| {
        let mut child =
            deploy(site, "a.test", &folder).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.as_mut().unwrap()).lines();
        assert!(lines.next().unwrap().unwrap().contains("waiting for another deploy"));
        child
    });
    finish(&mut deploy(&page("other"), "b.test", &folder)).succeeds();
    assert_eq!(ask(&server, "a.test", "/").text(), "first");
    rustix::fs::flock(&lock, rustix::fs::FlockOperation::Unlock).unwrap();
    waiting.into_iter().for_each(|child| assert!(child.wait_with_output().unwrap().status.success()));
    assert_eq!(numbers(&folder, "a.test"), [3, 2, 1]);
}

#[test]
fn a_kill_after_any_line_leaves_the_old_site_or_the_new() {
    let (folder, site) = (Folder::new(), page("0"));
    let server = folder.serve([]);
    finish(&mut deploy(&site, "a.test", &folder)).succeeds();
    for lines in 1..=4 {
        site.write("index.html", lines.to_string());
        let mut child =
            deploy(&site, "a.test", &folder).stderr(Stdio::piped()).process_group(0).spawn().unwrap();
        BufReader::new(child.stderr.as_mut().unwrap()).lines().take(lines).for_each(drop);
        let _ = killpg(Pid::from_raw(child.id() as i32), SIGKILL);
        child.wait().unwrap();
        assert!([lines - 1, lines].contains(&ask(&server, "a.test", "/").text().parse().unwrap()));
        finish(&mut deploy(&site, "a.test", &folder)).succeeds();
        assert_eq!(ask(&server, "a.test", "/").text(), lines.to_string());
    }
    assert_eq!(numbers(&folder, "a.test"), [5, 4, 3, 2, 1]);
}

#[test]
fn a_release_that_was_recorded_but_never_switched_to_is_forgotten() {
    let folder = Folder::new();
    let server = folder.serve([]);
    let [archive, staged] = ["a.test.cdb", ".kawipiko/sites/a.test/2.cdb"].map(|name| folder.file(name));
    finish(&mut deploy(&page("first"), "a.test", &folder)).succeeds();
    let first = fs::read(&archive).unwrap();
    finish(&mut deploy(&page("never"), "a.test", &folder)).succeeds();
    fs::copy(&archive, staged).unwrap();
    folder.put("a.test", &first);
    assert_eq!(numbers(&folder, "a.test"), [1]);
    ends(&mut deploy(&page("second"), "a.test", &folder), 0, &["release 2 is live"]);
    finish(&mut to(&folder, &["rollback", "a.test"])).succeeds();
    assert_eq!(ask(&server, "a.test", "/").text(), "first");
}

#[test]
fn damage_on_the_host_is_never_published_and_does_not_last() {
    let (folder, state) = (Folder::new(), ".kawipiko/sites/a.test");
    let server = folder.serve([]);
    let [first, second] = [page("first"), page("other")];
    for site in [&first, &second] {
        finish(&mut deploy(site, "a.test", &folder)).succeeds();
    }
    for file in fs::read_dir(folder.file(&format!("{state}/sources"))).unwrap().map(|it| it.unwrap().path()) {
        fs::write(&file, fs::read(&file).unwrap().to_ascii_uppercase()).unwrap();
    }
    ends(&mut to(&folder, &["rollback", "a.test"]), 1, &["damaged"]);
    finish(&mut deploy(&first, "a.test", &folder)).succeeds();
    assert_eq!(ask(&server, "a.test", "/").text(), "first");

    fs::write(folder.file(&format!("{state}/releases.json")), "{").unwrap();
    ends(&mut deploy(&second, "a.test", &folder), 0, &["damaged", "release 1 is live"]);
    fs::write(folder.file(&format!("{state}/releases.json")), r#"{"version": 2}"#).unwrap();
    ends(&mut deploy(&first, "a.test", &folder), 1, &["a later kawipiko"]);
}

#[test]
fn a_damaged_source_is_not_taken_from_another_site() {
    let (folder, site) = (Folder::new(), page("whole"));
    let server = folder.serve([]);
    finish(&mut deploy(&site, "a.test", &folder)).succeeds();
    let sources =
        fs::read_dir(folder.file(".kawipiko/sites/a.test/sources")).unwrap().map(|it| it.unwrap().path());
    sources.filter(|it| fs::read(it).unwrap() == b"whole").for_each(|it| fs::write(it, "wrong").unwrap());
    ends(&mut deploy(&site, "b.test", &folder), 0, &["sending 1 of 1"]);
    assert_eq!(ask(&server, "b.test", "/").text(), "whole");
}

#[test]
fn a_slip_of_the_name_or_of_preview_changes_nothing() {
    let folder = Folder::new();
    let _server = folder.serve([]);
    finish(&mut deploy(&page("real"), "a.test", &folder)).succeeds();
    ends(deploy(&page("draft"), "a.test", &folder).arg("--preview"), 1, &["is no preview"]);
    assert!(finish(&mut deploy(&page("new"), "a.test.cdb", &folder)).stderr.contains("write a.test"));
    ends(&mut to(&folder, &["rollback", "typo.test"]), 1, &["there is no site typo.test"]);
    assert_eq!((numbers(&folder, "a.test"), entries(folder.file("")).len()), (vec![1], 2));
}

#[test]
fn a_name_that_the_server_will_not_serve_is_no_success() {
    let (folder, given) = (Folder::new(), page("given"));
    folder.link("www.test", "b.test.cdb");
    let _server = folder.serve(["--host-archive", &format!("a.test={}", given.pack())]);
    ends(&mut deploy(&page("new"), "a.test", &folder), 1, &["--host-archive"]);
    ends(&mut deploy(&page("new"), "www.test", &folder), 1, &["a further name"]);
    assert_eq!(entries(folder.file("")), [".kawipiko", "www.test.cdb"]);
}

#[test]
fn the_server_writes_only_to_a_fifo_that_anybody_may() {
    let folder = Folder::new();
    let [file, private] = ["file", "private"].map(|name| folder.beside(name));
    fs::write(&file, "").unwrap();
    fs::set_permissions(&file, std::os::unix::fs::PermissionsExt::from_mode(0o666)).unwrap();
    nix::unistd::mkfifo(&*private, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let reader = rustix::fs::open(&private, rustix::fs::OFlags::NONBLOCK, rustix::fs::Mode::empty()).unwrap();
    fs::hard_link(&file, folder.file(".a.test.ask")).unwrap();
    fs::hard_link(&private, folder.file(".b.test.ask")).unwrap();
    symlink(&file, folder.file(".c.test.ask")).unwrap();
    let _server = folder.serve([]);
    finish(&mut deploy(&page("home"), "d.test", &folder)).succeeds();
    assert_eq!(
        (fs::read(file).unwrap().len(), rustix::io::read(reader, &mut [0; 9][..]).unwrap_or(0)),
        (0, 0)
    );
}

//! `watch` packs again after each kind of change.

use std::fs;
use std::sync::mpsc;
use std::time::Duration;

use kawipiko_archiver::Options;
use shared::archive::{Archive, Residence};
use shared::cli::Error;

use crate::harness::{Packed, Project};

#[test]
fn new_folders_links_mistakes_and_a_replaced_top_folder_are_all_followed() {
    let project = Project::of(&["a", "../outside"]);
    std::os::unix::fs::symlink("../outside", project.path("site/link")).unwrap();
    let options = Options::preview(project.path("site"), project.path("site.cdb"));
    let (sender, packs) = mpsc::channel();
    let watcher = std::thread::spawn(move || {
        kawipiko_archiver::watch(&options, |_| {
            let archive = Archive::open(&options.archive, Residence::Memory).unwrap();
            let packed = Packed { archive, bytes: Vec::new(), log: String::new() };
            let is_last = packed.files().contains("/end");
            sender.send(packed).unwrap();
            if is_last { Err(Error::failure("enough")) } else { Ok(()) }
        })
    });
    let next = || packs.recv_timeout(Duration::from_secs(60)).unwrap();
    let await_files = |files: &str| while next().files() != files {};

    assert_eq!(next().header("/a", "Cache-Control").unwrap(), "no-cache");
    project.write(".git/index", "ignored, so the next archive is the one with the new folder");
    project.write("new/deep/b", "");
    assert_eq!(next().files(), "/a /link /new/deep/b");

    project.write("../outside", "edited");
    while next().text("/link") != "edited" {}

    project.write("../wrong", "wrong");
    fs::rename(project.path("wrong"), project.path("site/_redirects")).unwrap();
    project.write("c", "");
    fs::remove_file(project.path("site/_redirects")).unwrap();
    await_files("/a /c /link /new/deep/b");

    fs::remove_dir_all(project.path("site")).unwrap();
    project.write("d", "");
    await_files("/d");
    project.write("end", "");
    await_files("/d /end");
    assert_eq!(watcher.join().unwrap(), Err(Error::failure("enough")));
}

//! `kawipiko pack`, one release after another.

mod caching;
mod conventions;
mod dates;
mod deltas;
mod effort;
mod fixture;
mod keeping;
mod large;
#[cfg(feature = "minify")]
mod minifying;
mod model;
mod optimizing;
mod privacy;

use std::fs;
use std::process::Command;
use std::time::UNIX_EPOCH;

use crate::harness::*;

const IMMUTABLE: Option<&str> = Some("public, max-age=31536000, immutable");

/// `kawipiko pack` at quick levels, with a cache folder of the site's own.
fn pack_command(site: &Site) -> Command {
    let mut command = all_in_one();
    command.env("XDG_CACHE_HOME", site.path("cache")).env_remove("SOURCE_DATE_EPOCH");
    command.args(["pack", &site.sources(), &site.archive(), "--compress-level", "4"]);
    command
}

/// Packs as if at so many seconds since 1970.
#[track_caller]
fn pack_at(site: &Site, seconds: u64) -> String {
    finish(pack_command(site).env("SOURCE_DATE_EPOCH", seconds.to_string())).succeeds().stderr
}

/// Gives what the pack said.
#[track_caller]
fn pack(site: &Site, flags: &[&str]) -> String {
    finish(pack_command(site).args(flags)).succeeds().stderr
}

/// Serves the archive as it is now, on every protocol.
#[track_caller]
fn serve(site: &Site) -> Server {
    Server::start(
        server_program().args(["--archive", &site.archive(), "--bind", "127.0.0.1:0"]).args(Protocol::FLAGS),
    )
}

#[track_caller]
fn ask(server: &Server, path: &str, headers: &[(&str, &str)]) -> Response {
    server.client(Protocol::Http1).send(request("GET", path, headers.iter().copied()))
}

#[track_caller]
fn inspect(site: &Site, flags: &[&str]) -> String {
    finish(all_in_one().args(["inspect", &site.archive()]).args(flags)).succeeds().stdout
}

/// The path of the bundle of one release.
fn bundle_path(release: u32) -> String {
    format!("/assets/app-3f9a8b{release:02x}.js")
}

/// Much text that compresses by half, of which one line depends on the release.
fn bundle(release: u32) -> String {
    format!("{}\nconst release = {release};\n{}", words(1, 1_500), words(2, 1_500))
}

fn words(seed: u64, count: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| format!("w{:x} ", random.u16(..))).collect()
}

/// Puts the files of `release` in the site's folder, in the place of all others.
fn build(site: &Site, release: u32) {
    let _ = fs::remove_dir_all(site.path("sources/assets"));
    site.write(&bundle_path(release)[1..], bundle(release));
    site.write("index.html", format!("<script src={}></script>", bundle_path(release)));
}

/// A site that has been packed once for each of `releases`.
fn released(releases: impl IntoIterator<Item = u32>, flags: &[&str]) -> Site {
    let site = Site::with([("about.txt", "about")]);
    for release in releases {
        build(&site, release);
        // Two packs by the clock would be a second apart.
        let minute_ago = UNIX_EPOCH.elapsed().unwrap().as_secs() - 60;
        finish(pack_command(&site).args(flags).env("SOURCE_DATE_EPOCH", minute_ago.to_string())).succeeds();
    }
    site
}

#[test]
fn a_wrong_call_says_what_is_wanted() {
    let site = released([], &[]);
    finish(all_in_one().args(["pack", &site.sources()])).fails(2, &["one folder and one archive"]);
    finish(pack_command(&site).args(["--cache-policy", "smart"])).fails(2, &["fixed or auto"]);
    finish(pack_command(&site).args(["--keep-releases", "-1"])).fails(2, &["from 0 to"]);
    finish(pack_command(&site).env("SOURCE_DATE_EPOCH", "today")).fails(1, &["SOURCE_DATE_EPOCH 'today'"]);
}

#[test]
fn the_cache_is_in_the_users_folder_and_is_done_without_if_that_cannot_be_written() {
    let site = released([1], &[]);
    assert!(fs::exists(site.path("cache/kawipiko/pack.cache")).unwrap());
    let cached = fs::read(site.archive()).unwrap();
    let said = finish(pack_command(&site).env("XDG_CACHE_HOME", site.archive())).succeeds().stderr;
    assert!(said.contains("warning") && said.contains("without a cache"), "{said}");
    assert!(fs::read(site.archive()).unwrap() == cached);
}

#[test]
fn with_its_defaults_turned_off_it_packs_as_the_archiver_does() {
    let site = released([1], &[]);
    let off = ["compress", "include-etag", "compress-cache", "sources-cache", "cache-policy", "previous"];
    let off = off.iter().chain(&["include-last-modified", "deltas", "dictionary"]);
    finish(pack_command(&site).args(off.map(|flag| format!("--{flag}=false")))).succeeds();
    assert!(inspect(&site, &[]).contains("kawipiko-2026a"));
    assert!(fs::read(site.archive()).unwrap() == fs::read(site.pack()).unwrap());
}

#[test]
fn the_same_inputs_give_the_same_bytes_whatever_the_threads_and_the_cache() {
    let site = released([1, 2], &[]);
    deltas::write_pages(&site, 1);
    build(&site, 3);
    fs::rename(site.archive(), site.path("previous.cdb")).unwrap();
    let archives = [["--threads", "1"], ["--threads", "4"], ["--compress-cache", "false"]].map(|flags| {
        let mut command = pack_command(&site);
        command.args(["--previous", &site.path("previous.cdb")]).env("SOURCE_DATE_EPOCH", "4000000000");
        finish(command.args(flags)).succeeds();
        fs::read(site.archive()).unwrap()
    });
    assert!(archives.iter().all(|archive| *archive == archives[0]));
    assert!(pack(&site, &[]).contains("no file has changed"));
    assert!(fs::read(site.archive()).unwrap() == archives[0]);
}

#[test]
fn the_summary_tells_what_changed_what_was_kept_and_what_visitors_download() {
    let site = released([1], &[]);
    build(&site, 2);
    let said = pack(&site, &[]);
    for line in [
        "since the last release: 1 file added, 1 changed, 1 removed",
        "kept for pages that are still open: 1 file (17.",
        "a new visitor downloads 8.",
        "KiB and a returning visitor 1",
    ] {
        assert!(said.contains(line), "{line}: {said}");
    }
    assert!(said.trim_end().ends_with(" B"), "{said}");
}

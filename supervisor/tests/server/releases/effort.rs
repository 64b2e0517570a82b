//! `--effort`.

use super::*;

/// The size of each file's body in gzip, which is quick enough for a test at any level.
fn sizes(site: &Site, flags: &[&str]) -> [usize; 2] {
    let mut command = all_in_one();
    command.env("XDG_CACHE_HOME", site.path("cache")).env("SOURCE_DATE_EPOCH", "1000000000");
    finish(command.args(["pack", &site.sources(), &site.archive(), "--compress", "gzip"]).args(flags))
        .succeeds();
    let server = serve(site);
    ["/a.css", "/a.txt"].map(|path| ask(&server, path, &[("accept-encoding", "gzip")]).body.len())
}

#[test]
fn auto_is_the_best_for_a_small_site_and_for_what_a_large_one_needs_most() {
    let site = Site::with([("a.css", bundle(1)), ("a.txt", bundle(1))]);
    let [best, quick] = ["best", "quick"].map(|effort| sizes(&site, &["--effort", effort]));
    assert!(best[0] != quick[0] && best[0] == best[1] && quick[0] == quick[1]);
    assert_eq!(sizes(&site, &[]), best);
    assert_eq!(sizes(&site, &["--effort", "quick", "--compress-level", "9"]), best);

    // It takes all but a little of the budget. Neither the previous archive nor the cache changes the result.
    site.write("large.js", " ".repeat((3 << 20) - bundle(1).len() - 4_000));
    assert_eq!(sizes(&site, &[]), [best[0], quick[1]]);
    fs::remove_file(site.path("sources/large.js")).unwrap();
    assert_eq!(sizes(&site, &[]), best);
    finish(pack_command(&site).args(["--effort", "most"])).fails(2, &["auto, best or quick"]);
}

#[test]
fn under_a_limit_on_memory_it_runs_fewer_threads_or_names_the_file() {
    let site = Site::with([("a.txt", "a")]);
    let mut command = Command::new("sh");
    command.env("XDG_CACHE_HOME", site.path("cache")).args(["-c", "ulimit -d 131072 && exec \"$@\"", "sh"]);
    // Their stacks alone would pass the limit.
    command.arg(all_in_one().get_program()).args([
        "pack",
        &site.sources(),
        &site.archive(),
        "--threads",
        "16",
    ]);
    finish(&mut command).succeeds();
    site.write("large.txt", " ".repeat(16 << 20));
    finish(command.args(["--effort", "best"])).fails(1, &["large.txt", "ulimit -d"]);
}

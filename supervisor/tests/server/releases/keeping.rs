//! The fingerprinted files of earlier releases.

use super::*;

fn reachable(site: &Site) -> Vec<u32> {
    let server = serve(site);
    (1..9).filter(|&release| server.get(&bundle_path(release)).body == bundle(release)).collect()
}

#[test]
fn the_assets_of_the_last_releases_stay_reachable_and_other_files_do_not() {
    let site = released(1..=6, &[]);
    fs::remove_file(site.path("sources/about.txt")).unwrap();
    build(&site, 7);
    assert!(pack(&site, &[]).contains("no longer kept: 1 file"));
    assert_eq!(reachable(&site), [2, 3, 4, 5, 6, 7]);
    let server = serve(&site);
    let kept = server.get(&bundle_path(2));
    assert_eq!(kept.header("cache-control"), IMMUTABLE);
    assert_eq!(kept.header("content-type"), Some("text/javascript; charset=utf-8"));
    assert_eq!(server.get("/about.txt").status, 404);
    assert!(inspect(&site, &["--list"]).contains("kept=5\n"));

    pack(&site, &["--keep-releases", "1"]);
    assert_eq!(reachable(&site), [6, 7]);
    pack(&site, &["--keep-releases", "0"]);
    assert_eq!(reachable(&site), [7]);
}

#[test]
fn any_change_is_a_release_and_a_pack_without_one_is_not() {
    let keep = ["--keep-releases", "2"];
    let site = released([1, 2, 2, 2], &keep);
    site.write("about.txt", "edited");
    pack(&site, &keep);
    pack(&site, &keep);
    assert_eq!(reachable(&site), [1, 2]);
    fs::remove_file(site.path("sources/about.txt")).unwrap();
    pack(&site, &keep);
    assert_eq!(reachable(&site), [2]);
}

#[test]
fn a_rollback_makes_a_kept_file_current_again() {
    let site = released([1, 2, 1, 3], &["--keep-releases", "1"]);
    assert_eq!(reachable(&site), [1, 3]);
}

#[test]
fn a_rule_or_an_exclusion_withdraws_a_kept_file() {
    let site = released(1..=3, &[]);
    site.write("_redirects", format!("{} /about 302", bundle_path(1)));
    pack(&site, &["--exclude", "*02.js"]);
    assert_eq!(reachable(&site), [3]);
    assert_eq!(serve(&site).get(&bundle_path(1)).status, 302);
}

#[test]
fn a_previous_archive_that_is_none_gets_a_warning_and_the_pack_goes_on() {
    let site = released([1], &[]);
    build(&site, 2);
    fs::write(site.archive(), "no archive").unwrap();
    let said = pack(&site, &[]);
    assert!(said.contains("warning") && said.contains("without a previous release"), "{said}");
    assert_eq!(reachable(&site), [2]);
    assert!(pack(&site, &["--previous", &site.path("missing.cdb")]).contains("missing.cdb: No such file"));
}

#[test]
fn a_flipped_bit_in_the_previous_archive_costs_one_file_at_most() {
    let site = released([], &[]);
    let text = |release: u32| words(release.into(), 200);
    let deploy = |release| {
        let _ = fs::remove_dir_all(site.path("sources/assets"));
        site.write(&bundle_path(release)[1..], text(release));
        pack_at(&site, 1_000_000_000)
    };
    (1..=3).for_each(|release| drop(deploy(release)));
    let (sound, mut random) = (fs::read(site.archive()).unwrap(), fastrand::Rng::with_seed(7));
    let places = |text: &'static [u8]| {
        sound.windows(text.len()).enumerate().filter(move |it| it.1 == text).map(|it| it.0 + 4)
    };
    // Anywhere, and in each of the names and header blocks.
    for at in places(b"/assets/app-3")
        .chain(places(b"text/javascript"))
        .chain((0..40).map(|_| random.usize(..sound.len())))
        .collect::<Vec<_>>()
    {
        let mut bytes = sound.clone();
        bytes[at] ^= 1 << random.u8(..8);
        fs::write(site.archive(), bytes).unwrap();
        let said = deploy(4);
        let list = inspect(&site, &["--list"]);
        assert!(
            list.lines().all(|it| it.starts_with("/about")
                || it.contains("text/javascript") && it.starts_with("/assets/app-3f9a8b0")),
            "{list}"
        );
        let kept: Vec<_> = (1..=3).filter(|&release| list.contains(&bundle_path(release))).collect();
        assert!(kept.len() == 3 || kept.len() == 2 && said.contains("warning"), "byte {at}: {said}");
        assert!(kept.iter().all(|&it| inspect(&site, &["--cat", &bundle_path(it)]) == text(it)), "byte {at}");
    }
}

#[test]
fn only_what_a_page_loads_is_kept_and_a_doubtful_name_is_not_immutable() {
    let loaded =
        ["/fragment/de_4be19a7.pf_fragment", "/builds/meta/550e8400-e29b-41d4-a716-44665544f00d.json"];
    let others = ["/main-Cz81kQp4.js.map", "/report-5d41402abc4b2a76b9719d911017c592.pdf", "/a.3f9a8b7c.txt"];
    let site = Site::with(loaded.iter().chain(&others).map(|path| (&path[1..], path)));
    pack_at(&site, 1_000_000_000);
    fs::remove_dir_all(site.sources()).unwrap();
    site.write("index.html", "another site");
    let (said, server) = (pack(&site, &[]), serve(&site));
    for path in loaded {
        assert_eq!(
            (server.get(path).text(), server.get(path).header("cache-control")),
            (path, Some("no-cache"))
        );
        assert!(
            said.lines().any(|line| line.contains("without a successor") && line.contains(path)),
            "{said}"
        );
    }
    assert_eq!(others.map(|path| server.get(path).status), [404; 3]);
}

#[test]
fn what_left_over_thirty_days_ago_is_dropped() {
    let site = released([], &[]);
    for (release, day, expected) in
        [(1, 0, &[1][..]), (2, 100, &[1, 2]), (3, 129, &[1, 2, 3]), (3, 131, &[2, 3])]
    {
        build(&site, release);
        pack_at(&site, 1_000_000_000 + day * 86_400);
        assert_eq!(reachable(&site), expected, "day {day}");
    }
}

#[test]
fn a_kept_file_yields_to_410_and_to_a_forced_rule_but_to_no_fallback() {
    for flags in [&[][..], &["--platform", "netlify"]] {
        for (status, expected) in [("410", 410), ("302", 302), ("404!", 404), ("404", 200), ("200", 200)] {
            let site = released([1, 2], flags);
            let source = if status == "302" { bundle_path(1) } else { "/assets/*".into() };
            site.write("_redirects", format!("{source} /about.txt {status}"));
            pack(&site, flags);
            let response = serve(&site).get(&bundle_path(1));
            assert_eq!(
                (response.status, response.body == bundle(1)),
                (expected, expected == 200),
                "{status}"
            );
        }
    }
}

#[test]
fn headers_have_the_last_word_on_what_is_kept() {
    let site = released([1], &[]);
    site.write("lib/v1.js", "a library");
    site.write(
        "_headers",
        "/lib/*\n  Cache-Control: max-age=99999, immutable\n/assets/*\n  Cache-Control: no-cache",
    );
    pack(&site, &[]);
    fs::remove_dir_all(site.path("sources/lib")).unwrap();
    build(&site, 2);
    pack(&site, &[]);
    assert_eq!((reachable(&site), serve(&site).get("/lib/v1.js").text()), (vec![2], "a library"));
}

#[test]
fn packs_to_one_archive_take_turns() {
    let (first, others) = (released([], &[]), [1, 2, 3].map(|release| (release, released([], &[]))));
    let start = |(release, site): &(u32, Site)| {
        build(site, *release);
        let mut command = all_in_one();
        command.env("XDG_CACHE_HOME", site.path("cache")).env("SOURCE_DATE_EPOCH", "1000000000");
        command
            .args(["pack", &site.sources(), &first.archive()])
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap()
    };
    assert!(others.each_ref().map(start).iter_mut().all(|pack| pack.wait().unwrap().success()));
    assert_eq!(reachable(&first), [1, 2, 3]);
}

#[test]
fn a_deleted_page_counts_once_on_every_platform() {
    for flags in [&[][..], &["--platform", "netlify"], &["--platform", "cloudflare"]] {
        let site = Site::with(["index.html", "a.html", "b/index.html"].map(|name| (name, name)));
        pack(&site, flags);
        fs::remove_file(site.path("sources/a.html")).unwrap();
        fs::remove_dir_all(site.path("sources/b")).unwrap();
        assert!(pack(&site, flags).contains("0 changed, 2 removed"), "{flags:?}");
    }
}

#[test]
fn a_failed_pack_leaves_the_old_archive() {
    let site = released([1], &[]);
    build(&site, 2);
    site.write("_redirects", "/a /b 999");
    assert_eq!(finish(&mut pack_command(&site)).code, Some(1));
    assert_eq!(reachable(&site), [1]);
}

#[test]
fn an_archive_of_any_schema_can_be_the_previous_release() {
    let site = released([], &[]).packed_with(["--compress", "gzip", "--exclude-identity"]);
    build(&site, 1);
    site.pack();
    assert!(inspect(&site, &[]).contains("kawipiko-2026a"));
    build(&site, 2);
    assert!(pack(&site, &[]).contains("1 file added, 1 changed, 1 removed"));
    assert_eq!(inspect(&site, &["--cat", &bundle_path(1)]), bundle(1));
    assert!(
        inspect(&site, &["--list"]).contains("dcz=") && inspect(&site, &["--verify"]).contains("is right")
    );

    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/tests/fixtures/legacy");
    let flags = [
        "--previous",
        &format!("{fixtures}/gzip-etag.cdb"),
        "--compress-cache=false",
        "--sources-cache=false",
    ];
    let said = finish(all_in_one().args(["pack", &format!("{fixtures}/site"), &site.archive()]).args(flags))
        .succeeds();
    assert!(said.stderr.contains(" 0 changed") || said.stderr.contains("no file has changed"), "{said:?}");
}

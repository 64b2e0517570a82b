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
fn a_damaged_previous_archive_gets_a_warning_and_the_pack_goes_on() {
    let site = released([1], &[]);
    let sound = fs::read(site.archive()).unwrap();
    let flipped = |text: &[u8]| {
        let mut bytes = sound.clone();
        bytes[sound.windows(text.len()).position(|window| window == text).unwrap()] ^= 1;
        bytes
    };
    build(&site, 2);
    for damaged in
        [b"no archive".to_vec(), sound[..sound.len() / 2].to_vec(), flipped(b"release"), flipped(b"GMT")]
    {
        fs::write(site.archive(), damaged).unwrap();
        let said = pack(&site, &[]);
        assert!(said.contains("warning") && said.contains("without a previous release"), "{said}");
        assert_eq!(reachable(&site), [2]);
    }
    assert!(pack(&site, &["--previous", &site.path("missing.cdb")]).contains("missing.cdb: No such file"));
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

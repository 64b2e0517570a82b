//! Archives with bodies after the CDB, and repacks that take their bodies from the previous archive.

use std::os::unix::fs::FileExt;

use super::*;

/// Packs as if a CDB could hold no more than 200 kB.
fn pack_with_tail(site: &Site) -> String {
    finish(pack_command(site).env("KAWIPIKO_CDB_LIMIT", "200000")).succeeds().stderr
}

#[test]
fn a_site_larger_than_a_cdb_is_served_whole_and_in_parts_through_releases() {
    let video = noise(1, 9 << 20);
    let site = Site::with([("a.txt", &b"in the CDB"[..]), ("b.mp4", &video), ("c.mp4", &video)]);
    for release in 1..=2 {
        build(&site, release);
        pack_with_tail(&site);
    }
    assert!(fs::metadata(site.archive()).unwrap().len() < (9 << 20) + 200_000);
    assert!(inspect(&site, &["--verify"]).contains("is right"));
    let server = serve(&site);
    assert!(server.get("/b.mp4").body == video && server.get("/a").text() == "in the CDB");
    for &protocol in Protocol::ALL {
        let mut client = server.client(protocol);
        assert!(
            client.send(request("GET", "/c.mp4", [("range", "bytes=9000000-")])).body == video[9_000_000..]
        );
        assert_eq!(client.get(&bundle_path(1)).text(), bundle(1));
    }

    let whole = fs::read(site.archive()).unwrap();
    fs::write(site.path("cut.cdb"), &whole[..whole.len() - 1]).unwrap();
    let flags = ["--check", "--archive", &site.path("cut.cdb"), "--bind", "127.0.0.1:0"];
    finish(server_program().args(flags)).fails(1, &["not a whole archive"]);
}

/// The body is nearly all a hole in the file, so it takes neither time nor space.
#[test]
#[cfg(target_pointer_width = "64")]
fn ranges_past_4_gib_are_served_on_every_protocol() {
    use shared::archive::{Action, Encoding, Entry, MAX_CDB_SIZE, Variant, Writer};

    let (site, length) = (released([], &[]), 5 << 30);
    let file = fs::File::create(site.archive()).unwrap();
    let mut writer = Writer::new(file.try_clone().unwrap()).unwrap();
    writer.allow_tail(MAX_CDB_SIZE, 4_096);
    let (start, ending) = (writer.place_in_tail(length).unwrap().unwrap(), noise(3, 300_000));
    let first = length - ending.len() as u64;
    file.write_all_at(&ending, start + first).unwrap();
    let body = writer.placed_body(&[0; 32], length).unwrap();
    let variants = [Variant { encoding: Encoding::Identity, body }].into_iter().collect();
    let headers = writer.headers(&Default::default()).unwrap();
    writer.entry(b"/film", &Entry::File(Action::Serve { status: 200, headers, variants })).unwrap();
    writer.finish().unwrap();

    let server = serve(&site);
    for &protocol in Protocol::ALL {
        let mut client = server.client(protocol);
        assert_eq!(client.send(request("HEAD", "/film", [])).header("content-length"), Some("5368709120"));
        let part = client.send(request("GET", "/film", [("range", &format!("bytes={first}-")[..])]));
        assert_eq!(part.header("content-range"), Some("bytes 5368409120-5368709119/5368709120"));
        assert!(part.body == ending, "{protocol:?}");
    }
}

#[test]
fn headers_that_outgrow_the_room_left_for_them_still_fit() {
    let site = Site::with((0..60).map(|number| (format!("{number}.bin"), noise(number, 4_000))));
    let block = |number| format!("/{number}.bin\n  X-Long: {}\n", words(number, 400).trim());
    site.write("_headers", (0..60).map(block).collect::<String>());
    pack_with_tail(&site);
    let response = serve(&site).get("/59.bin");
    assert!(response.body == noise(59, 4_000) && response.header("x-long") == Some(words(59, 400).trim()));
}

#[test]
fn a_repack_without_a_cache_compresses_only_what_has_changed() {
    let flags = ["--compress-cache=false", "--sources-cache=false"];
    let site = released([1], &flags);
    site.write("other.js", bundle(9));
    assert!(pack(&site, &flags).contains("2 compressed, 1 cached"));
    assert!(!pack(&site, &[flags[0], flags[1], "--compress-level", "5"]).contains("cached"));
}

#[test]
fn damage_in_a_large_previous_archive_does_not_pass_to_the_next() {
    let video = noise(2, 33 << 20);
    let site = Site::with([("a.mp4", &video)]);
    eventually("the file is old enough to be cached", || pack(&site, &[]).contains("1 cached"));
    let sound = fs::read(site.archive()).unwrap();
    let archive = fs::File::options().write(true).open(site.archive()).unwrap();
    archive.write_all_at(b"damage", 20 << 20).unwrap();
    assert!(pack(&site, &[]).contains("warning: the previous archive is damaged"));
    assert!(fs::read(site.archive()).unwrap() == sound);
}

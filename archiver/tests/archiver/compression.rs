//! Which encodings are stored, and that nothing but the sources and flags decides the bytes.

use std::fs::{self, File};
use std::time::SystemTime;

use shared::archive::Encoding::{Brotli, Gzip, Identity};

use crate::harness::{Project, assert_logged, expect_exit, prose};

#[test]
fn only_what_is_worth_compressing_is_compressed() {
    let text = prose(1, 3000);
    let project =
        Project::with([("a.html", &text[..]), ("a.png", &text), ("b.html", &text), ("tiny.txt", "tiny")]);
    let packed = project.pack("--compress brotli,gzip");
    assert_eq!((packed.encodings("/a"), packed.text("/a")), (vec![Identity, Gzip, Brotli], text.clone()));
    assert_eq!(packed.bodies("/a"), packed.bodies("/b"));
    assert_eq!([packed.encodings("/a.png"), packed.encodings("/tiny")], [[Identity]; 2]);

    let packed = project.pack("--compress zopfli --compress-level 1 --exclude-identity");
    assert_eq!((packed.encodings("/a"), packed.text("/a")), (vec![Gzip], text));
    assert_eq!(packed.text("/tiny"), "tiny");
}

#[test]
fn a_file_that_the_site_says_is_encoded_is_stored_as_it_is() {
    let project =
        Project::with([("a.js", prose(1, 3000)), ("b.js", prose(2, 3000)), ("c.js", prose(1, 3000))]);
    project.write("_headers", "/c.js\n  Content-Encoding: br\n/alias\n  Content-Encoding: br");
    project.write("_redirects", "/alias /b.js 200");
    let packed = project.pack("--compress gzip --exclude-identity");
    assert_eq!(
        ["/a.js", "/c.js", "/alias"].map(|path| packed.encodings(path)),
        [[Gzip], [Identity], [Identity]]
    );
}

#[test]
fn threads_caches_times_and_directory_order_leave_the_bytes_alone() {
    let file = |number: u64| {
        (format!("d{}/{number}.html", number % 7), prose(number % 50, 500 * (number % 50) as usize))
    };
    let flags = "--compress br,gz --compress-level 2 --include-etag --include-folder-listing";
    let expected = Project::with((0..120).map(file)).pack(&format!("{flags} --threads 1")).bytes;

    let project = Project::with((0..120).rev().map(file));
    File::open(project.path("site/d0/0.html")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    let caches = "--sources-cache cache --compress-cache cache";
    for more in ["--threads 8", caches, caches] {
        assert!(project.pack(&format!("{flags} {more}")).bytes == expected, "{more}");
    }
}

#[test]
fn files_on_either_side_of_the_streaming_size_come_back_whole() {
    let text = prose(1, 100_000).repeat(85);
    let project = Project::with([("held.txt", &text[..8 << 20]), ("streamed.txt", &text[..(8 << 20) + 1])]);
    let flags = "--compress gzip --compress-level 1 --compress-cache cache";
    let (cold, warm) = (project.pack(flags), project.pack(flags));
    assert!(cold.text("/held") == text[..8 << 20] && cold.text("/streamed") == text[..(8 << 20) + 1]);
    assert!(cold.bytes == warm.bytes);
    assert_logged(&warm.log, &["2 compressed, 2 cached"]);
}

#[test]
fn a_file_larger_than_all_the_memory_allowed_is_packed() {
    let project = Project::of(&[]);
    File::create(project.path("site/large.bin")).unwrap().set_len(64 << 20).unwrap();
    let mut command = project.limited("-d 49152", "--threads 1 --compress gzip --compress-level 1");
    assert_logged(&expect_exit(command.output().unwrap(), 0), &["1 compressed"]);
    assert!(fs::metadata(project.path("site.cdb")).unwrap().len() > 64 << 20);
}

//! The caches save work, and never change the result.

use std::fs::{self, File};
use std::process::Stdio;
use std::time::{Duration, Instant, SystemTime};

use crate::harness::{Packed, Project, assert_logged, expect_exit, prose};

const BOTH: &str = "--compress gzip --sources-cache cache --compress-cache cache";

/// A file is remembered only once its stamp has settled, which takes a moment.
fn pack_until_cached(project: &Project, flags: &str, count: usize) -> Packed {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        let packed = project.pack(flags);
        if packed.log.contains(&format!(" {count} cached")) {
            return packed;
        }
        assert!(Instant::now() < deadline, "{}", packed.log);
    }
}

#[test]
fn an_edit_that_keeps_the_size_and_the_modification_time_is_noticed() {
    let project = Project::of(&[]);
    let write = |seed| {
        for (name, size) in [("small.txt", 2000), ("large.txt", 40_000)] {
            project.write(name, prose(seed, size));
            File::open(project.path("site").join(name))
                .unwrap()
                .set_modified(SystemTime::UNIX_EPOCH)
                .unwrap();
        }
    };
    write(1);
    assert_eq!(pack_until_cached(&project, "--sources-cache cache", 2).text("/small"), prose(1, 2000));
    write(2);
    let packed = project.pack("--sources-cache cache");
    assert_eq!((packed.text("/small"), packed.text("/large")), (prose(2, 2000), prose(2, 40_000)));
}

#[test]
fn each_level_has_results_of_its_own() {
    let project = Project::with([("a.txt", prose(1, 20_000))]);
    let expected = project.pack("--compress gzip --compress-level 1").bytes;
    assert!(project.pack("--compress gzip --compress-cache cache").bytes != expected);
    assert!(project.pack("--compress gzip --compress-cache cache --compress-level 1").bytes == expected);
}

#[test]
fn simultaneous_runs_on_several_sites_share_one_file() {
    let shared = Project::of(&[]);
    let cache = shared.path("cache");
    let flags =
        format!("{BOTH} --compress-level 1 --sources-cache {0} --compress-cache {0}", cache.display());
    let site =
        |seed: u64| Project::with((0..150).map(|it| (format!("{it}.txt"), prose(seed * 100 + it, 12_000))));
    let projects: Vec<_> = (0..4).map(site).collect();
    let runs: Vec<_> =
        projects.iter().map(|it| it.command(&flags).stderr(Stdio::piped()).spawn().unwrap()).collect();
    for (project, run) in projects.iter().zip(runs) {
        assert!(!expect_exit(run.wait_with_output().unwrap(), 0).contains("warning"));
        let cold = fs::read(project.path("site.cdb")).unwrap();
        let warm = project.pack(&flags);
        assert_logged(&warm.log, &["150 cached"]);
        assert!(warm.bytes == cold);
    }
    assert_eq!(shared.names(), ["cache", "site"]);
}

#[test]
fn a_foreign_or_ruined_cache_gets_one_warning_and_is_left_alone() {
    let text = prose(1, 10_000);
    let project = Project::with([("a.txt", &text)]);
    pack_until_cached(&project, "--sources-cache cache", 1);
    let expected = project.pack(BOTH).bytes;
    let sound = fs::read(project.path("cache")).unwrap();

    let mut bolt = vec![0; 32 << 10];
    (bolt[8], bolt[20], bolt[25]) = (4, 2, 0x10);
    bolt[16..20].copy_from_slice(&0xed0c_daed_u32.to_le_bytes());
    let scrambled = [&sound[..8192], &vec![0xa5; sound.len() - 8192]].concat();
    for (file, cause) in [
        (bolt, "not a cache"),
        (b"notes".to_vec(), "not a cache"),
        (sound[..9000].to_vec(), "damaged"),
        (scrambled, "damaged"),
    ] {
        fs::write(project.path("cache"), &file).unwrap();
        let packed = project.pack(BOTH);
        assert_logged(&packed.log, &["warning: cache: ", cause, "packing without this cache"]);
        assert_eq!(packed.log.matches("warning").count(), 1);
        assert!(packed.bytes == expected && fs::read(project.path("cache")).unwrap() == file, "{cause}");
        assert_eq!(project.names(), ["cache", "site", "site.cdb"]);
    }
    assert_logged(&project.pack("--sources-cache no/cache").log, &["warning: no/cache: No such file"]);
}

#[test]
fn a_flipped_bit_costs_a_few_records_and_one_warning() {
    let project = Project::with((0..60).map(|number| (format!("{number}.txt"), prose(number, 2_000))));
    pack_until_cached(&project, "--sources-cache cache", 60);
    let expected = project.pack(BOTH).bytes;
    let (sound, mut random) = (fs::read(project.path("cache")).unwrap(), fastrand::Rng::with_seed(2));
    // Every other time it is in the header of a page.
    for round in 0..40 {
        let (mut bytes, at) = (sound.clone(), random.usize(8192..sound.len()));
        let at = if round % 2 == 0 { at } else { at / 4096 * 4096 + random.usize(..24) };
        bytes[at] ^= 1 << random.u8(..8);
        fs::write(project.path("cache"), bytes).unwrap();
        let (first, second) = (project.pack(BOTH), project.pack(BOTH));
        assert!(first.bytes == expected && first.log.matches("warning").count() <= 1, "{at}: {}", first.log);
        assert!(
            !first.log.contains("without this cache") && first.log.contains(" cached"),
            "{at}: {}",
            first.log
        );
        assert!(second.bytes == expected && !second.log.contains("warning"), "{at}: {}", second.log);
    }
}

#[test]
fn the_file_stays_within_a_small_multiple_of_what_recent_packs_used() {
    let project = Project::of(&[]);
    for release in 0..30 {
        (0..4)
            .for_each(|number| project.write(format!("{number}.txt"), prose(10 * release + number, 200_000)));
        project.pack(&format!("{BOTH} --compress-level 1"));
        assert!(fs::metadata(project.path("cache")).unwrap().len() < 4 << 20, "release {release}");
    }
    assert_logged(&project.pack(&format!("{BOTH} --compress-level 1")).log, &["4 cached"]);
    project.pack("--compress gzip --compress-cache false --sources-cache false");
    assert_eq!(project.names(), ["cache", "site", "site.cdb"]);
}

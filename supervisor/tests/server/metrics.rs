//! The totals, as Prometheus and `--report` show them, and the profiles.

use std::fs;

use nix::sys::signal::kill;

use crate::harness::*;

#[test]
fn totals_cover_all_workers_and_survive_reloads_and_crashes() {
    let server = Site::with([("index.html", "home")]).serve(["--processes", "3"].into_iter().chain(METRICS));
    let ask_ten_times = || (0..10).for_each(|_| assert_eq!(server.get("/").status, 200));
    ask_ten_times();
    let mut held = server.client(Protocol::Http1);
    assert_eq!(held.get("/missing").status, 404);

    server.workers().into_iter().for_each(|worker| kill(worker, SIGKILL).unwrap());
    (0..3).for_each(|_| drop(server.expect_log("starting another")));
    ask_ten_times();
    server.reload().replace_archive(b"not an archive");
    server.signal(SIGHUP).expect_log("reload failed");
    ask_ten_times();

    for (name, value) in [
        (r#"requests_total{protocol="http1"}"#, 31),
        (r#"responses_total{class="2xx"}"#, 30),
        (r#"responses_total{class="4xx"}"#, 1),
        (r#"reloads_total{outcome="success"}"#, 1),
        (r#"reloads_total{outcome="failure"}"#, 1),
        ("body_bytes_total", (30 * "home".len() + "404 Not Found\n".len()) as u64),
        ("worker_deaths_total", 3),
    ] {
        assert_eq!(metric(&server, name), value, "{name}");
    }
    eventually("only the asker's connection is open", || metric(&server, "connections_open") == 1);
}

#[test]
fn the_site_and_the_metrics_keep_to_their_own_listeners() {
    let server = Site::with([("index.html", "home")]).serve(METRICS);
    assert_eq!((server.get("/metrics").status, ask_metrics(&server, "/").status), (404, 404));
    assert_eq!(
        ask_metrics(&server, "/metrics").header("content-type"),
        Some("text/plain; version=0.0.4; charset=utf-8")
    );
    assert_eq!(metric(&Server::dummy(METRICS), "worker_deaths_total"), 0);
}

#[test]
fn report_logs_totals_periodically_and_at_exit() {
    let server = Server::dummy(["--report", "--processes", "2"]);
    (0..5).for_each(|_| drop(server.get("/")));
    server.expect_log("report: 5 requests");
    server.get("/");
    assert!(server.signal(SIGTERM).expect_log("report: 6 requests").contains("6 2xx, 0 3xx, 0 4xx, 0 5xx"));
}

#[test]
fn each_worker_writes_its_own_memory_report() {
    let site = Site::with([("index.html", "home")]);
    let path = site.path("memory");
    let mut server = site.serve(["--profile-mem", &path, "--processes", "2"]);
    let workers = server.workers();
    server.signal(SIGINT);
    server.wait();
    assert_eq!(workers.len(), 2);
    for worker in workers {
        let report = fs::read_to_string(format!("{path}.{worker}")).unwrap();
        let figure = |name| {
            let line = report.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            line.trim_end_matches("kB").trim().parse::<u64>().unwrap()
        };
        assert!(figure("Minor_Faults:") > 0, "{report}");
        // FreeBSD notes the size only when its clock ticks, which an idle worker may never see.
        let is_unsampled = cfg!(target_os = "freebsd") && figure("Peak_Rss:") == 0;
        assert!(is_unsampled || figure("Peak_Rss:") > 100, "{report}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_sandboxed_worker_writes_a_cpu_profile_that_names_its_loop() {
    let site = Site::with([("index.html", "home")]);
    let (cpu, memory) = (site.path("cpu"), site.path("memory"));
    let mut server =
        site.serve(["--profile-cpu", &cpu, "--profile-mem", &memory, "--sandbox", "--threads", "2"]);
    let (stat, mut client) = (format!("/proc/{}/stat", server.workers()[0]), server.client(Protocol::Http1));
    // Fields 14 and 15 are the processor time used, in hundredths of a second.
    let used = || {
        fs::read_to_string(&stat)
            .unwrap()
            .split(' ')
            .skip(13)
            .take(2)
            .map(|it| it.parse::<u64>().unwrap())
            .sum::<u64>()
    };
    let goal = used() + 10;
    eventually("the worker has been busy", || {
        (0..500).all(|_| client.get("/").status == 200) && used() >= goal
    });
    server.signal(SIGINT);
    server.wait();

    assert!(String::from_utf8_lossy(&fs::read(cpu).unwrap()).contains("kawipiko_worker::"));
    assert!(fs::read_to_string(memory).unwrap().contains("\nPss:"));
}

#[test]
fn an_unwritable_profile_fails_the_start() {
    let path = Site::with([("a", "")]).path("missing/memory");
    let mut server =
        Server::spawn(server_program().args(["--dummy", "--bind", "127.0.0.1:0", "--profile-mem", &path]));
    server.expect_log(&format!("--profile-mem {path}: No such file"));
    assert_eq!(server.wait().code(), Some(1));
}

//! Random sites go through random deploys, and the guarantees of docs/releases.md must hold after each.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;

const RELEASES: u64 = 14;
const PAGES: usize = 24;

/// What `--optimize` works on. A rule may hide the second stylesheet.
const HEAD: &str = "<html><head><link rel=stylesheet href=/style.css><link rel=stylesheet href=/b/own.css>\
                    <script src=/plain.js></script></head><a href=/a/0></a>";

const HEADERS: [&str; 5] = [
    "",
    "/*\n  Content-Security-Policy: default-src 'none'",
    "/*\n  X-Frame-Options: deny\n/b/*\n  X-Robots-Tag: noindex",
    "/data.txt\n  Content-Type: text/csv\n/a/*\n  Link: </style.css>; rel=preload",
    "/view\n  X-View: 1\n/style.css\n  ! ETag",
];

/// The first hides the pages of `/b/`.
const REDIRECTS: [&str; 5] = [
    "/b/* /404.html 404!",
    "",
    "/* /404.html 200",
    "/view /a/0 301\n/assets/* /404.html 404",
    "/view /a/2 308",
];

/// All that a release is made from.
#[derive(Clone, Default)]
struct Source {
    /// For each page that exists, its edition, and whether it is the index of a folder.
    pages: BTreeMap<usize, (u64, bool)>,
    /// The edition of each script, and of each other file.
    editions: [u64; 3],
    headers: usize,
    redirects: usize,
    footer: u64,
}

/// A word that nothing but this edition of this thing holds.
fn mark(thing: &str, edition: u64) -> String {
    format!("mark_{thing}_{edition}_end ")
}

impl Source {
    fn change(&mut self, random: &mut Rng, edition: u64) {
        let page = random.usize(..PAGES);
        match random.u8(..9) {
            0 => drop(self.pages.remove(&page)),
            1 => self.pages.retain(|page, _| page % 2 == 0),
            2 => self.pages.extend((0..PAGES).map(|page| (page, (edition, page % 3 == 0)))),
            3 => self.pages.values_mut().for_each(|(_, is_index)| *is_index ^= random.bool()),
            4 => self.headers = random.usize(..HEADERS.len()),
            5 => self.redirects = random.usize(..REDIRECTS.len()),
            6 => self.footer = edition,
            _ => self.editions[random.usize(..3)] = edition,
        }
    }

    /// Each path with its content.
    fn scripts(&self) -> [(String, String); 2] {
        let [app, lazy, _] = self.editions;
        let lazy = (format!("/assets/de_4be1{lazy:03x}.pf_fragment"), mark("script", lazy));
        [(bundle_path(app as u32), words(1, 300) + &mark("script", app)), lazy]
    }

    fn files(&self) -> Vec<(String, String)> {
        let (edition, theme) = (self.editions[2], words(2, 250));
        let pages = self.pages.iter().map(|(&number, &(edition, is_index))| {
            let (folder, ending) = (["a", "b"][number % 2], if is_index { "/index.html" } else { ".html" });
            let shared =
                [words(3 + number as u64 % 2, 8), mark(folder, 0), mark("footer", self.footer)].concat();
            let own = words(100 + number as u64, 20) + &mark(&format!("page{number}"), edition);
            (format!("/{folder}/{number}{ending}"), format!("{HEAD}{theme}{shared}{theme}{own}"))
        });
        let others = [
            (format!("{}.map", bundle_path(self.editions[0] as u32)), mark("map", self.editions[0])),
            (format!("/report.5d41402a{edition:02x}.pdf"), mark("report", edition)),
            ("/style.css".into(), format!("@import 'base.css'; {}", mark("style", edition))),
            ("/base.css".into(), mark("base", self.editions[1])),
            ("/b/own.css".into(), mark("own", edition)),
            ("/plain.js".into(), mark("plain", edition)),
            ("/data.txt".into(), "a,b".into()),
            ("/404.html".into(), "<p>Not here".into()),
            ("/_headers".into(), HEADERS[self.headers].into()),
            ("/_redirects".into(), REDIRECTS[self.redirects].into()),
        ];
        pages.chain(others).chain(self.scripts()).collect()
    }

    fn published_marks(&self) -> BTreeSet<String> {
        let is_hidden = |path: &str| self.redirects == 0 && path.starts_with("/b/");
        self.files()
            .iter()
            .filter(|(path, _)| !is_hidden(path))
            .flat_map(|(_, text)| marks(text.as_bytes()))
            .collect()
    }
}

fn marks(body: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy(body);
    text.split("mark_").skip(1).filter_map(|rest| Some(rest.split_once("_end")?.0.into())).collect()
}

/// Each path with its hash.
fn hashed_references(page: &[u8]) -> Vec<(String, String)> {
    let text = String::from_utf8_lossy(page);
    let references = text.split('>').filter_map(|tag| tag.split_once("?kh="));
    references.map(|(start, hash)| (start.rsplit('=').next().unwrap().into(), hash.into())).collect()
}

#[derive(Clone, Debug, PartialEq)]
struct Seen {
    status: u16,
    headers: BTreeMap<String, String>,
    body: Vec<u8>,
}

impl Seen {
    fn get(client: &mut Client, path: &str, condition: Option<(&str, &str)>) -> Self {
        let response = client.send(request("GET", path, condition));
        let headers =
            response.headers.iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()));
        let headers = headers.filter(|(name, _)| name != "date").collect();
        Self { status: response.status, headers, body: response.body.to_vec() }
    }

    /// A permanent redirect that says nothing is kept for good.
    fn is_fresh(&self) -> bool {
        self.headers
            .get("cache-control")
            .map_or(matches!(self.status, 301 | 308), |it| it.contains("immutable"))
    }
}

/// A cache, as in RFC 9111. It validates with the header that it is given, by the request field that it is given.
struct Browser(BTreeMap<String, Seen>, [&'static str; 2]);

impl Browser {
    fn visit(&mut self, client: &mut Client, path: &str) -> &Seen {
        let (cached, [validator, field]) = (self.0.remove(path), self.1);
        let condition = cached.as_ref().and_then(|it| it.headers.get(validator)).cloned();
        let seen = match cached {
            Some(cached) if cached.is_fresh() => cached,
            cached => match (Seen::get(client, path, condition.as_deref().map(|it| (field, it))), cached) {
                (Seen { status: 304, headers, .. }, Some(mut cached)) => {
                    cached.headers.extend(headers);
                    cached
                }
                (seen, _) => seen,
            },
        };
        self.0.entry(path.into()).or_insert(seen)
    }
}

fn run(seed: u64) {
    let (site, mut random) = (released([], &[]), Rng::with_seed(seed));
    let pages = (0..PAGES).map(|page| (page, (0, page % 3 == 0))).collect();
    let mut source = Source { pages, redirects: 1, ..Source::default() };
    let (mut history, mut paths) = (Vec::<Source>::new(), BTreeSet::from(["/view".to_owned()]));
    let mut browsers = [["etag", "if-none-match"], ["last-modified", "if-modified-since"]]
        .map(|it| Browser(BTreeMap::new(), it));
    for release in 1..=RELEASES {
        fs::remove_dir_all(site.sources()).unwrap();
        source.files().iter().for_each(|(path, text)| site.write(&path[1..], text));
        // The flag comes and goes too.
        let flag = format!("--optimize={}", seed % 2 == 1 && random.u8(..4) > 0);
        finish(pack_command(&site).arg(flag).env("SOURCE_DATE_EPOCH", "1000000000")).succeeds();
        history.push(source.clone());
        paths.extend(
            inspect(&site, &["--list"]).lines().filter_map(|line| Some(line.split_once('\t')?.0.to_owned())),
        );
        let (server, published) = (serve(&site), source.published_marks());
        let mut client = server.client(Protocol::Http1);

        // Those of earlier releases stay in the set, as open pages go on asking for them.
        for path in ["/a/2", "/a/2/", "/b/1", "/b/1/"] {
            for (url, hash) in hashed_references(&client.get(path).body) {
                let (edition, plain) = (client.get(&format!("{url}?kh={hash}")), client.get(&url));
                assert_eq!(marks(&edition.body), marks(&plain.body), "seed {seed}, release {release}, {url}");
                paths.insert(format!("{url}?kh={hash}"));
            }
        }
        for path in &paths {
            let (new, context) =
                (Seen::get(&mut client, path, None), format!("seed {seed}, release {release}, {path}"));
            let is_allowed = |it: &String| published.contains(it) || it.starts_with("script");
            assert!(marks(&new.body).iter().all(is_allowed), "{context}: {:?}", marks(&new.body));
            // Each browser stays away for some releases.
            for browser in browsers.iter_mut().filter(|_| random.u8(..3) > 0) {
                match browser.visit(&mut client, path) {
                    // It rightly never asks again, even when the file has gone.
                    old if old.is_fresh() && old.status == 200 => {
                        assert!(!new.is_fresh() || old.body == new.body, "{context}")
                    }
                    old => assert!(*old == new, "{context}: {:?} {:?}", old.headers, new.headers),
                }
            }
        }
        assert!(paths.iter().filter(|it| it.starts_with("/plain.js")).all(|it| client.get(it).status == 200));
        for (path, text) in history.iter().rev().take(6).flat_map(Source::scripts) {
            assert_eq!(client.get(&path).text(), text, "seed {seed}, release {release}");
        }

        if random.u8(..5) == 0 {
            source = random.choice(&history).unwrap().clone();
        }
        (0..random.u8(..4)).for_each(|_| source.change(&mut random, release));
    }
    assert_eq!(paths.iter().any(|it| it.contains("?kh=")), seed % 2 == 1, "seed {seed}");
}

#[test]
fn nothing_leaks_nothing_goes_stale_and_open_pages_keep_working() {
    // More seeds, as in `KAWIPIKO_SEEDS=500`, search further.
    (0..std::env::var("KAWIPIKO_SEEDS").map_or(4, |count| count.parse().unwrap())).for_each(run);
}

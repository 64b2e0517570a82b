//! What to pack, and how.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use crate::body::compress::Method;
use crate::body::effort::Effort;
use crate::dialect::Dialect;
use crate::optimize::techniques::Techniques;
use crate::release::settings::Settings;
use crate::report::progress::Style;
use crate::site::listing;
use crate::site::native::Conventions;
use crate::sources::ignore::Filter;

/// A larger file is a download or a video. The strongest brotli would spend many minutes on it, mostly for nothing.
const MAX_COMPRESSED: u64 = 64 << 20;

/// Those of the Go program.
const CONVENTIONS: Conventions = Conventions { index: true, strip: true, is_modern: false };

pub(crate) const GO_CACHE_CONTROL: &str = "public, immutable, max-age=3600";

/// The settings of one pack. [`command::options`](crate::command::options) makes them from flags.
#[derive(Clone, Debug)]
pub struct Options {
    pub sources: PathBuf,
    pub archive: PathBuf,
    /// Files that are never packed, wherever they lie.
    pub withheld: Vec<PathBuf>,
    pub(crate) filter: Filter,
    /// Whether a link may lead out of the sources.
    pub(crate) follows_links_out: bool,

    pub(crate) minify: bool,
    pub(crate) preloads: bool,
    pub(crate) optimize: Techniques,
    /// The server's base path, if open pages are to reload themselves.
    pub(crate) live: Option<String>,

    pub(crate) methods: Vec<Method>,
    pub(crate) effort: Effort,
    /// A larger file is stored as it is.
    pub(crate) max_compressed: u64,
    /// Whether a body that has been compressed is stored as it was, too.
    pub(crate) identity: bool,
    /// Whether `a.js.gz` and `a.js.br` are encodings of `a.js`.
    pub(crate) precompressed: bool,
    pub(crate) sources_cache: Option<PathBuf>,
    pub(crate) compress_cache: Option<PathBuf>,

    pub(crate) dialect: Dialect,
    pub(crate) slash_redirects: bool,
    pub(crate) listings: Option<listing::Format>,
    pub(crate) paths_index: bool,
    pub(crate) cache_control: Option<&'static str>,
    pub(crate) etag: bool,
    /// Whether an `ETag` changes with the headers too. The Go program's is the body's digest alone.
    pub(crate) etag_covers_headers: bool,
    /// Whether search engines are told to stay away.
    pub(crate) noindex: bool,
    pub(crate) release: Settings,

    /// Whether only the start of each file is stored, which is enough to ask where a URL leads.
    pub(crate) is_outline: bool,
    /// Whether a warning fails the pack.
    pub(crate) strict: bool,
    pub(crate) threads: usize,
    pub(crate) progress: Style,
    /// Whether the archive must survive a power cut.
    pub(crate) durable: bool,
}

impl Options {
    /// The defaults of `kawipiko-archiver`, without its progress bar.
    pub fn new(sources: impl Into<PathBuf>, archive: impl Into<PathBuf>) -> Self {
        Self {
            sources: sources.into(),
            archive: archive.into(),
            withheld: Vec::new(),
            filter: Filter::default(),
            follows_links_out: true,
            minify: false,
            preloads: false,
            optimize: Techniques::default(),
            live: None,
            methods: Vec::new(),
            effort: Effort::Best,
            max_compressed: u64::MAX,
            identity: true,
            precompressed: false,
            sources_cache: None,
            compress_cache: None,
            dialect: Dialect::Native(CONVENTIONS),
            slash_redirects: true,
            listings: None,
            paths_index: true,
            cache_control: Some(GO_CACHE_CONTROL),
            etag: false,
            etag_covers_headers: false,
            noindex: false,
            release: Settings::OFF,
            is_outline: false,
            strict: false,
            threads: std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
            progress: Style::Silent,
            durable: true,
        }
    }

    /// The defaults of `kawipiko pack`, without its progress bar and its caches.
    pub fn recommended(sources: impl Into<PathBuf>, archive: impl Into<PathBuf>) -> Self {
        let archive = archive.into();
        let release = Settings::recommended(archive.clone());
        Self {
            methods: Method::recommended(),
            effort: Effort::Auto,
            max_compressed: MAX_COMPRESSED,
            precompressed: true,
            preloads: true,
            etag: true,
            release,
            ..Self::modern(sources, archive)
        }
    }

    /// For a site that is being edited: browsers check every response with the server, and nothing is synced.
    pub fn preview(sources: impl Into<PathBuf>, archive: impl Into<PathBuf>) -> Self {
        Self { cache_control: Some("no-cache"), etag: true, durable: false, ..Self::modern(sources, archive) }
    }

    /// Adds a script to each page that reloads it when the site changes. The site is served below `base_path`.
    pub fn live(self, base_path: &str) -> Self {
        Self { live: Some(base_path.into()), ..self }
    }

    /// The conventions of `kawipiko pack` and `kawipiko serve`, where they are not those of the Go program.
    fn modern(sources: impl Into<PathBuf>, archive: impl Into<PathBuf>) -> Self {
        let dialect = Dialect::Native(Conventions { is_modern: true, ..CONVENTIONS });
        Self { filter: Filter::modern(), dialect, etag_covers_headers: true, ..Self::new(sources, archive) }
    }

    /// The files that a pack writes or withholds, which are never part of the site.
    pub(crate) fn own_files(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.archive]
            .into_iter()
            .chain(&self.sources_cache)
            .chain(&self.compress_cache)
            .chain(&self.release.previous)
            .chain(&self.withheld)
    }
}

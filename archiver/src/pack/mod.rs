//! One pack, from start to finish: walk, read the rules, stream the files through the pipeline, publish.

mod assemble;
mod edit;
mod extras;
mod files;
mod head_start;
pub(crate) mod output;
mod pipeline;
mod prepare;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use foldhash::HashSet;
use shared::archive::{Encoding, MAX_CDB_SIZE, MAX_SIZE, Writer, dcz};
use shared::cli::{Context, Error, Result};
use shared::log::{self, Level, debug, warn};
use shared::pattern::Tree;

use self::assemble::{Assembler, Stored};
use self::edit::Editor;
use self::files::Files;
use self::output::Output;
use self::prepare::{Prepared, Preparer, is_encoded};
use crate::body::content::MAX_IN_MEMORY;
use crate::cache::Caches;
use crate::release::{Download, Previous, Release, SiteDictionary, Tally};
use crate::report::progress::Progress;
use crate::report::summary::Count;
use crate::rules::{Route, Rules};
use crate::site::listing::Format;
use crate::site::{Site, compose};
use crate::sources::stamp::FileId;
use crate::sources::walk::{self, Inventory, Omissions, Source};
use crate::{Options, Summary, platform};

/// How far each thread may read ahead of the writer, so as not to idle while another compresses a large file.
const READ_AHEAD: u64 = 10 << 20;

/// Keeps many cores and a slow disk from filling memory.
const MAX_READ_AHEAD: u64 = 256 << 20;

/// Roughly what a file in flight holds besides its content.
const JOB_OVERHEAD: u64 = 1 << 10;

/// By how much to multiply the guess at the CDB's size, in each attempt.
const MARGINS: [u64; 4] = [1, 8, 64, 4096];

/// How many ignored paths the summary names.
const NAMED_IGNORED: usize = 3;

/// Packs a site. On any failure, the old archive stays as it was.
///
/// Warnings and the wrong lines of rules files go to the log. All threads have ended when this returns.
pub fn pack(options: &Options) -> Result<Summary> {
    let started = Instant::now();
    // Only a pack shows how much room the CDB needs before its tail. The first guess is nearly always enough.
    let mut attempts =
        MARGINS.into_iter().map(|margin| on_threads(options, || pack_on_pool(options, margin)));
    let crowded = cannot_write(options, ErrorKind::FileTooLarge.into());
    let summary =
        attempts.find(|outcome| outcome.as_ref().err() != Some(&crowded)).unwrap_or(Err(crowded))?;
    Ok(Summary { archive: options.archive.clone(), elapsed: started.elapsed(), ..summary })
}

/// Walks the sources, passing over the archive, its replacement, the caches and `netlify.toml`.
pub(crate) fn walk_sources(options: &Options, output: Option<&Output>) -> Result<(Inventory, Omissions)> {
    let config = options.platform_config();
    let own = options
        .own_files()
        .chain(&config)
        .map(|path| path.metadata())
        .chain(output.map(|it| it.file.metadata()));
    let own: Vec<_> = own.flatten().map(|metadata| FileId::of(&metadata)).collect();
    walk::walk(&options.sources, &options.filter, &own)
}

/// Fails under `--strict` if there have been more warnings than the `earlier` ones.
pub(crate) fn check_strict(options: &Options, earlier: usize) -> Result<()> {
    let warnings = Count((log::warnings() - earlier) as u64, "warning");
    if options.strict && warnings.0 > 0 {
        return Err(Error::failure(format_args!("nothing was packed, because of {warnings} and --strict")));
    }
    Ok(())
}

pub(crate) fn on_threads<T: Send>(options: &Options, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    // Compiling a tree of patterns recurses once for each fork in the longest of them.
    let pool = rayon::ThreadPoolBuilder::new().num_threads(options.threads).stack_size(16 << 20);
    pool.build_scoped(rayon::ThreadBuilder::run, |pool| pool.install(work)).context("cannot start threads")?
}

/// It reserves `margin` times the likely size of all records but bodies.
fn pack_on_pool(options: &Options, margin: u64) -> Result<Summary> {
    let warnings = log::warnings();
    let output = Output::create(&options.archive, options.durable)?;
    let compresses = !options.methods.is_empty() || options.release.deltas || options.release.dictionary;
    let compress_cache = options.compress_cache.as_deref().filter(|_| compresses);
    let open_caches = || Caches::open(options.sources_cache.as_deref(), compress_cache, output.folder());
    let walk = || walk_sources(options, Some(&output));
    // Checking a large cache takes a while. A new one must exist before the walk, which has to pass over it.
    let are_old = options.sources_cache.as_deref().into_iter().chain(compress_cache).all(Path::exists);
    let (caches, walked) = if are_old { rayon::join(open_caches, walk) } else { (open_caches(), walk()) };
    let (mut inventory, omissions) = walked?;
    options.platform.iter().for_each(|platform| platform.withhold(&mut inventory));
    let mut summary = report_omissions(&omissions, &inventory, &options.sources);
    let site = Site::new(&inventory, options);
    let rules = match &options.platform {
        Some(platform) => platform.rules(&site, &options.sources)?,
        None => {
            platform::config::warn_if_unread(&options.sources);
            Rules::read(&site)?
        }
    };
    check_strict(options, warnings)?;
    summary.rules = rules.count as u64;

    let files = Files::new(&site, &rules, options);
    let assets = files.assets();
    let previous =
        options.release.previous.as_ref().and_then(|path| Previous::open(path, &options.archive, &assets));
    let mut preparer = Preparer {
        options,
        header_rules: Tree::new(&rules.headers),
        routing: rules.routing,
        methods: options.methods.iter().map(|&method| (method, method.recipe())).collect(),
        caches: &caches,
        release: Release::new(&options.release, previous.as_ref())?,
        editor: Editor::new(options, &files, &rules)?,
        scratch: output.folder(),
        compressed: Default::default(),
    };
    for source in files.all() {
        check_size(source)?;
        summary.sources.add(source.file.stamp.size);
    }
    if options.release.dictionary {
        let dictionary = SiteDictionary::choose(files.all(), &preparer, previous.as_ref(), &caches)?;
        preparer.release.dictionary = dictionary.filter(|it| files.is_free(it.path().as_bytes()));
    }
    let mut writer = output.file.try_clone().and_then(Writer::new).map_err(|it| cannot_write(options, it))?;
    let fingerprinted = assets.len() + previous.as_ref().map_or(0, |previous| previous.retired.len());
    writer.allow_tail(cdb_limit(), margin * files.catalogue_size(&rules, fingerprinted));
    let pack = Pack {
        options,
        files: &files,
        rules: &rules,
        preparer: &preparer,
        output: &output,
        assembler: Assembler::new(writer, &output, &preparer, &rules),
        tally: preparer.release.tally(),
        progress: Progress::new(options.progress, summary.sources),
        summary,
    };
    let mut summary = pack.write(&assets)?;
    summary.size = output.file.metadata().context(options.archive.display())?.len();
    check_strict(options, warnings)?;
    // Unmapping a large cache takes about as long as the last sync.
    rayon::join(|| output.publish(), || drop((caches, previous))).0?;
    Ok(summary)
}

/// A large file takes two jobs, so that one thread can copy it while another hashes it.
enum Step<B, S> {
    Begin(B),
    Store(S),
}

/// The writing of one archive.
struct Pack<'a> {
    options: &'a Options,
    files: &'a Files<'a>,
    rules: &'a Rules<'a>,
    preparer: &'a Preparer<'a>,
    output: &'a Output,
    assembler: Assembler<'a>,
    tally: Tally<'a>,
    progress: Progress,
    summary: Summary,
}

impl<'a> Pack<'a> {
    /// `assets` are the fingerprinted paths, whose files come last.
    fn write(mut self, assets: &HashSet<Vec<u8>>) -> Result<Summary> {
        let Self { options, files, preparer, .. } = self;
        let failed = |error| cannot_write(options, error);
        let is_asset = |&source: &Source<'a>| {
            !assets.is_empty() && files.paths(source).iter().any(|it| assets.contains(it))
        };

        self.files(files.all().filter(|source| !is_asset(source)))?;
        let kept = preparer
            .release
            .keep(&mut self.tally, assets, |path| files.is_free(path) && !files.is_excluded(path));
        self.files(files.all().filter(is_asset))?;
        kept.iter()
            .try_for_each(|file| extras::store_kept(file, preparer, &mut self.assembler))
            .map_err(failed)?;
        if let Some(dictionary) = &preparer.release.dictionary {
            extras::store_dictionary(dictionary, preparer, &mut self.assembler, &mut self.tally)
                .map_err(failed)?;
        }
        if let Some(live) = &preparer.editor.live {
            extras::store_script(live, preparer, &mut self.assembler).map_err(failed)?;
        }
        if let Some(format) = options.listings {
            self.listings(format)?;
        }
        self.assembler.rules(self.rules).map_err(failed)?;
        let (history, changes) =
            preparer.release.finish(self.tally, options.methods.iter().map(|it| it.recipe()));
        Ok(Summary {
            paths: self.assembler.paths,
            digest: self.assembler.finish(&history).map_err(failed)?,
            changes: preparer.release.is_on().then_some(changes),
            ..self.summary
        })
    }

    fn files(&mut self, sources: impl Iterator<Item = Source<'a>> + Send) -> Result<()> {
        let Self { options, files, preparer, output, .. } = *self;
        let encoded = self.rules.exact.iter().filter(|it| is_encoded(&preparer.headers(&it.label(), None)));
        let verbatim: HashSet<_> = encoded.filter_map(Route::file).collect();
        let written = AtomicU64::new(self.assembler.position());
        let jobs = sources.flat_map(|source| {
            let size = source.file.stamp.size;
            let begin =
                (size > MAX_IN_MEMORY && options.identity).then_some((Step::Begin(source), JOB_OVERHEAD));
            begin.into_iter().chain([(Step::Store(source), size.min(MAX_IN_MEMORY) + JOB_OVERHEAD)])
        });
        let prepare = |step: Step<Source<'a>, Source<'a>>| {
            output.write_back(written.load(Relaxed));
            Ok(match step {
                Step::Begin(source) => Step::Begin(preparer.origin(source).or_else(|it| source.fail(it))?),
                Step::Store(source) => Step::Store((
                    source,
                    preparer.file(source, files.paths(source), verbatim.contains(&source))?,
                )),
            })
        };
        pipeline::run(jobs, self.budget(), prepare, |step| {
            match step {
                Step::Begin(origin) => {
                    self.assembler.begin_file(origin).map_err(|it| cannot_write(options, it))?
                }
                Step::Store((source, prepared)) => self.store(*source, prepared)?,
            }
            written.store(self.assembler.position(), Relaxed);
            Ok(())
        })
    }

    fn store(&mut self, source: Source<'a>, prepared: &Prepared) -> Result<()> {
        let stored = self.assembler.file(source, prepared);
        if let Some((file, stamp)) = &prepared.file {
            // A file that has shrunk fails both; this error says why.
            stamp.check(file).or_else(|it| source.fail(it))?;
        }
        self.report(source, prepared, &stored.map_err(|error| cannot_write(self.options, error))?);
        Ok(())
    }

    fn report(&mut self, source: Source, prepared: &Prepared, stored: &Stored) {
        self.summary.cached += u64::from(prepared.is_cached);
        self.summary.duplicates += u64::from(stored.is_duplicate);
        self.summary.compressed +=
            u64::from(stored.variants.iter().any(|it| it.encoding != Encoding::Identity));
        let paths = prepared.paths.iter().map(|it| (&it.path[..], it.standing));
        self.tally.add(paths, Download::of(prepared.bodies.smallest(), &prepared.deltas));
        self.progress.advance(source.file.stamp.size);
        log_file(source, stored);
    }

    fn listings(&mut self, format: Format) -> Result<()> {
        let site = self.files.site;
        let mut taken: HashSet<_> = self.rules.exact.iter().map(Route::label).collect();
        let jobs = site.inventory.folders.iter().filter_map(|folder| {
            let twin = compose(&folder.path).filter(|path| site.inventory.folder(path).is_none());
            let paths = [folder.path.clone()].into_iter().chain(twin);
            let paths: Vec<_> =
                paths.filter(|it| site.resolve(it).is_none() && taken.insert(it.clone())).collect();
            let bytes = 100 * (folder.files.len() + folder.subfolders.len()) as u64 + JOB_OVERHEAD;
            (!paths.is_empty()).then_some(((folder, paths), bytes))
        });
        let prepare =
            |(folder, paths)| self.preparer.listing(format.file_name(), format.list(site, folder), paths);
        pipeline::run(jobs, self.budget(), prepare, |prepared| {
            self.assembler.listing(prepared).map_err(|error| cannot_write(self.options, error))
        })
    }

    fn budget(&self) -> u64 {
        (READ_AHEAD * self.options.threads as u64).min(MAX_READ_AHEAD)
    }
}

/// Refuses at once a file that could only be found too large after minutes of work.
fn check_size(source: Source) -> Result<()> {
    if source.file.stamp.size >= MAX_SIZE - MAX_CDB_SIZE {
        return source.fail("too large for an archive, which holds 16 TiB; leave it out with --exclude");
    }
    Ok(())
}

/// The size from which bodies go after the CDB. Tests lower it, so as not to need gigabytes.
fn cdb_limit() -> u64 {
    std::env::var("KAWIPIKO_CDB_LIMIT").ok().and_then(|text| text.parse().ok()).unwrap_or(MAX_CDB_SIZE)
}

fn report_omissions(omissions: &Omissions, inventory: &Inventory, top: &Path) -> Summary {
    omissions.ignored.iter().for_each(|location| debug!("{}: ignored", location.display()));
    omissions
        .skipped
        .iter()
        .for_each(|(location, why)| warn!("{}: skipped, as it is {why}", location.display()));
    if let Some(folder) = inventory.folder(b"/__/") {
        let location = folder.location.display();
        warn!(
            "{location}: the server's own pages hide heartbeat and kawipiko/ here, and --special-pages-disable hides all"
        );
    }
    if let (Some(top), None) = (inventory.folder(b"/"), inventory.sources().next()) {
        warn!("{}: holds no file to pack, so every request will get 404", top.location.display());
    }
    let within_site = |location: &PathBuf| location.strip_prefix(top).unwrap_or(location).to_owned();
    Summary {
        ignored: omissions.ignored.len() as u64,
        first_ignored: omissions.ignored.iter().take(NAMED_IGNORED).map(within_site).collect(),
        skipped: omissions.skipped.len() as u64,
        ..Summary::default()
    }
}

fn log_file(source: Source, stored: &Stored) {
    if log::enabled(Level::Debug) {
        let sizes =
            stored.variants.iter().map(|it| format!(", {} {}", it.encoding.token(), it.body.span.length));
        let deltas = stored.variants.deltas().map(|it| format!(", {} {}", dcz::TOKEN, it.span.length));
        let (sizes, remark) =
            (sizes.chain(deltas).collect::<String>(), if stored.is_duplicate { ", duplicate" } else { "" });
        debug!("{}: {}{sizes}{remark}", source.location().display(), stored.media_type.header());
    }
}

fn cannot_write(options: &Options, error: io::Error) -> Error {
    let remedy = match error.kind() {
        ErrorKind::FileTooLarge if error.raw_os_error().is_none() => {
            let archive = options.archive.display();
            return Error::failure(format_args!(
                "{archive}: its paths and headers alone would pass 4 GiB; split the site"
            ));
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
            "; the old and the new archive must fit side by side"
        }
        _ => "",
    };
    Error::failure(format_args!("{}: {error}{remedy}", options.archive.display()))
}

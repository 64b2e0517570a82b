//! One pack, from start to finish: walk, read the rules, stream the files through the pipeline, publish.

mod assemble;
pub(crate) mod output;
mod pipeline;
mod prepare;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use foldhash::HashSet;
use shared::archive::{Encoding, Writer};
use shared::cli::{Context, Error, Result};
use shared::log::{self, Level, debug, warn};
use shared::pattern::Tree;

use self::assemble::{Assembler, Stored};
use self::output::Output;
use self::prepare::{Preparer, is_encoded};
use crate::body::content::MAX_IN_MEMORY;
use crate::cache::Caches;
use crate::report::progress::Progress;
use crate::rules::{Route, Rules};
use crate::site::listing::Format;
use crate::site::{Site, compose};
use crate::sources::stamp::{CHANGED, FileId};
use crate::sources::walk::{self, Inventory, Omissions, Source};
use crate::{Options, Summary};

/// How far each thread may read ahead of the writer, so as not to idle while another compresses a large file.
const READ_AHEAD: u64 = 10 << 20;

/// Keeps many cores and a slow disk from filling memory.
const MAX_READ_AHEAD: u64 = 256 << 20;

/// Roughly what a file in flight holds besides its content.
const JOB_OVERHEAD: u64 = 1 << 10;

/// How many ignored paths the summary names.
const NAMED_IGNORED: usize = 3;

/// Packs a site. On any failure, the old archive stays as it was.
///
/// Warnings and the wrong lines of rules files go to the log. All threads have ended when this returns.
pub fn pack(options: &Options) -> Result<Summary> {
    let started = Instant::now();
    let summary = on_threads(options, || pack_on_pool(options))?;
    Ok(Summary { archive: options.archive.clone(), elapsed: started.elapsed(), ..summary })
}

/// Walks the sources, passing over the archive, its replacement and the caches.
pub(crate) fn walk_sources(options: &Options, output: Option<&Output>) -> Result<(Inventory, Omissions)> {
    let own = options.own_files().map(|path| path.metadata()).chain(output.map(|it| it.file.metadata()));
    let own: Vec<_> = own.flatten().map(|metadata| FileId::of(&metadata)).collect();
    walk::walk(&options.sources, &options.filter, &own)
}

pub(crate) fn on_threads<T: Send>(options: &Options, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    // Compiling a tree of patterns recurses once for each fork in the longest of them.
    let pool = rayon::ThreadPoolBuilder::new().num_threads(options.threads).stack_size(16 << 20);
    pool.build_scoped(rayon::ThreadBuilder::run, |pool| pool.install(work)).context("cannot start threads")?
}

fn pack_on_pool(options: &Options) -> Result<Summary> {
    let output = Output::create(&options.archive, options.durable)?;
    let compress_cache = options.compress_cache.as_deref().filter(|_| !options.methods.is_empty());
    let open_caches = || Caches::open(options.sources_cache.as_deref(), compress_cache, output.folder());
    let walk = || walk_sources(options, Some(&output));
    // Checking a large cache takes a while. A new one must exist before the walk, which has to pass over it.
    let are_old = options.sources_cache.as_deref().into_iter().chain(compress_cache).all(Path::exists);
    let (caches, walked) = if are_old { rayon::join(open_caches, walk) } else { (open_caches(), walk()) };
    let (inventory, omissions) = walked?;
    let mut summary = report_omissions(&omissions, &inventory, &options.sources);
    let site = Site::new(&inventory, options);
    let rules = Rules::read(&site)?;
    summary.rules = rules.count as u64;

    let header_rules = Tree::new(&rules.headers);
    let preparer = Preparer {
        options,
        header_rules,
        methods: options.methods.iter().map(|&method| (method, method.recipe())).collect(),
        caches: &caches,
        scratch: output.folder(),
        compressed: Default::default(),
    };
    let writer = output.file.try_clone().and_then(Writer::new).map_err(|it| cannot_write(options, it))?;
    let mut assembler = Assembler::new(writer, &preparer, &rules);
    let pack = Pack { options, site: &site, rules: &rules, preparer: &preparer, output: &output };
    pack.files(&mut assembler, &mut summary)?;
    if let Some(format) = options.listings {
        pack.listings(format, &mut assembler)?;
    }
    assembler.rules(&rules).map_err(|it| cannot_write(options, it))?;
    summary.paths = assembler.paths;
    summary.digest = assembler.finish().map_err(|it| cannot_write(options, it))?;
    summary.size = output.file.metadata().context(options.archive.display())?.len();
    // Unmapping a large cache takes about as long as the last sync.
    rayon::join(|| output.publish(), || drop(caches)).0?;
    Ok(summary)
}

struct Pack<'a> {
    options: &'a Options,
    site: &'a Site<'a>,
    rules: &'a Rules<'a>,
    preparer: &'a Preparer<'a>,
    output: &'a Output,
}

impl<'a> Pack<'a> {
    fn files(&self, assembler: &mut Assembler<'a>, summary: &mut Summary) -> Result<()> {
        let targets: HashSet<_> = self.rules.routes().filter_map(Route::file).collect();
        let encoded =
            self.rules.exact.iter().filter(|it| is_encoded(&self.preparer.headers(&it.label(), None)));
        let verbatim: HashSet<_> = encoded.filter_map(Route::file).collect();
        let ruled: HashSet<_> = self.rules.exact.iter().map(Route::label).collect();
        let sources = || {
            self.site
                .inventory
                .sources()
                .filter(|it| self.site.is_public(&it.file.name) || targets.contains(it))
        };
        for source in sources() {
            self.check_size(source)?;
            summary.sources.add(source.file.stamp.size);
        }

        let (mut progress, written) =
            (Progress::new(self.options.progress, summary.sources), AtomicU64::new(0));
        let prepare = |source| {
            self.output.write_back(written.load(Relaxed));
            let mut paths = self.site.paths(source);
            paths.retain(|path| !ruled.contains(path));
            Ok((source, self.preparer.file(source, paths, verbatim.contains(&source))?))
        };
        let jobs = sources().map(|source| (source, source.file.stamp.size.min(MAX_IN_MEMORY) + JOB_OVERHEAD));
        pipeline::run(jobs, self.budget(), prepare, |&(source, ref prepared)| {
            self.output.prefill(assembler.position(), source.file.stamp.size);
            summary.cached += u64::from(prepared.is_cached);
            let stored = assembler.file(source, prepared).or_else(|error| match error.kind() {
                ErrorKind::InvalidData => source.fail(CHANGED),
                _ => Err(cannot_write(self.options, error)),
            })?;
            summary.duplicates += u64::from(stored.is_duplicate);
            summary.compressed +=
                u64::from(stored.variants.iter().any(|it| it.encoding != Encoding::Identity));
            written.store(assembler.position(), Relaxed);
            progress.advance(source.file.stamp.size);
            log_file(source, &stored);
            Ok(())
        })
    }

    fn listings(&self, format: Format, assembler: &mut Assembler<'a>) -> Result<()> {
        let mut taken: HashSet<_> = self.rules.exact.iter().map(Route::label).collect();
        let jobs = self.site.inventory.folders.iter().filter_map(|folder| {
            let twin = compose(&folder.path).filter(|path| self.site.inventory.folder(path).is_none());
            let paths = [folder.path.clone()].into_iter().chain(twin);
            let paths: Vec<_> =
                paths.filter(|it| self.site.resolve(it).is_none() && taken.insert(it.clone())).collect();
            let bytes = 100 * (folder.files.len() + folder.subfolders.len()) as u64 + JOB_OVERHEAD;
            (!paths.is_empty()).then_some(((folder, paths), bytes))
        });
        let prepare = |(folder, paths)| {
            self.preparer.listing(format.file_name(), format.list(self.site, folder), paths)
        };
        pipeline::run(jobs, self.budget(), prepare, |prepared| {
            assembler.listing(prepared).map_err(|error| cannot_write(self.options, error))
        })
    }

    /// Refuses at once a file that could only be found too large after minutes of work.
    fn check_size(&self, source: Source) -> Result<()> {
        let may_shrink = !self.options.identity && !self.options.methods.is_empty();
        if source.file.stamp.size > u32::MAX.into() && !may_shrink {
            return source
                .fail("larger than the 4 GiB that an archive can hold; leave it out with --exclude");
        }
        Ok(())
    }

    fn budget(&self) -> u64 {
        (READ_AHEAD * self.options.threads as u64).min(MAX_READ_AHEAD)
    }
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
        let (sizes, remark) =
            (sizes.collect::<String>(), if stored.is_duplicate { ", duplicate" } else { "" });
        debug!("{}: {}{sizes}{remark}", source.location().display(), stored.media_type.header());
    }
}

fn cannot_write(options: &Options, error: io::Error) -> Error {
    let remedy = match error.kind() {
        ErrorKind::FileTooLarge if error.raw_os_error().is_none() => {
            "; leave files out with --exclude, or use --compress with --exclude-identity"
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
            "; the old and the new archive must fit side by side"
        }
        _ => "",
    };
    Error::failure(format_args!("{}: {error}{remedy}", options.archive.display()))
}

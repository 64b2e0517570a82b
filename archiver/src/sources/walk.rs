//! Lists a site's folders and files, in parallel, in an order that depends on their names alone.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::fs::{self, DirEntry};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use shared::archive::Digest;
use shared::cli::{Context, Error, Result};

use super::ignore::Filter;
use super::stamp::{FileId, Stamp};

/// No site is this deep; a tree that is has come from a runaway script.
pub(crate) const MAX_DEPTH: usize = 256;

/// Everything under the top folder that is not ignored.
#[derive(Hash)]
pub(crate) struct Inventory {
    /// Sorted by path, so the top folder is first.
    pub folders: Vec<Folder>,
}

#[derive(Default, Hash)]
pub(crate) struct Folder {
    /// The decoded URL path, with a slash at each end.
    pub path: Vec<u8>,
    pub location: PathBuf,
    /// Sorted by name.
    pub files: Vec<File>,
    /// Names, sorted.
    pub subfolders: Vec<Box<[u8]>>,
}

#[derive(Hash)]
pub(crate) struct File {
    pub name: Box<[u8]>,
    pub stamp: Stamp,
    /// For a file that a deploy has sent. Of its stamp only the size counts.
    pub stored: Option<Box<Stored>>,
}

/// Content that lies apart from its name.
#[derive(Hash)]
pub(crate) struct Stored {
    pub location: PathBuf,
    pub digest: Digest,
}

/// A file together with the folder in which it was found.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub folder: &'a Folder,
    pub file: &'a File,
}

/// What a walk left out, each list sorted.
#[derive(Default)]
pub(crate) struct Omissions {
    pub ignored: Vec<PathBuf>,
    /// Those of them that are or hold a page, a script or a style.
    pub hidden: Vec<PathBuf>,
    /// What cannot be packed, and why.
    pub skipped: Vec<(PathBuf, &'static str)>,
}

/// Walks `top`, following links, on the current thread pool. It passes over the `own` files of the archiver.
pub(crate) fn walk(
    top: &Path,
    filter: &Filter,
    follows_links_out: bool,
    own: &[FileId],
) -> Result<(Inventory, Omissions)> {
    let real = resolve(top)?;
    let walker = Walker { filter, own, bound: (!follows_links_out).then_some(&real) };
    let (mut folders, mut omissions) = (Vec::new(), Omissions::default());
    let folder = Folder { path: b"/".to_vec(), location: top.to_owned(), ..Folder::default() };
    let mut level = vec![Visit { folder, ancestors: ancestors(&real) }];
    for depth in 0.. {
        let Some(first) = level.first() else { break };
        if depth > MAX_DEPTH {
            let location = first.folder.location.display();
            return Err(Error::failure(format_args!(
                "{location}: more than {MAX_DEPTH} folders deep; leave it out with --exclude"
            )));
        }
        let listed: Vec<_> = level.par_iter().map(|visit| walker.list(visit)).collect();
        let mut next = Vec::new();
        for (mut visit, found) in level.into_iter().zip(listed) {
            found?.into_iter().for_each(|(name, kind)| visit.record(name, kind, &mut next, &mut omissions));
            folders.push(visit.folder);
        }
        level = next;
    }
    folders.par_sort_unstable_by(|a, b| a.path.cmp(&b.path));
    omissions.ignored.sort_unstable();
    omissions.hidden.sort_unstable();
    omissions.skipped.sort_unstable();
    Ok((Inventory { folders }, omissions))
}

impl Inventory {
    pub fn folder(&self, path: &[u8]) -> Option<&Folder> {
        self.folders.get(self.folders.binary_search_by(|folder| folder.path[..].cmp(path)).ok()?)
    }

    /// The folder in which `path` lies, and the name that follows it.
    pub fn locate<'p>(&self, path: &'p [u8]) -> Option<(&Folder, &'p [u8])> {
        let (folder, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/')? + 1);
        Some((self.folder(folder)?, name))
    }

    /// The file whose own name `path` spells.
    pub fn file(&self, path: &[u8]) -> Option<Source<'_>> {
        self.locate(path).and_then(|(folder, name)| folder.source(name))
    }

    pub fn sources(&self) -> impl Iterator<Item = Source<'_>> {
        self.folders.iter().flat_map(Folder::sources)
    }

    /// Takes out the file at `path`, or the whole folder if that ends in a slash, and tells where it lies.
    pub fn remove(&mut self, path: &[u8]) -> Option<PathBuf> {
        let stem = path.strip_suffix(b"/").unwrap_or(path);
        let (parent, name) = stem.split_at(stem.iter().rposition(|&byte| byte == b'/')? + 1);
        let parent = self.folders.iter_mut().find(|folder| folder.path == parent)?;
        let location = parent.location.join(OsStr::from_bytes(name));
        if stem == path {
            parent.files.remove(parent.files.iter().position(|file| *file.name == *name)?);
        } else {
            parent.subfolders.remove(parent.subfolders.iter().position(|known| **known == *name)?);
            self.folders.retain(|folder| !folder.path.starts_with(path));
        }
        Some(location)
    }
}

impl Folder {
    pub fn source(&self, name: &[u8]) -> Option<Source<'_>> {
        let file = self.files.get(self.files.binary_search_by(|file| file.name[..].cmp(name)).ok()?)?;
        Some(Source { folder: self, file })
    }

    pub fn sources(&self) -> impl Iterator<Item = Source<'_>> {
        self.files.iter().map(|file| Source { folder: self, file })
    }
}

impl Source<'_> {
    /// The decoded URL path that spells the file's own name.
    pub fn path(&self) -> Vec<u8> {
        [&self.folder.path[..], &self.file.name].concat()
    }

    pub fn location(&self) -> PathBuf {
        self.folder.location.join(OsStr::from_bytes(&self.file.name))
    }

    pub fn open(&self) -> io::Result<fs::File> {
        let location = self.file.stored.as_ref().map_or_else(|| self.location(), |it| it.location.clone());
        // Should the file have become a FIFO since the walk, this must not wait for a writer.
        fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(location)
    }

    /// The stamp that its file must still have after it has been read. A stored one is never written to.
    pub fn expected_stamp(&self) -> Option<Stamp> {
        self.file.stored.is_none().then_some(self.file.stamp)
    }

    /// Fails unless `file`, now that it has been read, has that stamp.
    pub fn check(&self, file: &fs::File) -> io::Result<()> {
        self.expected_stamp().map_or(Ok(()), |stamp| stamp.check(file))
    }

    /// Names this file in `error`, unless that is of a full disk, which reading it cannot have caused.
    pub fn blame(&self, error: io::Error) -> Error {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Error::failure(error),
            _ => Error::failure(format_args!("{self}: {error}")),
        }
    }

    /// An error that names this file.
    pub fn fail<T>(&self, cause: impl Display) -> Result<T> {
        Err(cause).context(self)
    }
}

impl Display for Source<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.location().display().fmt(formatter)
    }
}

impl PartialEq for Source<'_> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.file, other.file)
    }
}

impl Eq for Source<'_> {}

impl std::hash::Hash for Source<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        std::ptr::hash(self.file, state);
    }
}

struct Walker<'a> {
    filter: &'a Filter,
    own: &'a [FileId],
    /// No link may lead out of this folder.
    bound: Option<&'a Path>,
}

/// A folder that is yet to be filled.
struct Visit {
    folder: Folder,
    /// The folder and all that hold it. A link to one of them is a loop.
    ancestors: Vec<FileId>,
}

enum Kind {
    File(Stamp),
    Folder(FileId),
    Ignored { is_content: bool },
    Skipped(&'static str),
    Own,
}

impl Walker<'_> {
    fn list(&self, visit: &Visit) -> Result<Vec<(Box<[u8]>, Kind)>> {
        let location = &visit.folder.location;
        let entries: Vec<_> =
            fs::read_dir(location).and_then(Iterator::collect).context(location.display())?;
        let examine = |entry: DirEntry| {
            let name = entry.file_name().into_vec().into_boxed_slice();
            self.examine(visit, &entry, &name).map(|kind| (name, kind))
        };
        let mut found: Vec<_> =
            entries.into_par_iter().with_min_len(64).map(examine).collect::<Result<_>>()?;
        found.par_sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Ok(found)
    }

    fn examine(&self, visit: &Visit, entry: &DirEntry, name: &[u8]) -> Result<Kind> {
        let is_link = entry.file_type().is_ok_and(|kind| kind.is_symlink());
        let metadata = if is_link { fs::metadata(entry.path()) } else { entry.metadata() };
        let (folder, is_folder) = (&visit.folder.path, metadata.as_ref().is_ok_and(|it| it.is_dir()));
        if self.filter.ignores(folder, name, is_folder) {
            let is_content = self.filter.hides(folder, name, is_folder)
                && (is_content(name) || is_folder && holds_content(entry.path()));
            return Ok(Kind::Ignored { is_content });
        }
        let metadata = match metadata {
            Ok(metadata) => metadata,
            Err(error)
                if is_link && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(Kind::Skipped("a dangling link"));
            }
            Err(error) if error.raw_os_error() == Some(libc::ELOOP) => return Ok(Kind::Skipped(LOOP)),
            Err(error) => return Err(error).context(entry.path().display()),
        };
        let id = FileId::of(&metadata);
        let is_outside = |bound| !entry.path().canonicalize().is_ok_and(|real| real.starts_with(bound));
        Ok(match metadata.file_type() {
            _ if self.own.contains(&id) => Kind::Own,
            _ if is_link && self.bound.is_some_and(is_outside) => Kind::Skipped(OUTSIDE),
            kind if kind.is_file() => Kind::File(Stamp::of(&metadata)),
            kind if kind.is_dir() && visit.ancestors.contains(&id) => Kind::Skipped(LOOP),
            kind if kind.is_dir() => Kind::Folder(id),
            _ => Kind::Skipped("a FIFO, socket or device"),
        })
    }
}

const LOOP: &str = "a link that makes a loop";
const OUTSIDE: &str = "a link that leads out of the folder; publish it with --follow-links";

impl Visit {
    fn record(&mut self, name: Box<[u8]>, kind: Kind, next: &mut Vec<Visit>, omissions: &mut Omissions) {
        let location = || self.folder.location.join(OsStr::from_bytes(&name));
        match kind {
            Kind::File(stamp) => self.folder.files.push(File { name, stamp, stored: None }),
            Kind::Folder(id) => {
                let path = [&self.folder.path[..], &name, b"/"].concat();
                let folder = Folder { path, location: location(), ..Folder::default() };
                next.push(Visit { folder, ancestors: [&self.ancestors[..], &[id]].concat() });
                self.folder.subfolders.push(name);
            }
            Kind::Ignored { is_content } => {
                omissions.ignored.push(location());
                omissions.hidden.extend(is_content.then(location));
            }
            Kind::Skipped(reason) => omissions.skipped.push((location(), reason)),
            Kind::Own => {}
        }
    }
}

/// Whether it names a page, a script or a style, and not the settings of a tool, as `.eslintrc.js` does.
fn is_content(name: &[u8]) -> bool {
    let ends_in = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending.as_bytes()));
    ends_in(&[".html", ".htm", ".js", ".mjs", ".css"])
        && !ends_in(&["rc.js", "rc.mjs", "config.js", "config.mjs"])
}

/// Whether a short search finds a script or style in `folder`, or a page at any depth.
fn holds_content(folder: PathBuf) -> bool {
    const MAX_FOLDERS: usize = 32;
    let mut folders = vec![folder];
    for next in 0..MAX_FOLDERS {
        let Some(folder) = folders.get(next).cloned() else { break };
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let name = entry.file_name().into_vec();
            if name.ends_with(b".html") || next == 0 && is_content(&name) {
                return true;
            }
            folders.extend(entry.file_type().is_ok_and(|it| it.is_dir()).then(|| entry.path()));
        }
    }
    false
}

fn resolve(top: &Path) -> Result<PathBuf> {
    let refuse = |cause: &dyn Display| {
        Error::failure(format_args!("{}: {cause}; name the folder that holds the site", top.display()))
    };
    let real = top.canonicalize().map_err(|error| refuse(&error))?;
    if real.is_dir() { Ok(real) } else { Err(refuse(&"not a folder")) }
}

/// The top folder and those above it, so that a link to `..` does not publish the site's neighbours.
fn ancestors(real: &Path) -> Vec<FileId> {
    real.ancestors().filter_map(|folder| folder.metadata().ok()).map(|it| FileId::of(&it)).collect()
}

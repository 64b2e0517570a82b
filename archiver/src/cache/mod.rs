//! The sources cache and the compression cache. Either may be absent, and they may be one file.
//!
//! | key | value |
//! | --- | --- |
//! | `f`, device, inode | size, modification time, change time, digest |
//! | `recent` | for each site that was lately packed, how much of the cache it used |
//! | `b`, digest, offset, recipe | up to 1 MiB of the body that the recipe makes of that content |
//!
//! The empty recipe stands for the content itself, so all that concerns one file lies in one page. The first
//! part of a body starts with its digest and length, and is empty if the body was not worth keeping.
//! Numbers are 64 bits, big-endian. No `b` record is ever replaced.

mod check;
mod database;
mod store;
#[cfg(test)]
mod tests;
mod trim;

use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;
use serde::de::DeserializeOwned;
use shared::archive::Digest;
use shared::cli::Error;
use shared::log::warn;

use self::database::{Existing, Records};
use self::store::Store;

use crate::body::content::{Content, Spool};
use crate::diagnostics::Diagnostics;
use crate::sources::stamp::{FileId, Stamp};

/// Up to this size, opening a file costs more than reading it, so the cache keeps the content too.
const MAX_KEPT_SOURCE: u64 = 16 << 10;

/// LMDB holds a record in memory until it commits, so large bodies are stored in parts.
const PART: usize = 1 << 20;

/// A cache that fails gets a warning and from then on holds nothing, so no method here reports its errors.
pub(crate) struct Caches {
    sources: Option<Arc<Store>>,
    compressed: Option<Arc<Store>>,
    /// A moment before any source was read.
    opened: SystemTime,
    /// The folder for bodies that are too large for memory.
    scratch: PathBuf,
}

/// What the sources cache remembers of a file.
pub(crate) enum Known {
    Nothing,
    Digest(Digest),
    Content(Content),
}

impl Caches {
    pub fn open(
        sources: Option<&Path>,
        compressed: Option<&Path>,
        scratch: &Path,
        diagnostics: &Diagnostics,
    ) -> Self {
        let open = |path| Store::open(path, diagnostics).map(Arc::new);
        let id = |path: &Path| path.metadata().ok().map(|metadata| FileId::of(&metadata));
        let first = sources.and_then(open);
        let second = match (sources, compressed) {
            (Some(a), Some(b)) if a == b || id(a).is_some_and(|a| Some(a) == id(b)) => first.clone(),
            _ => compressed.and_then(open),
        };
        Self { sources: first, compressed: second, opened: SystemTime::now(), scratch: scratch.into() }
    }

    pub fn source(&self, stamp: &Stamp) -> Known {
        let Some(store) = &self.sources else { return Known::Nothing };
        store.note_use(&file_key(stamp));
        let known = store.read(|records| {
            let digest =
                records.get(&file_key(stamp))?.strip_prefix(&file_state(stamp)[..])?.try_into().ok()?;
            store.note_use(&part_key(&digest, 0, ""));
            let kept = (stamp.size <= MAX_KEPT_SOURCE).then(|| get_body(records, &digest, "", &self.scratch));
            Some(kept.flatten().flatten().map_or(Known::Digest(digest), Known::Content))
        });
        known.unwrap_or(Known::Nothing)
    }

    /// Remembers the `content` that was read from `file`, unless an edit could go unnoticed.
    pub fn remember_source(&self, file: &File, stamp: &Stamp, content: &Content) -> io::Result<()> {
        let Some(store) = self.sources.as_ref().filter(|_| stamp.is_reliable_for(file, self.opened)) else {
            return Ok(());
        };
        if content.length <= MAX_KEPT_SOURCE {
            store.note_use(&part_key(&content.digest, 0, ""));
            put_body(store, &content.digest, "", Some(content))?;
        }
        store.put(file_key(stamp), &[&file_state(stamp)[..], &content.digest].concat(), Existing::Replace);
        Ok(())
    }

    /// Notes that this pack needs what `recipe` makes of `original`, wherever it gets that from.
    pub fn note_use(&self, original: &Digest, recipe: &str) {
        self.compressed.iter().for_each(|store| store.note_use(&part_key(original, 0, recipe)));
    }

    /// To be called when the site in `sources` has been packed. It may drop what recent packs have not used.
    pub fn finish(&self, sources: &Path) {
        let other =
            self.compressed.iter().filter(|it| self.sources.as_ref().is_none_or(|own| !Arc::ptr_eq(own, it)));
        self.sources.iter().chain(other).for_each(|store| store.finish(sources));
    }

    /// What `recipe` made of `original` before: `Some(None)` if that was not worth keeping.
    pub fn compressed(&self, original: &Digest, recipe: &str) -> Option<Option<Content>> {
        self.compressed.as_ref()?.read(|records| get_body(records, original, recipe, &self.scratch))
    }

    /// What `find` gives for the content that has `digest`, from the cache if that has it.
    pub fn finding<T: Serialize + DeserializeOwned>(
        &self,
        digest: &Digest,
        recipe: &str,
        find: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        self.note_use(digest, recipe);
        let cached = self.compressed(digest, recipe).flatten();
        if let Some(known) = cached.and_then(|it| serde_json::from_slice(&it.bytes().ok()?).ok()) {
            return Ok(known);
        }
        let found = find()?;
        let encoded = Content::from_bytes(serde_json::to_vec(&found)?, None);
        self.remember_compressed(digest, recipe, Some(&encoded)).map(|()| found)
    }

    pub fn remember_compressed(
        &self,
        original: &Digest,
        recipe: &str,
        kept: Option<&Content>,
    ) -> io::Result<()> {
        self.compressed.as_ref().map_or(Ok(()), |store| put_body(store, original, recipe, kept))
    }
}

/// The cache of `kawipiko pack`, in the user's cache folder. It warns if that folder cannot be made.
pub(crate) fn default_file() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    let Some(base) = named.or_else(|| Some(std::env::home_dir()?.join(".cache"))) else {
        warn!("neither XDG_CACHE_HOME nor HOME is set; packing without a cache");
        return None;
    };
    let folder = base.join("kawipiko");
    // It holds parts of the user's sites.
    match DirBuilder::new().recursive(true).mode(0o700).create(&folder) {
        Ok(()) => Some(folder.join("pack.cache")),
        Err(error) => {
            warn!("{}: {}; packing without a cache", folder.display(), Error::failure(error));
            None
        }
    }
}

fn get_body(records: &Records, original: &Digest, recipe: &str, scratch: &Path) -> Option<Option<Content>> {
    let first = records.get(&part_key(original, 0, recipe))?;
    let Some((digest, rest)) = first.split_first_chunk() else { return Some(None) };
    let (length, start) = rest.split_first_chunk()?;
    let length = u64::from_be_bytes(*length);
    let mut spool = Spool::new(length, scratch).ok()?;
    spool.write_all(start).ok()?;
    for offset in (0..length).step_by(PART).skip(1) {
        spool.write_all(records.get(&part_key(original, offset, recipe))?).ok()?;
    }
    spool.finish(Some(*digest)).ok().map(Some)
}

fn put_body(store: &Store, original: &Digest, recipe: &str, body: Option<&Content>) -> io::Result<()> {
    let mut first = Vec::new();
    if let Some(body) = body {
        for offset in (0..body.length).step_by(PART).skip(1) {
            store.put(part_key(original, offset, recipe), &body.part(offset, PART)?, Existing::Keep);
        }
        first = [&body.digest[..], &body.length.to_be_bytes(), &body.part(0, PART)?].concat();
    }
    // The first part goes in last, so that whoever finds it finds the others.
    store.put(part_key(original, 0, recipe), &first, Existing::Keep);
    Ok(())
}

fn file_key(stamp: &Stamp) -> Vec<u8> {
    [&b"f"[..], &stamp.id.device.to_be_bytes(), &stamp.id.inode.to_be_bytes()].concat()
}

fn file_state(stamp: &Stamp) -> Vec<u8> {
    [stamp.size.to_be_bytes(), stamp.modified.to_be_bytes(), stamp.changed.to_be_bytes()].concat()
}

fn part_key(original: &Digest, offset: u64, recipe: &str) -> Vec<u8> {
    [&b"b"[..], original, &offset.to_be_bytes(), recipe.as_bytes()].concat()
}

//! The sources cache and the compression cache. Either may be absent, and they may be one file.
//!
//! | key | value |
//! | --- | --- |
//! | `f`, device, inode | size, modification time, change time, digest |
//! | `c`, digest, recipe | digest and length of the compressed body; empty if it was not worth keeping |
//! | `b`, digest, offset | up to 1 MiB of a body |
//!
//! Numbers are 64 bits, big-endian. Only `f` records are ever replaced.

mod check;
mod store;
#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use shared::archive::Digest;

use self::store::{Existing, Store};
use crate::compress::Method;
use crate::content::{Content, Draft};
use crate::stamp::{Identity, Stamp};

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
}

/// What the sources cache remembers of a file.
pub(crate) enum Known {
    Nothing,
    Digest(Digest),
    Content(Content),
}

impl Caches {
    pub fn open(sources: Option<&Path>, compressed: Option<&Path>) -> Self {
        let open = |path| Store::open(path).map(Arc::new);
        let identity = |path: &Path| path.metadata().ok().map(|metadata| Identity::of(&metadata));
        let first = sources.and_then(open);
        let second = match (sources, compressed) {
            (Some(a), Some(b)) if a == b || identity(a).is_some_and(|a| Some(a) == identity(b)) => {
                first.clone()
            }
            _ => compressed.and_then(open),
        };
        Self { sources: first, compressed: second, opened: SystemTime::now() }
    }

    pub fn source(&self, stamp: &Stamp) -> Known {
        let Some(store) = &self.sources else { return Known::Nothing };
        let known = store.read(|records| {
            let digest =
                records.get(&file_key(stamp))?.strip_prefix(&file_state(stamp)[..])?.try_into().ok()?;
            let kept = (stamp.size <= MAX_KEPT_SOURCE).then(|| records.get(&part_key(&digest, 0))).flatten();
            Some(match kept {
                Some(bytes) => Known::Content(Content::from_bytes(bytes.to_vec(), Some(digest))),
                None => Known::Digest(digest),
            })
        });
        known.unwrap_or(Known::Nothing)
    }

    pub fn remember_source(&self, stamp: &Stamp, content: &Content) -> io::Result<()> {
        let Some(store) = self.sources.as_ref().filter(|_| stamp.is_settled_at(self.opened)) else {
            return Ok(());
        };
        if content.length <= MAX_KEPT_SOURCE {
            put_body(store, content)?;
        }
        store.put(file_key(stamp), &[&file_state(stamp)[..], &content.digest].concat(), Existing::Replace);
        Ok(())
    }

    /// What `method` made of `original` before: `Some(None)` if that was not worth keeping.
    /// A large result is put in a temporary file in `scratch`.
    pub fn compressed(&self, original: &Digest, method: Method, scratch: &Path) -> Option<Option<Content>> {
        self.compressed.as_ref()?.read(|records| {
            let record = records.get(&result_key(original, &method.recipe()))?;
            let Some((digest, length)) = record.split_first_chunk() else { return Some(None) };
            let length = u64::from_be_bytes(length.try_into().ok()?);
            let mut draft = Draft::new(length, scratch).ok()?;
            for offset in (0..length).step_by(PART) {
                draft.write_all(records.get(&part_key(digest, offset))?).ok()?;
            }
            draft.finish(Some(*digest)).ok().map(Some)
        })
    }

    pub fn remember_compressed(
        &self,
        original: &Digest,
        method: Method,
        kept: Option<&Content>,
    ) -> io::Result<()> {
        let Some(store) = &self.compressed else { return Ok(()) };
        let mut record = Vec::new();
        if let Some(content) = kept {
            put_body(store, content)?;
            record = [&content.digest[..], &content.length.to_be_bytes()].concat();
        }
        store.put(result_key(original, &method.recipe()), &record, Existing::Keep);
        Ok(())
    }
}

fn put_body(store: &Store, content: &Content) -> io::Result<()> {
    for offset in (0..content.length.max(1)).step_by(PART) {
        store.put(part_key(&content.digest, offset), &content.part(offset, PART)?, Existing::Keep);
    }
    Ok(())
}

fn file_key(stamp: &Stamp) -> Vec<u8> {
    [&b"f"[..], &stamp.identity.device.to_be_bytes(), &stamp.identity.inode.to_be_bytes()].concat()
}

fn file_state(stamp: &Stamp) -> Vec<u8> {
    [stamp.size.to_be_bytes(), stamp.modified.to_be_bytes(), stamp.changed.to_be_bytes()].concat()
}

fn result_key(original: &Digest, recipe: &str) -> Vec<u8> {
    [&b"c"[..], original, recipe.as_bytes()].concat()
}

fn part_key(digest: &Digest, offset: u64) -> Vec<u8> {
    [&b"b"[..], digest, &offset.to_be_bytes()].concat()
}

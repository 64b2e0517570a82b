//! The sources of one site's releases, each file named for its digest. Sites share a file by a hard link.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use foldhash::HashSet;
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use crate::deploy::manifest::{Blob, Manifest};

/// Only who has the site's turn writes here, so one name will do.
const INCOMING: &str = "incoming";

pub(super) struct Store {
    pub folder: PathBuf,
}

/// A file on its way in.
pub(super) struct Incoming<'a> {
    store: &'a Store,
    file: File,
    hasher: Sha256,
}

impl Store {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder }
    }

    pub fn location(&self, blob: &Blob) -> PathBuf {
        self.folder.join(blob.file_name())
    }

    pub fn has(&self, blob: &Blob) -> bool {
        fs::symlink_metadata(self.location(blob)).is_ok_and(|it| it.is_file() && it.len() == blob.size)
    }

    /// Whether it has the content now, if need be from one of `others`.
    pub fn obtain(&self, blob: &Blob, others: &[Self]) -> bool {
        let link = |other: &Self| {
            other.has(blob)
                && !other.is_damaged(blob)
                && fs::hard_link(other.location(blob), self.location(blob)).is_ok()
        };
        self.has(blob) || others.iter().any(link)
    }

    pub fn begin(&self) -> io::Result<Incoming<'_>> {
        Ok(Incoming { store: self, file: File::create(self.folder.join(INCOMING))?, hasher: Sha256::new() })
    }

    /// Syncing many files after all have been written takes few trips to the disk.
    pub fn sync(&self, blobs: &[Blob]) -> io::Result<()> {
        blobs.par_iter().try_for_each(|blob| File::open(self.location(blob))?.sync_all())
    }

    pub fn read(&self, blob: Blob) -> io::Result<Vec<u8>> {
        let bytes = fs::read(self.location(&blob))?;
        if Blob::of(&bytes[..])? == blob { Ok(bytes) } else { Err(invalid("its copy is damaged")) }
    }

    pub fn manifest(&self, blob: Blob) -> io::Result<Manifest> {
        Manifest::decode(&self.read(blob)?).map_err(invalid)
    }

    /// Removes all but `manifests` and what they name.
    pub fn retain(&self, manifests: impl IntoIterator<Item = Blob>) -> io::Result<()> {
        let mut used = HashSet::default();
        for blob in manifests.into_iter().collect::<HashSet<_>>() {
            match self.manifest(blob) {
                Ok(manifest) => used.extend(manifest.entries().map(|(.., blob)| blob).chain([blob])),
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidData) => {}
                Err(error) => return Err(error),
            }
        }
        let used: HashSet<_> = used.iter().map(Blob::file_name).collect();
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            if entry.file_name().to_str().is_none_or(|name| !used.contains(name)) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    /// Removes those of `blobs` that no longer have their digest, so that they are asked for again. True if any.
    pub fn discard_damaged(&self, blobs: impl Iterator<Item = Blob>) -> bool {
        let damaged = blobs.filter(|blob| self.is_damaged(blob));
        damaged.filter(|blob| fs::remove_file(self.location(blob)).is_ok()).count() > 0
    }

    fn is_damaged(&self, blob: &Blob) -> bool {
        File::open(self.location(blob)).and_then(Blob::of).is_ok_and(|it| it != *blob)
    }
}

impl Incoming<'_> {
    /// Stores it if it has the digest of `blob`, and tells whether it has.
    pub fn finish(self, blob: &Blob) -> io::Result<bool> {
        let is_right = self.hasher.finalize()[..] == blob.digest;
        if is_right {
            fs::rename(self.store.folder.join(INCOMING), self.store.location(blob))?;
        }
        Ok(is_right)
    }
}

impl Write for Incoming<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).inspect(|&length| self.hasher.update(&bytes[..length]))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

//! One cache file: checksummed records in LMDB, shared between threads and between processes.
//!
//! LMDB's own locking needs a second file, and tells processes apart by their ids, which containers
//! repeat. So it is turned off, and every transaction runs under a `flock` of the cache itself.

use std::cell::Cell;
use std::fmt::Display;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};

use lmdb::{Database, Environment, EnvironmentFlags, RoTransaction, Transaction, WriteFlags};
use shared::cli::Error;
use zlib_rs::crc32::crc32;

use super::check;
use crate::diagnostics::Diagnostics;
use crate::os::{Lock, Readers};

/// The record that marks a file as ours. A change to any record's layout needs a new value.
const FORMAT: (&[u8], &[u8]) = (b"format", b"kawipiko-cache-1");

/// Records are committed once they add up to this, so an interrupted run keeps most of its work.
const BATCH: usize = 4 << 20;

/// The mapping grows in multiples of this, which every page size divides.
const MAP_STEP: usize = 1 << 20;

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

/// Dropping it commits what is pending.
pub(super) struct Store {
    path: PathBuf,
    diagnostics: Diagnostics,
    /// Absent after any failure.
    open: RwLock<Option<Open>>,
}

/// The records as one transaction sees them.
pub(super) struct Records<'a> {
    transaction: RoTransaction<'a>,
    database: Database,
    is_damaged: Cell<bool>,
}

/// What to do with a record that has the same key.
#[derive(Clone, Copy)]
pub(super) enum Existing {
    Keep,
    /// Only for values that fit in a leaf page: [`check`] does not vouch for the pages of larger ones.
    Replace,
}

struct Open {
    file: File,
    readers: Readers,
    environment: Environment,
    database: Database,
    pending: Vec<(Vec<u8>, Vec<u8>, Existing)>,
    pending_bytes: usize,
}

impl Store {
    /// Opens or creates the file. Warns and writes nothing if it is not a sound cache of ours.
    pub fn open(path: &Path, diagnostics: &Diagnostics) -> Option<Self> {
        let open = Open::new(path).inspect_err(|cause| give_up(path, cause, diagnostics)).ok()?;
        Some(Self { path: path.into(), diagnostics: diagnostics.clone(), open: RwLock::new(Some(open)) })
    }

    pub fn read<T>(&self, look: impl Fn(&Records) -> Option<T>) -> Option<T> {
        let shared = self.open.read().unwrap_or_else(PoisonError::into_inner).as_ref()?.read(&look, false);
        // Another process may have grown the file, and only a thread that is alone can map it anew.
        shared.ok().or_else(|| self.attempt(|open| open.read(&look, true)))?
    }

    /// Queues a record. Reads do not see it until its batch is committed.
    pub fn put(&self, key: Vec<u8>, value: &[u8], existing: Existing) {
        let sealed = [value, &checksum(&key, value)].concat();
        self.attempt(|open| {
            open.pending_bytes += key.len() + sealed.len();
            open.pending.push((key, sealed, existing));
            if open.pending_bytes >= BATCH { open.commit() } else { Ok(()) }
        });
    }

    fn attempt<T>(&self, operation: impl FnOnce(&mut Open) -> Outcome<T>) -> Option<T> {
        let mut open = self.open.write().unwrap_or_else(PoisonError::into_inner);
        let outcome = operation(open.as_mut()?);
        if let Err(cause) = &outcome {
            give_up(&self.path, cause, &self.diagnostics);
            *open = None;
        }
        outcome.ok()
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.attempt(|open| if open.pending.is_empty() { Ok(()) } else { open.commit() });
    }
}

impl Records<'_> {
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let value = match self.transaction.get(self.database, &key) {
            Err(lmdb::Error::NotFound) => return None,
            Err(_) => None,
            Ok(sealed) => sealed.split_last_chunk().filter(|(value, sum)| **sum == checksum(key, value)),
        };
        self.is_damaged.set(self.is_damaged.get() || value.is_none());
        Some(value?.0)
    }
}

impl Open {
    fn new(path: &Path) -> Outcome<Self> {
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return Err("not a regular file".into());
        }
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let lock = Lock::exclusive(&file)?;
        if file.metadata()?.len() > 0 {
            lock.with_mapping(|bytes| check::check(bytes, FORMAT))??;
        }
        let mut flags = EnvironmentFlags::NO_SUB_DIR | EnvironmentFlags::NO_LOCK;
        // A crash may then lose the last batch, but cannot damage the file.
        flags |= EnvironmentFlags::NO_META_SYNC;
        // On OpenBSD, a mapping does not see what `write` has written.
        flags.set(EnvironmentFlags::WRITE_MAP, cfg!(target_os = "openbsd"));
        let environment = Environment::new()
            .set_flags(flags)
            .set_map_size(map_size(&file)?)
            .open_with_permissions(path, 0o666)?;
        let database = environment.open_db(None)?;
        if environment.stat()?.entries() == 0 {
            let mut transaction = environment.begin_rw_txn()?;
            transaction.put(database, &FORMAT.0, &FORMAT.1, WriteFlags::empty())?;
            transaction.commit()?;
        }
        drop(lock);
        Ok(Self {
            file,
            readers: Readers::default(),
            environment,
            database,
            pending: Vec::new(),
            pending_bytes: 0,
        })
    }

    fn read<T>(&self, look: impl FnOnce(&Records) -> T, remap: bool) -> Outcome<T> {
        self.readers.with_lock(&self.file, || {
            if remap {
                self.environment.set_map_size(map_size(&self.file)?)?;
            }
            let transaction = self.environment.begin_ro_txn()?;
            let records = Records { transaction, database: self.database, is_damaged: Cell::new(false) };
            let found = look(&records);
            if records.is_damaged.get() { Err(check::Defect::Damaged.into()) } else { Ok(found) }
        })?
    }

    fn commit(&mut self) -> Outcome<()> {
        let _lock = Lock::exclusive(&self.file)?;
        loop {
            match self.write_pending() {
                Err(lmdb::Error::MapFull | lmdb::Error::MapResized) => {
                    let size = self.environment.info()?.map_size().max(map_size(&self.file)?);
                    self.environment
                        .set_map_size(size.saturating_add(size / 2).next_multiple_of(MAP_STEP))?;
                }
                outcome => break outcome?,
            }
        }
        self.pending.clear();
        self.pending_bytes = 0;
        Ok(())
    }

    fn write_pending(&self) -> lmdb::Result<()> {
        let mut transaction = self.environment.begin_rw_txn()?;
        for (key, value, existing) in &self.pending {
            let flags = match existing {
                Existing::Keep => WriteFlags::NO_OVERWRITE,
                Existing::Replace => WriteFlags::empty(),
            };
            match transaction.put(self.database, key, value, flags) {
                Ok(()) | Err(lmdb::Error::KeyExist) => {}
                Err(error) => return Err(error),
            }
        }
        transaction.commit()
    }
}

/// Never less than the file: with a writable mapping, LMDB sets the file's length to this.
fn map_size(file: &File) -> Outcome<usize> {
    Ok(usize::try_from(file.metadata()?.len())?.max(1).next_multiple_of(MAP_STEP))
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    crc32(crc32(0, key), value).to_be_bytes()
}

fn give_up(path: &Path, cause: &dyn Display, diagnostics: &Diagnostics) {
    diagnostics.warn(format_args!(
        "{}: {}; packing without this cache",
        path.display(),
        Error::failure(cause)
    ));
}

//! The archive that a site answers from, and whether its file still holds it.

use std::fs::File;
use std::sync::Arc;
use std::time::{Instant, UNIX_EPOCH};

use shared::archive::{Residence, read_digest};
use worker::Release;

use super::source::Source;
use crate::file_version::{FileState, LONGEST_WRITE};

pub struct Served {
    pub release: Arc<Release>,
    pub state: FileState,
    /// Why its file is to be read through, and from when on.
    pub doubt: Option<(Doubt, Instant)>,
    /// A write that began before the file was last looked at may still land.
    unsettled_until: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Doubt {
    /// Only its structure was checked at the start.
    Unread,
    /// It may have been written to, or a worker has failed to read it. Workers get it anew if it is whole.
    Touched,
}

impl Served {
    pub fn new(release: Arc<Release>, state: FileState, now: Instant) -> Self {
        let age = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().abs_diff(state.changed.0.unsigned_abs());
        let unsettled_until = if age <= LONGEST_WRITE.as_secs() { now + LONGEST_WRITE } else { now };
        Self { release, state, doubt: None, unsettled_until }
    }

    pub fn is_mapped(&self) -> bool {
        self.release.archive.residence() == Residence::Mapped
    }

    pub fn is_settled(&self, now: Instant) -> bool {
        self.doubt.is_none() && (now >= self.unsettled_until || self.release.archive.file().is_none())
    }

    /// Its file, unless that has neither a descriptor nor its name any more.
    pub fn file(&self, source: &Source) -> Option<File> {
        let is_own = |(_, state): &(File, FileState)| state.version.identity == self.state.version.identity;
        let by_name = || Some(source.open().ok().filter(is_own)?.0);
        self.release.archive.file().map_or_else(by_name, |it| it.try_clone().ok())
    }

    /// Whether the file plainly holds something else now. If it only might, it is put in doubt.
    ///
    /// `named` is what the site's path leads to.
    pub fn is_overwritten(&mut self, named: Option<FileState>, source: &Source, now: Instant) -> bool {
        let (archive, before) = (&self.release.archive, self.state);
        let named = named.filter(|named| named.version.identity == before.version.identity);
        let state = named.or_else(|| Some(archive.file()?.metadata().ok()?.into()));
        let Some(state) = state.filter(|_| self.is_mapped()) else { return false };
        self.state = state;
        // To be moved aside changes its time too.
        if state.version != before.version || named.is_some() && state.differs_from(&before) {
            (self.doubt, self.unsettled_until) = (Some((Doubt::Touched, now)), now + LONGEST_WRITE);
        } else if self.is_settled(now) {
            return false;
        }
        // Our own failure to read says nothing about the file.
        let stored = || read_digest(&self.file(source)?).ok();
        match archive.digest() {
            _ if state.version.length != before.version.length => true,
            Some(digest) => stored().is_some_and(|stored| stored.as_deref() != Some(digest)),
            None => state.version != before.version,
        }
    }
}

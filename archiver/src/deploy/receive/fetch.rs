//! Gets from the sender the content that the host lacks.
//!
//! A digest is no proof of having the content. So it is looked for only among the sites that this key may deploy.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use foldhash::HashSet;
use indicatif::HumanBytes;
use nix::sys::statvfs::statvfs;
use shared::cli::{Context, Error};

use super::allowed::Allowed;
use super::failure::Failure;
use super::hosted::Hosted;
use super::store::Store;
use super::turn::Turn;
use crate::deploy::channel::{Frame, Inlet, Outlet, violation};
use crate::deploy::chunks::{BASE_SIZES, Signature};
use crate::deploy::manifest::{self, Blob, Manifest};
use crate::deploy::protocol::{Reply, Request, Want};

/// How many other sites are searched. A preview finds its real site, or previews that have nearly all of that.
const MAX_NEIGHBOURS: usize = 8;

pub(super) struct Fetcher<'a, 'i> {
    turn: &'a Turn,
    inlet: &'a mut Inlet<'i>,
    outlet: &'a Outlet,
    neighbours: Vec<Store>,
    /// The manifest of the latest release, of this site or else of its nearest neighbour.
    base: Option<Blob>,
}

/// Something to fetch.
struct Lack {
    entry: Option<usize>,
    blob: Blob,
    /// What the host has under the same name.
    base: Option<Blob>,
}

impl<'a, 'i> Fetcher<'a, 'i> {
    pub fn new(turn: &'a Turn, allowed: &Allowed, inlet: &'a mut Inlet<'i>, outlet: &'a Outlet) -> Self {
        let neighbours = neighbours(&turn.site, allowed);
        let theirs =
            || neighbours.iter().find_map(|site| Some(site.history().ok()?.0.0.last()?.recipe.manifest));
        let base = turn.history.0.last().map(|last| last.recipe.manifest).or_else(theirs);
        Self { turn, inlet, outlet, neighbours: neighbours.iter().map(Hosted::store).collect(), base }
    }

    /// Ends with the manifest `blob` in the store, and all that it names.
    pub fn fetch(mut self, blob: Blob) -> Result<Manifest, Failure> {
        let store = &self.turn.store;
        if blob.size > manifest::MAX_SIZE {
            return Err(violation().into());
        }
        if store.discard_damaged([blob].into_iter()) || !self.obtain(&blob) {
            self.ask(&[Lack { entry: None, blob, base: self.base }])?;
        }
        let manifest = store.manifest(blob)?;
        if manifest.folders.iter().all(|folder| folder.files.is_empty()) {
            return Err(Error::failure("there is no file to publish").into());
        }
        if self.turn.was_cut_short {
            self.turn.sweep(Some(blob));
        }
        let old =
            self.base.filter(|it| self.obtain(it)).and_then(|it| store.manifest(it).ok()).unwrap_or_default();
        let mut seen = HashSet::default();
        let lacks =
            manifest.entries().enumerate().filter(|(_, (.., blob))| seen.insert(*blob) && !self.obtain(blob));
        let lacks = lacks.map(|(at, (folder, name, blob))| Lack {
            entry: Some(at),
            blob,
            base: old.find(folder, name),
        });
        self.ask(&lacks.collect::<Vec<_>>())?;
        Ok(manifest)
    }

    fn obtain(&self, blob: &Blob) -> bool {
        self.turn.store.obtain(blob, &self.neighbours)
    }

    fn ask(&mut self, lacks: &[Lack]) -> Result<(), Failure> {
        let store = &self.turn.store;
        self.check_room(lacks.iter().map(|lack| lack.blob.size).sum())?;
        for lack in lacks {
            let base = lack.base.filter(|base| BASE_SIZES.contains(&base.size) && self.obtain(base));
            let sign = |base: Blob| Signature::of(File::open(store.location(&base)).ok()?, base.size).ok();
            self.outlet.queue(&Reply::Want(Want { entry: lack.entry, base: base.and_then(sign) }))?;
        }
        self.outlet.send(&Reply::Send)?;
        lacks.iter().try_for_each(|lack| self.take(lack))?;
        let Request::Sent = self.inlet.message()? else { Err(violation())? };
        let blobs: Vec<_> = lacks.iter().map(|lack| lack.blob).collect();
        Ok(store.sync(&blobs).context(store.folder.display())?)
    }

    fn take(&mut self, lack: &Lack) -> Result<(), Failure> {
        let (store, mut left) = (&self.turn.store, lack.blob.size);
        let place = store.folder.display();
        let mut incoming = store.begin().context(&place)?;
        while left > 0 {
            let length = match (self.inlet.receive()?, &lack.base) {
                (Frame::Data(data), _) if data.len() as u64 <= left => {
                    incoming.write_all(&data).map(|()| data.len() as u64)
                }
                (Frame::Message(Request::Copy { offset, length }), Some(base)) if length <= left => {
                    File::open(store.location(base)).and_then(|mut base| {
                        base.seek(SeekFrom::Start(offset))?;
                        io::copy(&mut base.take(length), &mut incoming)
                    })
                }
                _ => Ok(0),
            };
            left -= Some(length.context(&place)?).filter(|&length| length > 0).ok_or_else(violation)?;
        }
        match incoming.finish(&lack.blob).context(&place)? {
            true => Ok(()),
            false => {
                Err(Error::failure("a file that was sent does not have its digest; deploy again").into())
            }
        }
    }

    /// Says at once what would otherwise show after a long upload.
    fn check_room(&self, needed: u64) -> Result<(), Error> {
        let folder = &self.turn.site.folder;
        let Ok(disk) = statvfs(folder) else { return Ok(()) };
        let free = u128::from(disk.blocks_available()) * u128::from(disk.fragment_size());
        match u64::try_from(free) {
            Ok(free) if free < needed && disk.blocks() > 0 => Err(Error::failure(format_args!(
                "{}: the disk is full: the new files take {}, and {} are free",
                folder.display(),
                HumanBytes(needed),
                HumanBytes(free)
            ))),
            _ => Ok(()),
        }
    }
}

/// The other sites of this key whose names end most like that of `site`. Among equals, the shorter name comes first.
fn neighbours(site: &Hosted, allowed: &Allowed) -> Vec<Hosted> {
    let likeness =
        |name: &str| name.rsplit('.').zip(site.name.rsplit('.')).take_while(|(a, b)| a == b).count();
    let mut names: Vec<_> =
        Hosted::names(&site.folder).filter(|it| *it != site.name && allowed.covers(it)).collect();
    names.sort_by_cached_key(|name| (Reverse(likeness(name)), name.len(), Reverse(name.clone())));
    // However many previews there are, the real site is the one that they are made from.
    let parent =
        names.iter().filter(|name| site.name.ends_with(&format!(".{name}"))).max_by_key(|it| it.len());
    let others = names.iter().filter(|&name| Some(name) != parent);
    parent
        .into_iter()
        .chain(others)
        .take(MAX_NEIGHBOURS)
        .map(|name| Hosted::new(&site.folder, name.clone()))
        .collect()
}

//! Turns an archive that has been found whole into a release, and has it sent to the workers.

use std::time::Instant;

use nix::sys::resource::{Resource, getrlimit};
use shared::archive::{Archive, Residence};
use worker::Release;
use worker::change::{Change, Manifest};
use worker::metrics::Events;

use super::candidate::Candidate;
use super::served::Served;
use super::source::Source;
use crate::options::{Archives, Workers};
use crate::outbox::{Outbox, Parcel};

/// A mapping needs no descriptor, but `sendfile` does. Archives get one in so many of a worker's.
const SHARE_OF_DESCRIPTORS: u64 = 8;
const MAX_DESCRIPTORS: u64 = 1024;

/// Smaller archives gain little by a descriptor, and leave half of them to the others.
const LARGE: u64 = 1 << 20;

pub struct Loader {
    pub options: Archives,
    pub events: Option<&'static Events>,
    pub outbox: Outbox,
    /// Whether there are workers that take changes.
    pub is_running: bool,
    /// Whether an archive reaches workers only by a fork.
    forks: bool,
    /// Whether the workers that serve lack one for that reason.
    pub awaits_fork: bool,
    serial: u64,
    descriptors: u64,
    max_descriptors: u64,
}

impl Loader {
    pub fn new(options: &Archives, workers: &Workers, events: Option<&'static Events>) -> Self {
        let own = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| i128::from(soft));
        let limit = u64::try_from(own).unwrap_or(0).min(workers.descriptors.unwrap_or(u64::MAX));
        // There, a limit on memory counts every new mapping.
        let limits_mappings =
            cfg!(any(target_os = "freebsd", target_os = "macos")) && workers.memory.is_some();
        Self {
            options: options.clone(),
            events,
            outbox: Outbox::default(),
            is_running: false,
            forks: options.residence == Residence::Memory || limits_mappings,
            awaits_fork: false,
            serial: 0,
            descriptors: 0,
            max_descriptors: (limit / SHARE_OF_DESCRIPTORS).min(MAX_DESCRIPTORS),
        }
    }

    pub fn install(&mut self, name: &str, counters: usize, candidate: Candidate, now: Instant) -> Served {
        let Candidate { mut archive, file, state, .. } = candidate;
        if self.descriptors >= self.max_descriptors / if archive.size() < LARGE { 2 } else { 1 } {
            archive.close_file();
        }
        self.descriptors += u64::from(archive.file().is_some());
        self.serial += 1;
        let manifest = Manifest {
            serial: self.serial,
            date: state.version.modified.0.try_into().unwrap_or(0),
            length: archive.size(),
            digest: archive.digest().map(str::to_owned),
            keeps_descriptor: archive.file().is_some(),
            is_indexed: self.options.index,
        };
        let release = Release::new(archive, manifest.serial, manifest.date);
        if self.forks {
            self.outbox.needs_generation |= self.is_running;
            self.awaits_fork = true;
        } else {
            self.send(Change::Site {
                name: name.to_owned(),
                counters,
                release: Some(Parcel { manifest, file }),
            });
        }
        Served::new(release, state, now)
    }

    /// To be called for each that is no longer served.
    pub fn release(&mut self, served: &Served) {
        self.descriptors -= u64::from(served.release.archive.file().is_some());
    }

    pub fn take_down(&mut self, name: &str, counters: usize) {
        self.send(Change::Site { name: name.to_owned(), counters, release: None });
    }

    pub fn send(&mut self, change: Change<Parcel>) {
        self.outbox.changes.extend(self.is_running.then_some(change));
    }

    /// Tells of an archive that was taken up without a signal.
    pub fn announce(&mut self, name: &str, source: &Source, archive: &Archive) {
        let digest = archive.digest().unwrap_or("unknown").escape_debug();
        if source.is_found() {
            self.outbox.info(format!("{name} is serving release {digest}"));
        } else if !self.forks {
            self.events.iter().for_each(|events| events.reloads.add(1));
            self.outbox.info(format!("reloaded: {} is serving release {digest}", source.path().display()));
        }
    }
}

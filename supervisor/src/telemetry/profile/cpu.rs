//! Counts where a worker's processor time goes.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use super::pprof::{Mapping, Profile};
use super::symbols::Symbols;
use crate::os::sampler::{self, MAX_DEPTH};

const PERIOD: Duration = Duration::from_millis(10);
/// How many different stacks are told apart, however long the worker runs.
const SLOTS: usize = 1 << 14;
const MAX_PROBES: usize = 64;

pub struct Recorder {
    stacks: Arc<Stacks>,
    /// These two are taken at the start, since a confined worker cannot open anything.
    memory_map: String,
    program: File,
    started: SystemTime,
}

impl Recorder {
    pub fn start() -> io::Result<Self> {
        let memory_map = String::from_utf8_lossy(&fs::read("/proc/self/maps")?).into_owned();
        let program = File::open("/proc/self/exe")?;
        let slots = (0..SLOTS).map(|_| Slot::default()).collect();
        let stacks = Arc::new(Stacks { slots, unplaced: AtomicU64::new(0) });
        let shared = Arc::clone(&stacks);
        sampler::start(PERIOD, move |stack| shared.count(stack))?;
        Ok(Self { stacks, memory_map, program, started: SystemTime::now() })
    }

    pub fn report(&self) -> Vec<u8> {
        let samples = self.stacks.slots.iter().map(|slot| {
            let stack = slot.stack.iter().map(|address| address.load(Relaxed) as u64);
            (stack.take_while(|&address| address != 0).collect(), slot.count.load(Relaxed))
        });
        let samples = samples.chain([(Vec::new(), self.stacks.unplaced.load(Relaxed))]);
        let mut mappings: Vec<_> = self.memory_map.lines().filter_map(Mapping::parse).collect();
        // The program is the file that holds this very function.
        let here = Self::report as *const () as u64;
        let path = mappings.iter().find(|it| it.addresses.contains(&here)).map(|it| it.path);
        let start = mappings.iter().find(|it| Some(it.path) == path).map_or(0, |it| it.addresses.start);
        mappings.retain(|mapping| mapping.is_code);
        mappings.sort_by_key(|mapping| Some(mapping.path) != path);
        let profile = Profile {
            started: self.started,
            period: PERIOD,
            mappings,
            symbols: Symbols::read(&self.program, start),
            samples: samples.filter(|&(_, count)| count > 0).collect(),
        };
        profile.encode()
    }
}

/// A hash table that signal handlers on several threads can fill at once.
struct Stacks {
    slots: Vec<Slot>,
    unplaced: AtomicU64,
}

#[derive(Default)]
struct Slot {
    /// Zero while the slot is free.
    hash: AtomicU64,
    count: AtomicU64,
    stack: [AtomicUsize; MAX_DEPTH],
}

impl Stacks {
    fn count(&self, stack: &[usize]) {
        let mut hasher = DefaultHasher::new();
        stack.hash(&mut hasher);
        let hash = hasher.finish().max(1);
        let mut probed =
            (0..MAX_PROBES).map(|probe| &self.slots[(hash as usize).wrapping_add(probe) % SLOTS]);
        let slot = probed.find(|slot| match slot.hash.compare_exchange(0, hash, Relaxed, Relaxed) {
            Ok(_) => {
                slot.stack.iter().zip(stack).for_each(|(place, &address)| place.store(address, Relaxed));
                true
            }
            Err(owner) => owner == hash,
        });
        slot.map_or(&self.unplaced, |slot| &slot.count).fetch_add(1, Relaxed);
    }
}

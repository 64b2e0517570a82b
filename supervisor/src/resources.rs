//! What the supervisor holds for as long as the server runs. It is acquired at the start, or inherited in an upgrade.

use std::fs::File;
use std::time::Instant;

use shared::cli::{Context, Result};
use shared::log;
use worker::SharedMemory;
use worker::change::Change;
use worker::metrics::Metrics;

use crate::acme::Acme;
use crate::handover::{self, Exports, Handover, Imports};
use crate::listen::Sockets;
use crate::load::keys::TlsKeys;
use crate::load::{self, Instruments, Loaded};
use crate::logs::Logs;
use crate::options::Options;
use crate::service::pidfile::Pidfile;
use crate::sites::Sites;
use crate::workers::{Generations, MAX_GENERATIONS};

pub struct Resources {
    memory: SharedMemory,
    pub metrics: Metrics,
    pub logs: Logs,
    pub sockets: Sockets,
    pub keys: Option<TlsKeys>,
    pub acme: Option<Acme>,
    pub sites: Option<Sites>,
    /// It goes last, so that a script that waits for it finds the logs written and the ports free.
    pidfile: Option<Pidfile>,
}

impl Resources {
    /// Also loads the first generation.
    pub fn acquire(options: &Options) -> Result<(Self, Generations)> {
        let pidfile = options.service.pidfile.as_deref().map(Pidfile::create).transpose()?;
        let mut memory = SharedMemory::default();
        let metrics = map_metrics(options, &mut memory)?;
        let logs = Logs::open(&options.reporting, metrics.events)?;
        let sockets = Sockets::bind(&options.listen, options.workers.total_threads(), &mut memory)?;
        sockets.choose_congestion(&options.congestion)?;
        let keys = options.tls.as_ref().map(|tls| TlsKeys::new(tls, &mut memory)).transpose()?;
        let acme = options.acme.as_ref().map(|acme| Acme::open(acme, &mut memory)).transpose()?;
        acme.iter().try_for_each(Acme::check)?;
        let sites = Sites::new(options, Some(metrics.events), &mut memory, Vec::new())?;
        let mut resources = Self { memory, metrics, logs, sockets, keys, acme, sites, pidfile };
        let mut generations = Generations::new(&options.workers, metrics);
        generations.add(resources.load(options, &generations)?);
        resources.sockets.announce();
        resources.acme.iter().for_each(Acme::announce);
        Ok((resources, generations))
    }

    /// A failure here would end a running server, so this binds nothing and depends on no file.
    pub fn inherit(
        options: &mut Options,
        handover: Handover,
        mut imports: Imports,
    ) -> Result<(Self, Generations)> {
        let imports = &mut imports;
        (options.workers.processes, options.workers.threads) = (handover.processes, handover.threads);
        let lock = handover.pidfile.map(|lock| imports.take(lock)).transpose()?;
        let pidfile =
            options.service.pidfile.as_deref().zip(lock).map(|(path, lock)| Pidfile::holding(path, lock));
        let regions = handover.memory.into_iter().map(|(label, file)| Ok((label, imports.take(file)?)));
        let mut memory = SharedMemory::inherit(regions.collect::<Result<_>>()?);
        let metrics = map_metrics(options, &mut memory)?;
        let logs = Logs::inherit(&options.reporting, metrics.events, handover.logs, imports)?;
        let sockets = Sockets::inherit(handover.sockets, imports, &mut memory)?;
        let keys = options.tls.as_ref().zip(handover.keys);
        let keys = keys.map(|(tls, keys)| TlsKeys::inherit(tls, &mut memory, keys)).transpose()?;
        let acme = options.acme.as_ref().map(|acme| Acme::open(acme, &mut memory)).transpose()?;
        let sites = Sites::new(options, Some(metrics.events), &mut memory, handover.site_counters)?;
        for label in memory.discard_unused() {
            log::warn!("this program cannot use the shared memory {label}, and starts without what it held");
        }
        let mut generations = Generations::new(&options.workers, metrics);
        generations.inherit(handover.generations, handover.generations_started, imports)?;
        Ok((Self { memory, metrics, logs, sockets, keys, acme, sites, pidfile }, generations))
    }

    /// Writes what [`inherit`](Self::inherit) takes.
    pub fn hand_over(
        &self,
        options: &Options,
        generations: &Generations,
        now: Instant,
    ) -> Result<(File, Exports)> {
        let mut exports = Exports::default();
        let regions = self.memory.regions().iter();
        let (files, site_counters) =
            self.sites.as_ref().map(|it| it.hand_over(&mut exports)).unwrap_or_default();
        let mut handed = generations.hand_over(&mut exports, now);
        let serving = handed.iter_mut().find(|it| matches!(it.phase, handover::Phase::Serving));
        serving.into_iter().zip([files]).for_each(|(generation, files)| generation.files.extend(files));
        let handover = Handover {
            processes: options.workers.processes,
            threads: options.workers.threads,
            pidfile: self.pidfile.as_ref().map(|pidfile| exports.add(&pidfile.lock)),
            memory: regions.map(|(label, file)| (label.clone(), exports.add(file))).collect(),
            sockets: self.sockets.hand_over(&mut exports),
            keys: self.keys.as_ref().map(|keys| keys.hand_over(now)),
            logs: self.logs.hand_over(&mut exports),
            generations: handed,
            generations_started: generations.started,
            site_counters,
        };
        Ok((handover.write(&exports).context("cannot write the handover")?, exports))
    }

    /// Loads everything anew, for a generation.
    pub fn load(&mut self, options: &Options, generations: &Generations) -> Result<Loaded> {
        let instruments = Instruments { access_log: self.logs.access.clone(), metrics: Some(self.metrics) };
        let Self { sockets, keys, acme, sites, .. } = self;
        let inherited = generations.inherited_files();
        let loaded = load::load(
            options,
            sockets,
            keys.as_ref(),
            acme.as_mut(),
            sites.as_mut(),
            inherited,
            instruments,
        );
        if let (Some(acme), Some(sites)) = (acme, sites) {
            acme.assign(sites.names(), sites.outbox());
        }
        loaded
    }

    /// The sites and the certificates that a new worker starts with.
    pub fn take_snapshot(&mut self) -> Vec<Change> {
        self.sites
            .take()
            .into_iter()
            .flat_map(Sites::into_snapshot)
            .chain(self.acme.iter().flat_map(Acme::snapshot))
            .collect()
    }
}

fn map_metrics(options: &Options, memory: &mut SharedMemory) -> Result<Metrics> {
    Metrics::map(memory, MAX_GENERATIONS * options.workers.total_threads()).context("cannot map the counters")
}

//! What the supervisor holds for as long as the server runs. It is acquired at the start, or inherited in an upgrade.

use shared::cli::{Context, Result};
use shared::log;
use worker::SharedMemory;
use worker::metrics::Metrics;

use crate::acme::Acme;
use crate::listen::Sockets;
use crate::load::keys::TlsKeys;
use crate::logs::Logs;
use crate::main_loop::MAX_GENERATIONS;
use crate::options::Options;
use crate::service::pidfile::Pidfile;
use crate::upgrade::handover::{Handover, Imports};

pub struct Resources {
    pub pidfile: Option<Pidfile>,
    pub memory: SharedMemory,
    pub metrics: Metrics,
    pub logs: Logs,
    pub sockets: Sockets,
    pub keys: Option<TlsKeys>,
    pub acme: Option<Acme>,
}

impl Resources {
    pub fn acquire(options: &Options) -> Result<Self> {
        let pidfile = options.service.pidfile.as_deref().map(Pidfile::create).transpose()?;
        let mut memory = SharedMemory::default();
        let metrics = map_metrics(options, &mut memory)?;
        let logs = Logs::open(&options.reporting, metrics.events)?;
        let sockets = Sockets::bind(&options.listen, options.workers.total_threads(), &mut memory)?;
        sockets.choose_congestion(&options.congestion)?;
        let keys = options.tls.as_ref().map(|tls| TlsKeys::new(tls, &mut memory)).transpose()?;
        let acme = options.acme.as_ref().map(|acme| Acme::open(acme, &mut memory)).transpose()?;
        acme.iter().try_for_each(Acme::check)?;
        Ok(Self { pidfile, memory, metrics, logs, sockets, keys, acme })
    }

    /// A failure here would end a running server, so this binds nothing and depends on no file.
    pub fn inherit(options: &Options, handover: Handover, imports: &mut Imports) -> Result<Self> {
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
        for label in memory.discard_unused() {
            log::warn!("this program cannot use the shared memory {label}, and starts without what it held");
        }
        Ok(Self { pidfile, memory, metrics, logs, sockets, keys, acme })
    }
}

fn map_metrics(options: &Options, memory: &mut SharedMemory) -> Result<Metrics> {
    Metrics::map(memory, MAX_GENERATIONS * options.workers.total_threads()).context("cannot map the counters")
}

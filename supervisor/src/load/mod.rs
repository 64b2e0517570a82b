//! Reads everything that a generation serves. Start, reload and `--check` all come through here.

pub mod keys;
pub mod pages;

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use shared::cli::{Context, Result};
use worker::logs::AccessLog;
use worker::metrics::Metrics;
use worker::quic::Channels;
use worker::tls::Tls;
use worker::{Service, Settings, Timeouts};

use self::keys::TlsKeys;
use crate::acme::Acme;
use crate::listen::Sockets;
use crate::options::{Content, Options, alt_svc};
use crate::os;
use crate::sites::Sites;

/// What each worker of a generation inherits. The supervisor drops it when the generation starts to drain.
pub struct Loaded {
    pub service: Service,
    pub tls: Option<Tls>,
    pub channels: Option<Channels>,
}

/// Where workers report what they do. These outlast every generation.
#[derive(Default)]
pub struct Instruments {
    pub access_log: Option<AccessLog>,
    pub metrics: Option<Metrics>,
}

/// The sites come after the rest, since running workers get their changes even if no generation follows.
pub fn load<'a>(
    options: &Options,
    sockets: &mut Sockets,
    keys: Option<&TlsKeys>,
    mut acme: Option<&mut Acme>,
    sites: Option<&mut Sites>,
    inherited: impl Iterator<Item = (&'a Path, &'a File)>,
    instruments: Instruments,
) -> Result<Loaded> {
    let (tls, expiries) = keys.map(|keys| keys.load(acme.as_deref_mut())).transpose()?.unzip();
    let content = match &options.content {
        // A worker gets them as they are when it is forked.
        Content::Archives(_) => worker::Content::Sites(worker::Sites::new(None, Vec::new())),
        Content::Dummy { body, .. } => worker::Content::Dummy(*body),
    };
    let service = Service::new(content, settings(options, sockets, instruments)?)
        .with_proxies(options.proxy.proxies())
        .with_base_path(options.proxy.base_path.clone())
        .with_expiries(expiries.unwrap_or_default())
        .with_congestion(options.congestion.quic, options.congestion.tries_bbr)
        .with_site_counters(sites.as_ref().map(|sites| sites.counters()).unwrap_or_default())
        .with_memory(options.workers.memory, options.workers.threads)
        .with_logged_hosts(options.reporting.logs_hosts);
    let challenges = acme.iter().flat_map(|acme| acme.challenges());
    let service = challenges.fold(service, |service, table| service.with_challenges(Some(table)));
    sites.map(|sites| sites.load(inherited)).transpose()?;
    // Last, so that a load that fails does not use up the channels that the serving workers know of.
    let channels = sockets.next_channels().context("cannot make the sockets that forward QUIC packets")?;
    Ok(Loaded { service, tls, channels })
}

fn settings(options: &Options, sockets: &Sockets, instruments: Instruments) -> Result<Settings> {
    let answers = &options.answers;
    // Our own ports are not the proxy's.
    let https_port = sockets.https_port().filter(|_| !options.proxy.protocol);
    Ok(Settings {
        hosts: answers.hosts,
        security_headers: answers.security_headers,
        tls_security_headers: answers.tls_security_headers,
        alt_svc: answers.alt_svc.clone().or_else(|| alt_svc::derive(sockets.quic_addresses())),
        special_pages: answers.special_pages,
        pages: if answers.special_pages { pages::special(options.build)? } else { Vec::new() },
        redirect_https: answers.redirect_https.then(|| https_port.unwrap_or(443)),
        acme_challenges: answers.acme_challenges.as_deref().map(open_folder).transpose()?,
        timeouts: answers.timeouts.then(Timeouts::default),
        delay: answers.delay,
        sendfile: !os::is_portable(),
        access_log: instruments.access_log,
        metrics: instruments.metrics,
    })
}

fn open_folder(path: &Path) -> Result<OwnedFd> {
    let opened = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path);
    opened.map(OwnedFd::from).context(format_args!("--acme-challenges {}", path.display()))
}

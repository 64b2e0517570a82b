//! Which site serves which host. Each thread has a table of its own, and changes it between two turns.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;

use crate::change::{Change, DEFAULT_SITE};
use crate::paging::Pager;
use crate::release::{Lease, Release};
use crate::telemetry::counters::SiteCounters;

#[derive(Default)]
pub(crate) struct Table {
    default: Option<Site>,
    /// A wildcard is kept as `.example.com`.
    hosts: HashMap<Box<[u8]>, Host>,
    /// It grows with each new release, whose mapping may have the addresses of an earlier one.
    pub epoch: u64,
    /// The latest `Last-Modified` of any release so far.
    pub latest_date: u64,
}

enum Host {
    Site(Site),
    /// By the site's key, so that it can never lead to another.
    Alias(Box<[u8]>),
}

pub(crate) struct Site {
    served: Option<Served>,
    /// Only if there is a listener for metrics.
    pub counters: Option<&'static SiteCounters>,
}

pub(crate) struct Served {
    pub release: Lease,
    /// The whole archive. A slice of it keeps the mapping.
    pub bytes: Bytes,
}

impl Table {
    /// The only site, if the host has no say in choosing it.
    #[inline(always)]
    pub fn sole(&self) -> Option<&Site> {
        self.default.as_ref().filter(|_| self.hosts.is_empty())
    }

    /// The site of this very host, or of the longest wildcard, or the default.
    pub fn of_host(&self, host: &[u8]) -> Option<&Site> {
        // No name in the DNS is longer; this bounds the number of look-ups.
        const MAX_HOST: usize = 253;
        let host = if host.len() > MAX_HOST { b"" } else { host };
        let suffixes = memchr::memchr_iter(b'.', host).map(|dot| &host[dot..]);
        let site = |key: &[u8]| match self.hosts.get(key)? {
            Host::Alias(key) => self.hosts.get(key)?.site(),
            host => host.site(),
        };
        std::iter::once(host).chain(suffixes).find_map(site).or(self.default.as_ref())
    }

    /// Each with its name, in no order.
    pub fn sites(&self) -> impl Iterator<Item = (String, &Site)> {
        let name = |key: &[u8]| {
            format!("{}{}", if key.starts_with(b".") { "*" } else { "" }, String::from_utf8_lossy(key))
        };
        let hosts = self.hosts.iter().filter_map(move |(key, host)| Some((name(key), host.site()?)));
        self.default.iter().map(|site| (DEFAULT_SITE.to_owned(), site)).chain(hosts)
    }

    /// Passes over a change that is not about sites.
    pub fn apply(&mut self, change: Change, all_counters: &'static [SiteCounters], pager: &mut Pager) {
        let replaced = match change {
            Change::Site { name, counters, release } => {
                let served = release.map(|release| self.admit(release, pager));
                let site = Site { served, counters: all_counters.get(counters) };
                if name == DEFAULT_SITE {
                    self.default.replace(site).map(Host::Site)
                } else {
                    self.hosts.insert(key(&name).into(), Host::Site(site))
                }
            }
            Change::Alias { name, site } => {
                self.hosts.insert(key(&name).into(), Host::Alias(key(&site).into()))
            }
            Change::Removal { name } => self.hosts.remove(key(&name)),
            Change::Revocation { serial } => return pager.revoke(serial),
            Change::Certificate { .. } | Change::Expiry { .. } => None,
        };
        if let Some(Host::Site(Site { served: Some(served), .. })) = replaced {
            pager.retire(&served.release);
        }
    }

    fn admit(&mut self, release: Arc<Release>, pager: &mut Pager) -> Served {
        let lease = Lease::new(release);
        pager.add(&lease);
        self.epoch += 1;
        self.latest_date = self.latest_date.max(lease.archive.latest_date());
        Served { release: lease.clone(), bytes: Bytes::from_owner(lease) }
    }
}

impl Host {
    fn site(&self) -> Option<&Site> {
        if let Self::Site(site) = self { Some(site) } else { None }
    }
}

impl Site {
    /// Nothing while the site is down.
    #[inline(always)]
    pub fn served(&self) -> Option<&Served> {
        self.served.as_ref().filter(|served| !served.release.is_revoked())
    }
}

fn key(name: &str) -> &[u8] {
    name.trim_start_matches('*').as_bytes()
}

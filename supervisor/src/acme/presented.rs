//! The certificate that workers present for each host, and the expiries in their metrics.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;

use worker::change::{Bundle, Change};
use worker::tls::Certificate;

use super::held::Held;
use super::subscription::Subscription;
use crate::outbox::Outbox;

/// Stands for every host that has no certificate of its own.
const OTHERS: &str = "";

pub struct Presented {
    /// The names in the certificates from files, which rank first. Nothing if there is no such file.
    in_files: Option<BTreeSet<String>>,
    hosts: BTreeMap<String, Bundle>,
    expiries: BTreeMap<String, u64>,
    /// What `--domain` had at the start. It serves a name that has become a site's, until that has its own.
    of_domain: Option<Held>,
}

impl Presented {
    pub fn new(of_domain: Option<Held>) -> Self {
        Self { in_files: None, hosts: BTreeMap::new(), expiries: BTreeMap::new(), of_domain }
    }

    pub fn defer_to(&mut self, files: &[Certificate]) {
        self.in_files = (!files.is_empty()).then(|| files.iter().flat_map(Certificate::names).collect());
    }

    pub fn is_in_files(&self, name: &str) -> bool {
        let wildcard = || name.split_once('.').map(|(_, domain)| format!("*.{domain}"));
        self.in_files
            .as_ref()
            .is_some_and(|it| it.contains(name) || wildcard().is_some_and(|any| it.contains(&any)))
    }

    /// Tells the workers what has changed. `domain` is among `all`, and `placeholder` is self-signed for its names.
    pub fn update<'a>(
        &mut self,
        all: impl Iterator<Item = &'a Subscription>,
        domain: Option<&Subscription>,
        placeholder: &Bundle,
        outbox: &mut Outbox,
    ) {
        let (mut hosts, mut expiries) = (BTreeMap::new(), BTreeMap::new());
        if let Some(domain) = domain {
            let names = domain.schedule.names.iter().filter(|name| !self.is_in_files(name));
            hosts.extend(names.map(|name| (name.clone(), placeholder.clone())));
            let default = domain.current.as_ref().filter(|_| self.in_files.is_none());
            hosts.extend(default.map(|held| (OTHERS.to_owned(), held.bundle.clone())));
        }
        for subscription in all {
            let names = &subscription.schedule.names;
            expiries.extend(names.first().map(|name| (name.clone(), subscription.expiry())));
            for name in names.iter().filter(|name| !self.is_in_files(name)) {
                // A name that has moved to another site keeps what it had, until that site's certificate has it.
                let bundle =
                    subscription.certificate_of(name).map(|held| &held.bundle).or(self.hosts.get(name));
                let bundle =
                    bundle.or_else(|| Some(&self.of_domain.as_ref().filter(|it| it.covers(name))?.bundle));
                hosts.extend(bundle.map(|bundle| (name.clone(), bundle.clone())));
            }
        }
        let changed = differences(&mut self.hosts, hosts, |a, b| Arc::ptr_eq(&a.pem, &b.pem));
        outbox.changes.extend(changed.map(|(host, bundle)| Change::Certificate { host, bundle }));
        let changed = differences(&mut self.expiries, expiries, u64::eq);
        outbox.changes.extend(changed.map(|(name, time)| Change::Expiry { name, time }));
    }

    /// What a new worker starts with.
    pub fn snapshot(&self) -> impl Iterator<Item = Change> {
        let hosts =
            self.hosts.clone().into_iter().map(|(host, it)| Change::Certificate { host, bundle: Some(it) });
        hosts.chain(
            self.expiries.clone().into_iter().map(|(name, it)| Change::Expiry { name, time: Some(it) }),
        )
    }
}

/// Puts `new` in the place of `known`, and gives the entries that differ.
fn differences<T: Clone>(
    known: &mut BTreeMap<String, T>,
    new: BTreeMap<String, T>,
    is_same: impl Fn(&T, &T) -> bool,
) -> impl Iterator<Item = (String, Option<T>)> {
    let mut old = mem::replace(known, new);
    let changed = known.iter().filter(|&(key, new)| !old.remove(key).is_some_and(|old| is_same(&old, new)));
    let changed: Vec<_> = changed.map(|(key, new)| (key.clone(), Some(new.clone()))).collect();
    changed.into_iter().chain(old.into_keys().map(|key| (key, None)))
}

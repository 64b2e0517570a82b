//! The certificate of one set of names: those of `--domain`, or those of a site.

use shared::cli::{Error, Result};
use shared::log;

use super::held::{Coverage, Held};
use super::schedule::{Failure, Schedule, Task};
use super::store::{CERTIFICATE, EARLIER, Store};

pub struct Subscription {
    store: Store,
    pub schedule: Schedule,
    /// The last that was issued. It may have expired, or lack a name.
    pub current: Option<Held>,
    /// It serves a name that has failed since, for as long as that lasts.
    earlier: Option<Held>,
    /// Nothing is ordered before this, so that a site's links can follow its file.
    pub not_before: u64,
}

impl Subscription {
    /// Reads the state, and writes nothing. What is damaged is logged and done without.
    pub fn open(store: Store, names: &[String], now: u64) -> Self {
        let schedule = or_log(store.schedule(), "starting a new one").unwrap_or_default().resume(names, now);
        let mut subscription = Self { store, schedule, current: None, earlier: None, not_before: 0 };
        subscription.reread();
        subscription
    }

    /// Takes up a certificate that someone else has put in the state.
    pub fn reread(&mut self) {
        for (name, held) in [(CERTIFICATE, &mut self.current), (EARLIER, &mut self.earlier)] {
            let remedy = if held.is_some() { "keeping the one in memory" } else { "ordering another" };
            *held = or_log(self.store.certificate(name, held.as_ref()), remedy).or(held.take());
        }
    }

    pub fn coverage(&self) -> Option<&Coverage> {
        self.current.as_ref().map(|held| &held.coverage)
    }

    pub fn certificate_of(&self, name: &String) -> Option<&Held> {
        self.current.iter().chain(&self.earlier).find(|held| held.covers(name))
    }

    /// While a name has no certificate it is 0, so that an alert on expiry covers that too.
    pub fn expiry(&self) -> u64 {
        let expiry = |name| self.certificate_of(name).map_or(0, |held| held.coverage.issuance.not_after);
        self.schedule.names.iter().map(expiry).min().unwrap_or(0)
    }

    pub fn next(&self, now: u64) -> (Task, u64) {
        let (task, due) = self.schedule.next(self.coverage(), now);
        (task, due.max(self.not_before))
    }

    pub fn announce(&self, now: u64) {
        let names = self.schedule.names.join(", ");
        let first_retry = self.schedule.names.iter().map(|name| self.schedule.allowed_at(name)).max();
        match (
            self.expiry(),
            self.schedule.next(None, now).1.max(first_retry.unwrap_or(0)).saturating_sub(now),
        ) {
            (0, 0) => log::info!("acme: a self-signed certificate serves until one for {names} is issued"),
            (0, wait) => {
                log::warn!("acme: earlier attempts for {names} failed; trying again in {}", span(wait))
            }
            (expiry, _) => log::info!("acme: the certificate for {names} is valid until {}", date(expiry)),
        }
    }

    /// Records the attempt as failed before it begins, so that not even a crash lets the next come sooner.
    pub fn begin(&mut self, task: Task, now: u64) -> Result<()> {
        self.schedule.begin(task, self.current.as_ref().map(|held| &held.coverage), now);
        self.store.save_schedule(&self.schedule)
    }

    pub fn save(&self) {
        or_log(self.store.save_schedule(&self.schedule).map(Some), "a restart would not know of this step");
    }

    /// The order is kept until its certificate is on disk, so that a full disk costs no second one.
    ///
    /// Gives its names, and whether it only renews the one before.
    pub fn accept(&mut self, chain: &str, now: u64) -> Result<(Vec<String>, bool)> {
        let names = self.schedule.names_to_order(now);
        let order = self.schedule.order.take().ok_or_else(|| Error::failure("nothing was ordered"))?;
        let new =
            Held::parse(format!("{}\n{}", chain.trim(), order.key), "what the authority sent".as_ref())?;
        if !names.iter().all(|name| new.covers(name)) {
            return Err(Error::failure("the new certificate lacks a name"));
        }
        let is_needed =
            |old: &&Held| self.schedule.names.iter().any(|name| old.covers(name) && !new.covers(name));
        let earlier = self.current.as_ref().filter(is_needed).cloned();
        let saved = earlier.iter().try_for_each(|earlier| self.store.save_certificate(EARLIER, earlier));
        let saved = saved.and_then(|()| self.store.save_certificate(CERTIFICATE, &new));
        saved.inspect_err(|_| self.schedule.order = Some(order))?;

        let is_same =
            |old: &Held| old.coverage.names.len() == names.len() && names.iter().all(|it| old.covers(it));
        let is_renewal = self.current.replace(new).is_some_and(|old| is_same(&old));
        self.earlier = earlier.or(self.earlier.take());
        self.schedule.succeed(&names, is_renewal, now);
        Ok((names, is_renewal))
    }

    /// `names` are those that the attempt was for.
    pub fn fail(&mut self, task: Task, names: &[String], failure: &Failure, now: u64) {
        self.schedule.fail(task, failure, now);
        let (cause, blamed) = (&failure.cause, names.iter().filter(|name| failure.names.contains(name)));
        let blamed: Vec<_> = blamed.cloned().collect();
        let due = blamed.iter().map(|name| self.schedule.allowed_at(name)).min();
        let wait = span(due.unwrap_or_else(|| self.next(now).1).saturating_sub(now));
        let names = if blamed.is_empty() { names } else { &blamed }.join(", ");
        match task {
            Task::Order => {
                log::error!("acme: cannot get a certificate for {names}: {cause}; trying again in {wait}")
            }
            Task::Ask => log::warn!("acme: cannot ask the authority when to renew: {cause}"),
        }
    }
}

pub fn or_log<T>(outcome: Result<Option<T>>, remedy: &str) -> Option<T> {
    outcome.inspect_err(|cause| log::error!("acme: {cause}; {remedy}")).ok().flatten()
}

pub fn date(second: u64) -> String {
    let mut text = Vec::new();
    worker::logs::rfc3339(second, &mut text);
    String::from_utf8_lossy(&text).into_owned()
}

fn span(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds}s"),
        120..7200 => format!("{}m", seconds.div_ceil(60)),
        _ => format!("{}h", seconds.div_ceil(3600)),
    }
}

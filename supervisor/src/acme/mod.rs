//! Keeps a certificate for the names of `--domain` (RFC 8555).
//!
//! The supervisor decides when to act, and alone reads and writes the state. For each attempt it forks a confined
//! client, which talks to the authority and reports each step. So a client can die at any point and lose nothing.

mod attempt;
mod client;
mod connector;
mod https;
mod job;
mod schedule;
mod store;

use std::time::{Duration, Instant, UNIX_EPOCH};

use shared::cli::{Context, Error, Result};
use shared::log;
use worker::SharedMemory;
use worker::metrics::Expiry;
use worker::tls::{Algorithm, Certificate, Challenges, Issuance};

use self::attempt::{Attempt, Role};
use self::job::{Job, Report};
use self::schedule::{Schedule, Task};
use self::store::Store;
use crate::options;

/// How often a reload is asked for while a new certificate is not being served, as when an archive is broken.
const INSTALL_INTERVAL: Duration = Duration::from_secs(60);

pub struct Acme {
    options: options::Acme,
    store: Store,
    schedule: Schedule,
    /// The last that was issued. It may have expired, or lack a name.
    certificate: Option<Certificate>,
    /// Self-signed, for the names that the other lacks.
    placeholder: Certificate,
    pub challenges: &'static Challenges,
    attempt: Option<(Task, Attempt)>,
    /// The last generation that was loaded without the new certificate, and when to ask for another.
    installation: Option<(u64, Instant)>,
}

impl Acme {
    /// Reads the state, and writes nothing. What is damaged is logged and done without.
    pub fn open(options: &options::Acme, memory: &mut SharedMemory) -> Result<Self> {
        let placeholder = Algorithm::P256.self_signed_pem(&options.names).map_err(Error::failure);
        let placeholder =
            placeholder.and_then(|pem| Certificate::from_pem(&pem, "".as_ref()).map_err(Error::failure));
        let store = Store::new(options);
        let schedule = or_log(store.schedule(), "starting a new one").unwrap_or_default();
        or_log(store.account_key(), "the next order will deal with it");
        let mut acme = Self {
            options: options.clone(),
            schedule: schedule.resume(&options.names, unix_time()),
            store,
            certificate: None,
            placeholder: placeholder.context("cannot make a self-signed certificate")?,
            challenges: Challenges::share(memory).context("cannot map the table of ACME challenges")?,
            attempt: None,
            installation: None,
        };
        acme.reread();
        Ok(acme)
    }

    /// Finds out whether the authority could be trusted and the state written.
    pub fn check(&self) -> Result<()> {
        https::roots(self.options.root.as_deref())?;
        self.store.check().context(format_args!("--acme-state {}", self.options.state.display()))
    }

    pub fn announce(&self) {
        let (names, now) = (self.options.names.join(", "), unix_time());
        match (self.held(), self.schedule.next(None, now).1.saturating_sub(now)) {
            (Some(held), _) => {
                log::info!("acme: the certificate for {names} is valid until {}", date(held.not_after))
            }
            (None, 0) => log::info!("acme: a self-signed certificate serves until one for {names} is issued"),
            (None, wait) => {
                log::warn!("acme: earlier attempts for {names} failed; trying again in {}", span(wait))
            }
        }
    }

    /// Takes up a certificate that someone else has put in the state.
    pub fn reread(&mut self) {
        let remedy =
            if self.certificate.is_some() { "keeping the one in memory" } else { "ordering another" };
        self.certificate = or_log(self.store.certificate(), remedy).or(self.certificate.take());
    }

    /// What to present, the best first.
    pub fn certificates(&self) -> impl Iterator<Item = Certificate> {
        self.certificate.iter().chain(self.held().is_none().then_some(&self.placeholder)).cloned()
    }

    /// While there is no certificate for all the names, the time is 0, so that an alert on expiry covers that too.
    pub fn expiry(&self) -> Expiry {
        let time = self.held().map_or(0, |held| held.not_after);
        Expiry { name: self.options.names[0].clone(), source: "acme".to_owned(), time }
    }

    /// Starts an attempt if one is due. It returns something in a child alone.
    pub fn spawn(&mut self, now: Instant) -> Option<Role> {
        let (task, due) = self.schedule.next(self.held().as_ref(), unix_time());
        if self.attempt.is_some() || unix_time() < due {
            return None;
        }
        match self.prepare(task).and_then(|job| Attempt::start(job, now).context("cannot fork")) {
            Ok(Err(role)) => return Some(role),
            Ok(Ok(attempt)) => self.attempt = Some((task, attempt)),
            Err(cause) => self.fail(task, &cause.to_string(), None),
        }
        None
    }

    /// Acts on what the client has reported. `latest` is the number of the last generation that was loaded.
    pub fn poll(&mut self, latest: u64, now: Instant) {
        while let Some((task, report)) =
            self.attempt.as_mut().and_then(|(task, it)| Some((*task, it.poll(now)?)))
        {
            self.attempt.take_if(|_| report.is_final());
            match report {
                Report::Ordered(order) => self.schedule.place(order, self.held().as_ref(), unix_time()),
                Report::Abandoned => self.schedule.order = None,
                Report::Issued { chain } => match self.accept(&chain) {
                    Ok(()) => self.installation = Some((latest, now)),
                    Err(cause) => self.fail(task, &cause.to_string(), None),
                },
                Report::Advised { window, ask_again_in } => {
                    let chance = getrandom::u64().unwrap_or_default();
                    self.schedule.advise(window, chance, ask_again_in, unix_time());
                }
                Report::Failed { cause, retry_after } => self.fail(task, &cause, retry_after),
            }
            if self.schedule.order.is_none() {
                self.challenges.clear();
            }
            or_log(
                self.store.save_schedule(&self.schedule).map(Some),
                "a restart would not know of this step",
            );
        }
    }

    /// Whether to reload now for the sake of a new certificate, given the number of the serving generation.
    pub fn wants_reload(&mut self, serving: Option<u64>, now: Instant) -> bool {
        self.installation.take_if(|(without, _)| serving > Some(*without));
        let due = self.installation.as_mut().filter(|(_, due)| *due <= now);
        due.map(|(_, due)| *due = now + INSTALL_INTERVAL).is_some()
    }

    /// Ends the attempt under way. The next resumes its order.
    pub fn interrupt(&mut self) {
        self.attempt = None;
    }

    /// The certificate, if it is for all the names.
    fn held(&self) -> Option<Issuance> {
        self.certificate.as_ref().and_then(|certificate| self.covering(certificate))
    }

    fn covering(&self, certificate: &Certificate) -> Option<Issuance> {
        let names = certificate.names();
        certificate.issuance().filter(|_| self.options.names.iter().all(|name| names.contains(name)))
    }

    /// Records the attempt as failed before it begins, so that not even a crash lets the next come sooner.
    fn prepare(&mut self, task: Task) -> Result<Job> {
        let held = self.held();
        self.schedule.begin(task, held.as_ref(), unix_time());
        self.store.save_schedule(&self.schedule)?;
        Ok(Job {
            task,
            options: self.options.clone(),
            account_key: self.store.usable_account_key(unix_time())?,
            order: self.schedule.order.clone(),
            held,
            challenges: self.challenges,
        })
    }

    /// The order is kept until its certificate is on disk, so that a full disk costs no second one.
    fn accept(&mut self, chain: &str) -> Result<()> {
        let order = self.schedule.order.take().ok_or_else(|| Error::failure("nothing was ordered"))?;
        let bundle = format!("{}\n{}", chain.trim(), order.key);
        let certificate =
            Certificate::from_pem(&bundle, "what the authority sent".as_ref()).map_err(Error::failure)?;
        let issued =
            self.covering(&certificate).ok_or_else(|| Error::failure("the new certificate lacks a name"))?;
        self.store.save_certificate(&bundle).inspect_err(|_| self.schedule.order = Some(order))?;

        self.schedule.succeed();
        self.certificate = Some(certificate);
        let names = self.options.names.join(", ");
        log::info!("acme: obtained a certificate for {names}, valid until {}", date(issued.not_after));
        Ok(())
    }

    fn fail(&mut self, task: Task, cause: &str, retry_after: Option<u64>) {
        let now = unix_time();
        self.schedule.fail(task, retry_after, now);
        let wait = span(self.schedule.next(self.held().as_ref(), now).1.saturating_sub(now));
        let names = self.options.names.join(", ");
        match task {
            Task::Order => {
                log::error!("acme: cannot get a certificate for {names}: {cause}; trying again in {wait}")
            }
            Task::Ask => log::warn!("acme: cannot ask the authority when to renew: {cause}"),
        }
    }
}

fn or_log<T>(outcome: Result<Option<T>>, remedy: &str) -> Option<T> {
    outcome.inspect_err(|cause| log::error!("acme: {cause}; {remedy}")).ok().flatten()
}

fn unix_time() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn date(second: u64) -> String {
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

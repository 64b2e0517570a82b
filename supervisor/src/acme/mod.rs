//! Keeps a certificate for the names of `--domain`, and one for those of each site (RFC 8555).
//!
//! The supervisor decides when to act, and alone reads and writes the state. For each attempt it forks a confined
//! client, which talks to the authority and reports each step. So a client can die at any point and lose nothing.

mod attempt;
mod client;
mod connector;
mod held;
mod https;
mod job;
mod limits;
mod presented;
mod queue;
mod schedule;
mod store;
mod subscription;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant, UNIX_EPOCH};

use shared::cli::{Context, Result};
use worker::SharedMemory;
use worker::change::{Bundle, Change};
use worker::tls::{Algorithm, Certificate, Challenges};

use self::attempt::{Attempt, Role};
use self::job::{Job, Report};
use self::limits::Limits;
use self::presented::Presented;
use self::queue::{MAX_ATTEMPTS, Queue, Turn};
use self::schedule::{Failure, Task, WEEK};
use self::store::{CERTIFICATE, Store};
use self::subscription::{Subscription, date, or_log};
use crate::options::{self, parse_name};
use crate::outbox::Outbox;

/// The key of the subscription for `--domain`. That of a site is its name.
const DOMAIN: &str = "";

/// Between the starts of two attempts. Let's Encrypt allows an address five requests a second for its account.
const PACE: Duration = Duration::from_millis(200);

pub struct Acme {
    options: options::Acme,
    store: Store,
    subscriptions: BTreeMap<String, Subscription>,
    queue: Queue,
    lanes: Vec<Lane>,
    next_start: Instant,
    /// Self-signed, for the names that have nothing better.
    placeholder: Bundle,
    presented: Presented,
    /// The names of sites that no authority would certify. Each is logged once.
    unfit: BTreeSet<String>,
}

/// Room for one attempt.
struct Lane {
    challenges: &'static Challenges,
    attempt: Option<(Turn, Attempt)>,
}

impl Acme {
    /// Reads the state, and writes nothing. What is damaged is logged and done without.
    pub fn open(options: &options::Acme, memory: &mut SharedMemory) -> Result<Self> {
        let placeholder = Algorithm::P256.self_signed_pem(&options.names).map_err(|error| error.to_string());
        let (store, now) = (Store::new(options), unix_time());
        or_log(store.account_key(), "the next order will deal with it");
        let domain = || (DOMAIN.to_owned(), Subscription::open(Store::new(options), &options.names, now));
        let presented = Presented::new(store.certificate(CERTIFICATE, None).ok().flatten());
        let schedules = store.recent_schedules(Duration::from_secs(WEEK));
        let lane = |_| Challenges::share(memory).map(|challenges| Lane { challenges, attempt: None });
        let lanes = (0..MAX_ATTEMPTS).map(lane).collect::<Result<_, _>>();
        Ok(Self {
            options: options.clone(),
            subscriptions: (!options.names.is_empty()).then(domain).into_iter().collect(),
            queue: Queue::new(Limits::new(options.is_lets_encrypt(), schedules, now)),
            store,
            lanes: lanes.context("cannot map the table of ACME challenges")?,
            next_start: Instant::now(),
            placeholder: placeholder
                .and_then(Bundle::try_from)
                .context("cannot make a self-signed certificate")?,
            presented,
            unfit: BTreeSet::new(),
        })
    }

    /// Finds out whether the authority could be trusted and the state written.
    pub fn check(&self) -> Result<()> {
        https::roots(self.options.root.as_deref())?;
        self.store.check().context(format_args!("--acme-state {}", self.options.state.display()))
    }

    pub fn announce(&self) {
        self.subscriptions.get(DOMAIN).into_iter().for_each(|domain| domain.announce(unix_time()));
        let sites = || self.subscriptions.iter().filter(|(key, _)| *key != DOMAIN);
        let (count, ready) =
            (sites().count(), sites().filter(|(_, site)| site.expiry() > unix_time()).count());
        if count > 0 {
            shared::log::info!("acme: {ready} of {count} sites have a certificate for all their names");
        }
    }

    /// For SIGHUP: takes up certificates that someone else has put in the state, and tries again what has failed.
    pub fn reread(&mut self) {
        for subscription in self.subscriptions.values_mut() {
            subscription.reread();
            subscription.schedule.hurry(unix_time());
        }
        self.queue.hurry();
    }

    /// No site orders a name that one of these certificates from files has.
    pub fn defer_to(&mut self, files: &[Certificate]) {
        self.presented.defer_to(files);
    }

    /// Follows the sites. Each has its own name first.
    pub fn assign(&mut self, sites: Vec<Vec<String>>, outbox: &mut Outbox) {
        let (mut before, now) = (mem::take(&mut self.subscriptions), unix_time());
        self.subscriptions.extend(before.remove_entry(DOMAIN));
        let logged = mem::take(&mut self.unfit);
        for mut names in sites {
            let Some(key) = names.first().cloned() else { continue };
            let is_elsewhere =
                |name: &String| self.options.names.contains(name) || self.presented.is_in_files(name);
            names.retain(|name| !name.starts_with('*') && !is_elsewhere(name));
            self.unfit.extend(names.extract_if(.., |name| parse_name(name).is_err()));
            names.truncate(Challenges::CAPACITY);
            let subscription = match before.remove(&key) {
                _ if names.is_empty() => continue,
                Some(known) if known.schedule.names == names => known,
                known => {
                    let mut it =
                        known.unwrap_or_else(|| Subscription::open(self.store.of_site(&key), &names, now));
                    (it.schedule, it.not_before) = (it.schedule.resume(&names, now), now + 1);
                    it
                }
            };
            self.subscriptions.insert(key, subscription);
        }
        for name in self.unfit.difference(&logged) {
            shared::log::warn!("acme: {name} gets no certificate, as no authority accepts such a name");
        }
        for lane in &mut self.lanes {
            let is_wanted = |turn: &Turn| {
                let names = self.subscriptions.get(&turn.key).map(|it| &it.schedule.names);
                names.is_some_and(|names| turn.names.iter().all(|name| names.contains(name)))
            };
            lane.attempt.take_if(|(turn, _)| !is_wanted(turn));
        }
        self.queue.wake();
        self.present(outbox);
    }

    /// What a generation presents to a client that none of the others suits, the best first.
    pub fn certificates(&self) -> impl Iterator<Item = Certificate> {
        let current = self.subscriptions.get(DOMAIN).and_then(|domain| domain.current.as_ref());
        current
            .map(|held| &held.bundle)
            .into_iter()
            .chain([&self.placeholder])
            .map(|it| it.certificate.clone())
    }

    pub fn challenges(&self) -> impl Iterator<Item = &'static Challenges> {
        self.lanes.iter().map(|lane| lane.challenges)
    }

    /// What a new worker starts with.
    pub fn snapshot(&self) -> impl Iterator<Item = Change> {
        self.presented.snapshot()
    }

    /// The sockets on which the clients report.
    pub fn awaited(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.lanes.iter().filter_map(|lane| Some(lane.attempt.as_ref()?.1.awaited()))
    }

    /// Starts an attempt if one is due. It returns something in a child alone.
    pub fn spawn(&mut self, now: Instant) -> Option<Role> {
        let running: Vec<_> = self.lanes.iter().filter_map(|lane| Some(&lane.attempt.as_ref()?.0)).collect();
        let (lane, time) = (self.lanes.iter().position(|lane| lane.attempt.is_none()), unix_time());
        let lane = lane.filter(|_| now >= self.next_start)?;
        let (key, task) = self.queue.next(&self.subscriptions, &running, time)?;
        let (subscription, lane) = (self.subscriptions.get_mut(&key)?, &mut self.lanes[lane]);
        self.next_start = now + PACE;
        lane.challenges.clear();
        let begun = subscription.begin(task, time);
        let names = subscription.schedule.names_to_order(time);
        let job = begun.and_then(|()| self.store.usable_account_key(time)).map(|account_key| Job {
            task,
            options: self.options.clone(),
            names: names.clone(),
            account_key,
            order: subscription.schedule.order.clone(),
            held: subscription.coverage().map(|held| held.issuance.clone()),
            challenges: lane.challenges,
        });
        match job.and_then(|job| Attempt::start(job, now).context("cannot fork")) {
            Ok(Err(role)) => return Some(role),
            Ok(Ok(attempt)) => lane.attempt = Some((Turn { key, task, names }, attempt)),
            Err(cause) => {
                subscription.fail(task, &names, &Failure::new(cause), time);
                self.queue.note_outage(time);
            }
        }
        None
    }

    /// Acts on what the clients have reported.
    pub fn poll(&mut self, outbox: &mut Outbox, now: Instant) {
        let mut has_issued = false;
        for lane in &mut self.lanes {
            while let Some((turn, attempt)) = &mut lane.attempt
                && let Some(subscription) = self.subscriptions.get_mut(&turn.key)
                && let Some(report) = attempt.poll(now)
            {
                let is_final = report.is_final();
                has_issued |= matches!(report, Report::Issued { .. });
                if let Err(cause) = take_report(report, turn, subscription, &mut self.queue, outbox) {
                    subscription.fail(turn.task, &turn.names, &Failure::new(cause), unix_time());
                }
                if subscription.schedule.order.is_none() {
                    lane.challenges.clear();
                }
                subscription.save();
                lane.attempt.take_if(|_| is_final);
                self.queue.wake();
            }
        }
        if has_issued {
            self.present(outbox);
        }
    }

    /// Ends the attempts under way. The next ones resume their orders.
    pub fn interrupt(&mut self) {
        self.lanes.iter_mut().for_each(|lane| lane.attempt = None);
        self.queue.wake();
    }

    fn present(&mut self, outbox: &mut Outbox) {
        self.presented.update(
            self.subscriptions.values(),
            self.subscriptions.get(DOMAIN),
            &self.placeholder,
            outbox,
        );
    }
}

fn take_report(
    report: Report,
    turn: &Turn,
    subscription: &mut Subscription,
    queue: &mut Queue,
    outbox: &mut Outbox,
) -> Result<()> {
    let now = unix_time();
    match report {
        Report::Ordered(order) => {
            subscription.schedule.place(order, subscription.current.as_ref().map(|held| &held.coverage), now);
            queue.limits.note_order(now);
            queue.note_answer();
        }
        Report::Abandoned => subscription.schedule.abandon(),
        Report::Issued { chain } => {
            let (names, is_renewal) = subscription.accept(&chain, now)?;
            if !is_renewal {
                queue.limits.note_certificate(&names, now);
            }
            let until = date(subscription.coverage().map_or(0, |held| held.issuance.not_after));
            outbox
                .info(format!("acme: obtained a certificate for {}, valid until {until}", names.join(", ")));
        }
        Report::Advised { window, ask_again_in } => {
            subscription.schedule.advise(window, getrandom::u64().unwrap_or_default(), ask_again_in, now)
        }
        Report::Failed(failure) => {
            if failure.is_general {
                queue.note_outage(now);
            } else if turn.task == Task::Order {
                queue.note_answer();
            }
            subscription.fail(turn.task, &turn.names, &failure, now);
        }
    }
    Ok(())
}

fn unix_time() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

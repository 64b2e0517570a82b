//! When to order, when to try again, and when to ask the authority for advice. It does no I/O.
//!
//! It is stored, so that a restart waits as long as a running server would. Times are in seconds since the epoch.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::mem;

use serde::{Deserialize, Serialize};
use worker::tls::Issuance;

use super::held::Coverage;

pub const HOUR: u64 = 60 * 60;
const DAY: u64 = 24 * HOUR;
pub const WEEK: u64 = 7 * DAY;

/// The least time after the first order of a series, after the second, and so on. The same goes for a name's failures.
const GAPS: [u64; 8] = [5, 60, 15 * 60, HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY];

/// Let's Encrypt allows a name so many failed validations.
const FAILURES_AN_HOUR: usize = 5;

/// Any failed attempt, even one that never reached the authority, doubles the wait from a second up to this.
/// After a refusal it goes on up to a day.
const MAX_BACK_OFF: u64 = HOUR;

/// Rate limits span a week at most. A longer wait comes from a wrong clock or a wrong header.
const MAX_WAIT: u64 = WEEK;

/// An order that has not come to an end by then is given up, whatever the authority says of it.
const MAX_ORDER_AGE: u64 = 6 * HOUR;

/// After a request for advice that failed, as RFC 9773 suggests in section 4.3.3.
const ASK_AGAIN: u64 = 6 * HOUR;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Schedule {
    /// What all of this is about.
    pub names: Vec<String>,
    /// Those that are left out of orders for now, so that the others get their certificate.
    failing: BTreeMap<String, Failing>,
    /// Attempts to order since the last that succeeded.
    failures: u32,
    /// The end of the wait that the authority asked for, and of our own.
    retry_at: u64,
    back_off_until: u64,
    /// Orders in this series, and when the last was placed.
    orders: u32,
    ordered_at: u64,
    /// The same before the last order, which does not count if a name is to blame for it.
    before_order: (u32, u64),
    /// The operator has asked for the next order at once.
    is_hurried: bool,
    /// One that has been placed, and has neither failed nor yielded its certificate.
    pub order: Option<Order>,
    advice: Advice,
    /// For the authority's limits: the orders of the last hours, and the new certificates of the last week.
    pub placed: Vec<u64>,
    pub issued: Vec<(u64, Vec<String>)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    pub url: String,
    /// The private key of the certificate to come, in PEM form.
    pub key: String,
    /// None stands for all.
    #[serde(default)]
    pub names: Vec<String>,
    #[serde(default)]
    pub resumptions: u32,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Failing {
    count: usize,
    /// The last [`FAILURES_AN_HOUR`].
    times: Vec<u64>,
    retry_at: u64,
}

/// Why an attempt has failed.
#[derive(Default, Serialize, Deserialize)]
pub struct Failure {
    pub cause: String,
    /// The wait that the authority asked for.
    pub retry_after: Option<u64>,
    /// Those that are to blame.
    pub names: Vec<String>,
    /// The authority would answer the same again.
    pub is_refusal: bool,
    /// It came before any name was mentioned, so it would strike every certificate.
    pub is_general: bool,
}

/// The authority's renewal information (RFC 9773).
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Advice {
    /// Of the certificate that it is about.
    serial: Vec<u8>,
    window: Option<(u64, u64)>,
    /// A time in that window.
    renew_at: Option<u64>,
    ask_at: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Places an order, or resumes one.
    Order,
    /// Asks when to renew.
    Ask,
}

/// What a task is for, the most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Renewal,
    NewName,
    Retry,
    Advice,
}

impl Order {
    pub fn new(url: String, key: String, names: Vec<String>) -> Self {
        Self { url, key, names, resumptions: 0 }
    }
}

impl Failure {
    pub fn new(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), ..Self::default() }
    }
}

impl Schedule {
    /// Goes on with a stored schedule. Other names start afresh, since a wrong one may be why it failed.
    pub fn resume(mut self, names: &[String], now: u64) -> Self {
        if self.names != names {
            let Self { mut failing, placed, issued, advice, order, ordered_at, .. } = self;
            // An order for some of the new names goes on, so that its certificate is not lost.
            let order =
                order.filter(|it| !it.names.is_empty() && it.names.iter().all(|name| names.contains(name)));
            let ordered_at = if order.is_some() { ordered_at } else { 0 };
            failing.retain(|name, _| names.contains(name));
            self = Self {
                names: names.to_vec(),
                failing,
                placed,
                issued,
                advice,
                order,
                ordered_at,
                ..Self::default()
            };
        }
        let waits = self.failing.values_mut().map(|failing| &mut failing.retry_at);
        let waits = waits.chain([&mut self.retry_at, &mut self.back_off_until, &mut self.advice.ask_at]);
        waits.for_each(|wait| *wait = (now + MAX_WAIT).min(*wait));
        let times = self.failing.values_mut().flat_map(|failing| &mut failing.times).chain(&mut self.placed);
        let times = times.chain(self.issued.iter_mut().map(|(time, _)| time));
        times.chain([&mut self.ordered_at, &mut self.before_order.1]).for_each(|time| *time = now.min(*time));
        self
    }

    /// What to do next and when, for a server that has the certificate `held`.
    pub fn next(&self, held: Option<&Coverage>, now: u64) -> (Task, u64) {
        let gap = self.series(held, now).checked_sub(1).filter(|_| self.order.is_none() && !self.is_hurried);
        let gap = gap.map_or(0, |index| GAPS[(index as usize).min(GAPS.len() - 1)]);
        let pause = self.retry_at.max(self.back_off_until);
        let permitted = pause.max(self.ordered_at + gap);
        let first_of = |names: &mut dyn Iterator<Item = &String>| {
            names.map(|name| self.allowed_at(name).max(permitted)).min()
        };
        let Some(held) = held else {
            return (Task::Order, first_of(&mut self.names.iter()).unwrap_or(permitted));
        };

        let missing = first_of(&mut self.names.iter().filter(|name| !held.names.contains(name)));
        let renewable = first_of(&mut self.names.iter().filter(|name| held.names.contains(name)));
        let advice = Some(&self.advice).filter(|advice| advice.serial == held.issuance.serial);
        let (renew_at, ask_at) = (self.renew_at(&held.issuance), advice.map_or(0, |it| it.ask_at).max(pause));
        let own = match renewable {
            Some(allowed) if renew_at <= ask_at.max(now) => (Task::Order, renew_at.max(allowed)),
            Some(_) => (Task::Ask, ask_at),
            None => (Task::Order, u64::MAX),
        };
        missing.filter(|&due| due <= own.1.max(now)).map_or(own, |due| (Task::Order, due))
    }

    pub fn purpose(&self, task: Task, held: Option<&Coverage>, now: u64) -> Purpose {
        let names = self.names_to_order(now);
        let is_sound = |name: &String| !self.failing.contains_key(name);
        let is_renewed =
            |held: &Coverage| names.iter().any(|name| is_sound(name) && held.names.contains(name));
        match task {
            Task::Ask => Purpose::Advice,
            _ if held.is_some_and(|it| self.renew_at(&it.issuance) <= now && is_renewed(it)) => {
                Purpose::Renewal
            }
            _ if self.failures == 0 && names.iter().all(is_sound) => Purpose::NewName,
            _ => Purpose::Retry,
        }
    }

    /// Those of the order that has been placed, or else all that may be tried now.
    pub fn names_to_order(&self, now: u64) -> Vec<String> {
        match &self.order {
            Some(order) if order.names.is_empty() => self.names.clone(),
            Some(order) => order.names.clone(),
            None => self.names.iter().filter(|name| self.allowed_at(name) <= now).cloned().collect(),
        }
    }

    /// When a name may next be part of an order.
    pub fn allowed_at(&self, name: &str) -> u64 {
        self.failing.get(name).map_or(0, |failing| failing.retry_at)
    }

    /// Assumes that the attempt will fail.
    pub fn begin(&mut self, task: Task, held: Option<&Coverage>, now: u64) {
        self.order.take_if(|_| now > self.ordered_at + MAX_ORDER_AGE);
        match (task, held) {
            (Task::Order, _) => {
                (self.failures, self.is_hurried) = (self.failures.saturating_add(1), false);
                match &mut self.order {
                    Some(order) => order.resumptions = order.resumptions.saturating_add(1),
                    None => self.before_order = (self.orders, self.ordered_at),
                }
            }
            (Task::Ask, Some(held)) if held.issuance.serial != self.advice.serial => {
                self.advice = Advice { serial: held.issuance.serial.clone(), ..Advice::default() };
            }
            (Task::Ask, _) => {}
        }
        self.fail(task, &Failure::default(), now);
    }

    pub fn fail(&mut self, task: Task, failure: &Failure, now: u64) {
        let asked = failure.retry_after.unwrap_or(0).min(MAX_WAIT);
        let blamed: Vec<_> = failure.names.iter().filter(|name| self.names.contains(name)).collect();
        if task == Task::Ask {
            self.advice.ask_at = now + ASK_AGAIN.max(asked);
        } else if blamed.is_empty() {
            let most = if failure.is_refusal { DAY } else { MAX_BACK_OFF };
            // One more, because `now` is rounded down.
            self.back_off_until = now + 2u64.saturating_pow(self.failures.saturating_sub(1)).min(most) + 1;
            self.retry_at = if asked > 0 { now + asked + 1 } else { 0 };
        } else {
            // The other names need not wait.
            ((self.orders, self.ordered_at), self.failures, self.back_off_until) = (self.before_order, 0, 0);
            for name in blamed {
                let failing = self.failing.entry(name.clone()).or_default();
                failing.times.drain(..failing.times.len().saturating_sub(FAILURES_AN_HOUR - 1));
                failing.times.push(now);
                let gap = GAPS[failing.count.min(GAPS.len() - 1)].max(asked);
                failing.retry_at = (now + gap).max(within_limit(&failing.times));
                failing.count = failing.count.saturating_add(1);
            }
        }
    }

    /// Shortens our own waits to what the authority's limits allow. One that it asked for stays.
    pub fn hurry(&mut self, now: u64) {
        for failing in self.failing.values_mut() {
            failing.retry_at = failing.retry_at.min(within_limit(&failing.times));
        }
        if self.failures > 0 && within_limit(&self.placed) <= now {
            (self.back_off_until, self.is_hurried) = (0, true);
        }
    }

    pub fn place(&mut self, order: Order, held: Option<&Coverage>, now: u64) {
        self.orders = self.series(held, now).saturating_add(1);
        (self.ordered_at, self.order) = (now, Some(order));
        self.placed.retain(|&time| time + 3 * HOUR > now);
        self.placed.push(now);
    }

    /// All the attempts at this order count as one failure.
    pub fn abandon(&mut self) {
        self.failures = self.failures.saturating_sub(self.order.take().map_or(0, |order| order.resumptions));
    }

    /// `names` are those of the certificate. Limits do not count one that only renews another.
    pub fn succeed(&mut self, names: &[String], is_renewal: bool, now: u64) {
        (self.failures, self.retry_at, self.back_off_until, self.order) = (0, 0, 0, None);
        self.failing.retain(|name, _| !names.contains(name));
        self.issued.retain(|&(time, _)| time + WEEK > now);
        self.issued.extend((!is_renewal).then(|| (now, names.to_vec())));
    }

    /// `chance` picks the time in a new window, so that the authority's clients do not all come at once.
    pub fn advise(&mut self, window: Option<(u64, u64)>, chance: u64, ask_again_in: u64, now: u64) {
        if mem::replace(&mut self.advice.window, window) != window {
            self.advice.renew_at =
                window.map(|(start, end)| start + chance % end.saturating_sub(start).max(1));
        }
        self.advice.ask_at = now + ask_again_in.clamp(60, DAY);
    }

    /// How many orders count against the next. A success alone does not end a series: a certificate that is due
    /// as soon as it is issued, as by a wrong clock, would be ordered again and again.
    fn series(&self, held: Option<&Coverage>, now: u64) -> u32 {
        let has_lasted = |held: &Coverage| now.saturating_sub(self.ordered_at) > lifetime(&held.issuance) / 3;
        if held.is_some_and(has_lasted) { 0 } else { self.orders }
    }

    fn renew_at(&self, held: &Issuance) -> u64 {
        match self.advice.renew_at.filter(|_| self.advice.serial == held.serial) {
            // Whatever the advice, some time must remain for failures.
            Some(advised) => advised.min(held.not_after - lifetime(held) / 10),
            None => held.not_after - lifetime(held) / 3,
        }
    }
}

/// When one more may fail after those that failed at these times.
fn within_limit(times: &[u64]) -> u64 {
    times.len().checked_sub(FAILURES_AN_HOUR).map_or(0, |first| times[first] + HOUR + 1)
}

fn lifetime(certificate: &Issuance) -> u64 {
    certificate.not_after.saturating_sub(certificate.not_before)
}

#[cfg(test)]
mod tests;

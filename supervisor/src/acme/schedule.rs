//! When to order, when to try again, and when to ask the authority for advice. It does no I/O.
//!
//! It is stored, so that a restart waits as long as a running server would. Times are in seconds since the epoch.

use serde::{Deserialize, Serialize};
use worker::tls::Issuance;

const HOUR: u64 = 60 * 60;
const DAY: u64 = 24 * HOUR;

/// The least time after the first order of a series, after the second, and so on. Let's Encrypt allows a name five
/// failed validations an hour.
const ORDER_GAPS: [u64; 6] = [5, 60, 15 * 60, HOUR, 3 * HOUR, 6 * HOUR];

/// Any failed attempt, even one that never reached the authority, doubles the wait from a second up to this.
const MAX_BACK_OFF: u64 = HOUR;

/// Rate limits span a week at most. A longer wait comes from a wrong clock or a wrong header.
const MAX_WAIT: u64 = 7 * DAY;

/// An order that has not come to an end by then is given up, whatever the authority says of it.
const MAX_ORDER_AGE: u64 = 6 * HOUR;

/// After a request for advice that failed, as RFC 9773 suggests in section 4.3.3.
const ASK_AGAIN: u64 = 6 * HOUR;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Schedule {
    /// What all of this is about.
    names: Vec<String>,
    /// Attempts to order since the last that succeeded.
    failures: u32,
    retry_at: u64,
    /// Orders in this series, and when the last was placed.
    orders: u32,
    ordered_at: u64,
    /// One that has been placed, and has neither failed nor yielded its certificate.
    pub order: Option<Order>,
    advice: Advice,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    pub url: String,
    /// The private key of the certificate to come, in PEM form.
    pub key: String,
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

impl Schedule {
    /// Goes on with a stored schedule. Other names start afresh, since a wrong one may be why it failed.
    pub fn resume(mut self, names: &[String], now: u64) -> Self {
        if self.names != names {
            return Self { names: names.to_vec(), ..Self::default() };
        }
        self.retry_at = self.retry_at.min(now + MAX_WAIT);
        self.ordered_at = self.ordered_at.min(now);
        self.advice.ask_at = self.advice.ask_at.min(now + MAX_WAIT);
        self
    }

    /// What to do next and when, for a server that has the certificate `held`.
    pub fn next(&self, held: Option<&Issuance>, now: u64) -> (Task, u64) {
        let gap = self.series(held, now).checked_sub(1).filter(|_| self.order.is_none());
        let gap = gap.map_or(0, |index| ORDER_GAPS[(index as usize).min(ORDER_GAPS.len() - 1)]);
        let permitted = self.retry_at.max(self.ordered_at + gap);
        let Some(held) = held else { return (Task::Order, permitted) };

        let advice = Some(&self.advice).filter(|advice| advice.serial == held.serial);
        let renew_at = match advice.and_then(|advice| advice.renew_at) {
            // Whatever the advice, some time must remain for failures.
            Some(advised) => advised.min(held.not_after - lifetime(held) / 10),
            None => held.not_after - lifetime(held) / 3,
        };
        let ask_at = advice.map_or(0, |advice| advice.ask_at).max(self.retry_at);
        if renew_at <= ask_at.max(now) { (Task::Order, renew_at.max(permitted)) } else { (Task::Ask, ask_at) }
    }

    /// Assumes that the attempt will fail.
    pub fn begin(&mut self, task: Task, held: Option<&Issuance>, now: u64) {
        self.order.take_if(|_| now > self.ordered_at + MAX_ORDER_AGE);
        match (task, held) {
            (Task::Order, _) => self.failures = self.failures.saturating_add(1),
            (Task::Ask, Some(held)) if held.serial != self.advice.serial => {
                self.advice = Advice { serial: held.serial.clone(), ..Advice::default() };
            }
            (Task::Ask, _) => {}
        }
        self.fail(task, None, now);
    }

    /// `retry_after` is the wait that the authority asked for.
    pub fn fail(&mut self, task: Task, retry_after: Option<u64>, now: u64) {
        let asked = retry_after.unwrap_or(0).min(MAX_WAIT);
        match task {
            Task::Order => {
                let back_off = 2u64.saturating_pow(self.failures.saturating_sub(1)).min(MAX_BACK_OFF);
                // One more, because `now` is rounded down.
                self.retry_at = now + back_off.max(asked) + 1;
            }
            Task::Ask => self.advice.ask_at = now + ASK_AGAIN.max(asked),
        }
    }

    pub fn place(&mut self, order: Order, held: Option<&Issuance>, now: u64) {
        self.orders = self.series(held, now).saturating_add(1);
        (self.ordered_at, self.order) = (now, Some(order));
    }

    pub fn succeed(&mut self) {
        (self.failures, self.retry_at, self.order) = (0, 0, None);
    }

    /// `chance` picks the time in a new window, so that the authority's clients do not all come at once.
    pub fn advise(&mut self, window: Option<(u64, u64)>, chance: u64, ask_again_in: u64, now: u64) {
        if std::mem::replace(&mut self.advice.window, window) != window {
            self.advice.renew_at =
                window.map(|(start, end)| start + chance % end.saturating_sub(start).max(1));
        }
        self.advice.ask_at = now + ask_again_in.clamp(60, DAY);
    }

    /// How many orders count against the next. A success alone does not end a series: a certificate that is due
    /// as soon as it is issued, as by a wrong clock, would be ordered again and again.
    fn series(&self, held: Option<&Issuance>, now: u64) -> u32 {
        let has_lasted = held.is_some_and(|held| now.saturating_sub(self.ordered_at) > lifetime(held) / 3);
        if has_lasted { 0 } else { self.orders }
    }
}

fn lifetime(certificate: &Issuance) -> u64 {
    certificate.not_after.saturating_sub(certificate.not_before)
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_800_000_000;

    fn issued(at: u64) -> Issuance {
        Issuance {
            not_before: at,
            not_after: at + 90 * DAY,
            serial: at.to_be_bytes().into(),
            authority_key: None,
        }
    }

    fn order() -> Order {
        Order { url: String::new(), key: String::new() }
    }

    fn restarted(schedule: &Schedule, now: u64) -> Schedule {
        serde_json::from_str::<Schedule>(&serde_json::to_string(schedule).unwrap()).unwrap().resume(&[], now)
    }

    /// Restarts each second for `seconds`, and gives the times of the orders. `outcome` ends each.
    fn orders(seconds: u64, outcome: impl Fn(&mut Schedule, u64) -> Option<Issuance>) -> Vec<u64> {
        let (mut schedule, mut held, mut times) = (Schedule::default(), None, Vec::new());
        for now in START..START + seconds {
            schedule = restarted(&schedule, now);
            if matches!(schedule.next(held.as_ref(), now), (Task::Order, due) if due <= now) {
                schedule.begin(Task::Order, held.as_ref(), now);
                schedule.place(order(), held.as_ref(), now);
                held = outcome(&mut schedule, now);
                times.push(now - START);
            }
        }
        times
    }

    #[test]
    fn a_restart_loop_with_failing_challenges_orders_four_times_in_the_first_hour() {
        let times = orders(HOUR, |schedule, _| schedule.order.take().and(None));
        assert_eq!(times, [0, 5, 65, 965]);
    }

    #[test]
    fn certificates_that_are_due_at_once_are_ordered_no_faster() {
        let times = orders(HOUR, |schedule, now| {
            schedule.succeed();
            Some(issued(now - 100 * DAY))
        });
        assert_eq!(times, [0, 5, 65, 965]);
    }

    #[test]
    fn failures_double_the_wait_and_retry_after_lengthens_it() {
        let mut schedule = Schedule::default();
        let waits = [(); 15].map(|()| {
            schedule.begin(Task::Order, None, START);
            schedule.next(None, START).1 - START - 1
        });
        assert_eq!((&waits[..4], waits[14]), (&[1, 2, 4, 8][..], HOUR));
        for (asked, wait) in [(1, HOUR), (DAY, DAY), (u64::MAX, MAX_WAIT)] {
            schedule.fail(Task::Order, Some(asked), START);
            assert_eq!(schedule.next(None, START), (Task::Order, START + wait + 1));
        }
        assert_eq!(schedule.resume(&["other.test".into()], START).next(None, START), (Task::Order, 0));
    }

    #[test]
    fn without_advice_a_certificate_is_renewed_at_two_thirds_of_its_lifetime() {
        let (mut schedule, held) = (Schedule::default(), issued(START));
        let mut now = START;
        while let (Task::Ask, due) = schedule.next(Some(&held), now) {
            now = now.max(due);
            schedule.begin(Task::Ask, Some(&held), now);
        }
        assert_eq!(schedule.next(Some(&held), now), (Task::Order, START + 60 * DAY));
    }

    #[test]
    fn advice_moves_the_renewal_but_never_to_the_very_end() {
        let held = issued(START);
        for (window, asked, renewal) in [
            ((START - 10, START - 5), START, START - 8),
            ((START + 70 * DAY, START + 71 * DAY), START + 70 * DAY, START + 70 * DAY + 7),
            ((START + 100 * DAY, START), START + 81 * DAY, START + 81 * DAY),
        ] {
            let mut schedule = Schedule::default();
            schedule.begin(Task::Ask, Some(&held), asked);
            schedule.advise(Some(window), 7, HOUR, asked);
            // The same window again keeps the time that was picked.
            schedule.advise(Some(window), 8, HOUR, asked);
            assert_eq!(schedule.next(Some(&held), asked), (Task::Order, renewal));
            assert_eq!(schedule.next(Some(&issued(asked + 1)), asked), (Task::Ask, 0));
        }
    }

    #[test]
    fn no_stored_numbers_overflow_or_put_off_an_order_for_long() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut number = || rng.u64(..) >> rng.u32(..64);
            let (failures, orders) = (number() as u32, number() as u32);
            let advice = Advice { renew_at: Some(number()), ask_at: number(), ..Advice::default() };
            let stored = Schedule {
                failures,
                orders,
                retry_at: number(),
                ordered_at: number(),
                advice,
                ..Default::default()
            };
            let mut schedule = stored.resume(&[], START);
            let held =
                Issuance { not_before: number(), not_after: number(), serial: vec![], authority_key: None };
            schedule.advise(Some((number(), number())), number(), number(), START);
            schedule.next(Some(&held), START);
            assert!(schedule.next(None, START).1 <= START + MAX_WAIT);
        }
    }
}

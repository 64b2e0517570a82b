//! Keeps the orders of all certificates together within the authority's limits. It does no I/O.
//!
//! The numbers are Let's Encrypt's. The one for orders is kept with any authority.

use std::collections::HashMap;

use super::schedule::{HOUR, Schedule, WEEK};

/// For an account, in three hours. The last few are left to renewals.
const ORDERS: usize = 300;
const KEPT_FOR_RENEWALS: usize = 20;

/// Certificates in a week, renewals aside.
const PER_DOMAIN: usize = 50;
const PER_SET_OF_NAMES: usize = 5;

/// Below a country's domain, these are mostly public suffixes. Without the list of those, a wrong guess only
/// makes certificates wait that need not.
const SECOND_LEVELS: [&str; 12] =
    ["ac", "co", "com", "edu", "go", "gob", "gov", "ne", "net", "or", "org", "sch"];

#[derive(Default)]
pub struct Limits {
    counts_domains: bool,
    /// Each list of times is in order.
    orders: Vec<u64>,
    domains: HashMap<String, Vec<u64>>,
    sets: HashMap<Vec<String>, Vec<u64>>,
}

impl Limits {
    /// Goes on from what the stored schedules remember.
    pub fn new(counts_domains: bool, schedules: impl Iterator<Item = Schedule>, now: u64) -> Self {
        let mut limits = Self { counts_domains, ..Self::default() };
        for schedule in schedules {
            schedule.placed.iter().for_each(|&time| limits.note_order(time.min(now)));
            schedule.issued.iter().for_each(|(time, names)| limits.note_certificate(names, now.min(*time)));
        }
        limits
    }

    pub fn note_order(&mut self, time: u64) {
        add(&mut self.orders, time, ORDERS);
    }

    pub fn note_certificate(&mut self, names: &[String], time: u64) {
        for domain in domains(names) {
            add(self.domains.entry(domain.to_owned()).or_default(), time, PER_DOMAIN);
        }
        add(self.sets.entry(sorted(names)).or_default(), time, PER_SET_OF_NAMES);
    }

    /// When these names may be ordered, if each of the `running` attempts should count too.
    pub fn allowed_at(&self, names: &[String], is_renewal: bool, running: usize) -> u64 {
        if is_renewal {
            return free_at(&self.orders, ORDERS - running, 3 * HOUR);
        }
        let of_domains = domains(names).into_iter().filter_map(|domain| self.domains.get(domain));
        let weekly = of_domains.map(|times| free_at(times, PER_DOMAIN - running, WEEK));
        let weekly =
            weekly.chain(self.sets.get(&sorted(names)).map(|it| free_at(it, PER_SET_OF_NAMES, WEEK)));
        let of_account = free_at(&self.orders, ORDERS - KEPT_FOR_RENEWALS - running, 3 * HOUR);
        weekly.filter(|_| self.counts_domains).fold(of_account, u64::max)
    }
}

fn add(times: &mut Vec<u64>, time: u64, most: usize) {
    times.insert(times.partition_point(|&earlier| earlier <= time), time);
    times.drain(..times.len().saturating_sub(most));
}

/// When fewer than `most` of the times will lie within the last `window`.
fn free_at(times: &[u64], most: usize, window: u64) -> u64 {
    times.len().checked_sub(most).map_or(0, |first| times[first] + window + 1)
}

fn sorted(names: &[String]) -> Vec<String> {
    let mut names = names.to_vec();
    names.sort();
    names
}

/// The registered domains of `names`, each once.
fn domains(names: &[String]) -> std::collections::BTreeSet<&str> {
    fn domain(name: &str) -> &str {
        let labels: Vec<_> = name.rsplit('.').collect();
        let is_deeper =
            matches!(labels[..], [top, second, ..] if top.len() == 2 && SECOND_LEVELS.contains(&second));
        name.rmatch_indices('.').nth(1 + usize::from(is_deeper)).map_or(name, |(dot, _)| &name[dot + 1..])
    }
    names.iter().map(|name| domain(name)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_800_000_000;

    /// Orders each as soon as it may, and gives the waits.
    fn waits(counts_domains: bool, names: impl Iterator<Item = String>) -> (Limits, Vec<u64>) {
        let (mut limits, mut now) = (Limits::new(counts_domains, std::iter::empty(), START), START);
        let order = |name| {
            let names = [name];
            now = now.max(limits.allowed_at(&names, false, 0));
            limits.note_order(now);
            limits.note_certificate(&names, now);
            now - START
        };
        let waits = names.map(order).collect();
        (limits, waits)
    }

    #[test]
    fn a_flood_of_new_sites_leaves_room_for_renewals() {
        let (limits, waits) = waits(true, (0..281).map(|site| format!("www.site{site}.co.uk")));
        assert_eq!((waits[279], waits[280]), (0, 3 * HOUR + 1));
        assert_eq!(limits.allowed_at(&["old.example".into()], true, 7), 0);
    }

    #[test]
    fn a_domain_gets_fifty_certificates_a_week_and_a_set_of_names_five() {
        let previews = || (0..51).map(|site| format!("pr{site}.preview.example.com"));
        let (limits, waits_of_domain) = waits(true, previews());
        assert_eq!((waits_of_domain[49], waits_of_domain[50]), (0, WEEK + 1));
        assert_eq!(limits.allowed_at(&["example.org".into()], false, 0), 0);
        assert_eq!(waits(false, previews()).1[50], 0);
        assert_eq!(waits(true, std::iter::repeat_n("a.test".into(), 6)).1[4..], [0, WEEK + 1]);
    }
}

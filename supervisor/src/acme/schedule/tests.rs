//! The schedule on a clock of its own.

use super::*;

const START: u64 = 1_800_000_000;

fn issued(at: u64) -> Coverage {
    let serial = at.to_be_bytes().into();
    let issuance = Issuance { not_before: at, not_after: at + 90 * DAY, serial, authority_key: None };
    Coverage { names: names(&["a.test"]), issuance }
}

fn names(names: &[&str]) -> Vec<String> {
    names.iter().map(|&name| name.to_owned()).collect()
}

fn fresh() -> Schedule {
    Schedule::default().resume(&names(&["a.test"]), START)
}

fn order() -> Order {
    Order::new(String::new(), String::new(), Vec::new())
}

fn restarted(schedule: &Schedule, now: u64) -> Schedule {
    serde_json::from_str::<Schedule>(&serde_json::to_string(schedule).unwrap())
        .unwrap()
        .resume(&schedule.names, now)
}

/// Restarts each second for `seconds`, and gives the times of the orders. `outcome` ends each.
fn orders(seconds: u64, outcome: impl Fn(&mut Schedule, u64) -> Option<Coverage>) -> Vec<u64> {
    let (mut schedule, mut held, mut times) = (fresh(), None, Vec::new());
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
        schedule.succeed(&[], true, now);
        Some(issued(now - 100 * DAY))
    });
    assert_eq!(times, [0, 5, 65, 965]);
}

#[test]
fn failures_double_the_wait_and_retry_after_lengthens_it() {
    let mut schedule = fresh();
    let waits = [(); 15].map(|()| {
        schedule.begin(Task::Order, None, START);
        schedule.next(None, START).1 - START - 1
    });
    assert_eq!((&waits[..4], waits[14]), (&[1, 2, 4, 8][..], HOUR));
    for (asked, wait) in [(1, HOUR), (DAY, DAY), (u64::MAX, MAX_WAIT)] {
        schedule.fail(Task::Order, &Failure { retry_after: Some(asked), ..Failure::default() }, START);
        assert_eq!(schedule.next(None, START), (Task::Order, START + wait + 1));
    }
    assert_eq!(schedule.resume(&["other.test".into()], START).next(None, START), (Task::Order, 0));
}

#[test]
fn without_advice_a_certificate_is_renewed_at_two_thirds_of_its_lifetime() {
    let (mut schedule, held) = (fresh(), issued(START));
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
        let mut schedule = fresh();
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
            back_off_until: number(),
            placed: vec![number(); 5],
            ordered_at: number(),
            advice,
            ..Default::default()
        };
        let mut schedule = stored.resume(&[], START);
        let issuance =
            Issuance { not_before: number(), not_after: number(), serial: vec![], authority_key: None };
        let held = Coverage { names: Vec::new(), issuance };
        schedule.advise(Some((number(), number())), number(), number(), START);
        schedule.hurry(START);
        schedule.next(Some(&held), START);
        assert!(schedule.next(None, START).1 <= START + MAX_WAIT);
    }
}

/// Lives through `days` with the names `a.test` and `lapsed.test`, of which the second fails from `lapse` on. Gives
/// the times of its failures, and of the certificates. With `hurries`, the operator sends SIGHUP every minute.
fn lapsing(days: u64, lapse: u64, hurries: bool) -> (Vec<u64>, Vec<u64>) {
    let mut schedule = Schedule::default().resume(&names(&["a.test", "lapsed.test"]), START);
    let (mut held, mut failures, mut certificates) = (None, Vec::new(), Vec::new());
    let mut now = START;
    while now < START + days * DAY {
        schedule = restarted(&schedule, now);
        if hurries {
            schedule.hurry(now);
        }
        let (task, due) = schedule.next(held.as_ref(), now);
        if due > now {
            now = if hurries { due.min(now + 60) } else { due };
            continue;
        }
        schedule.begin(task, held.as_ref(), now);
        let ordered = schedule.names_to_order(now);
        if task == Task::Ask {
            schedule.advise(None, 0, DAY, now);
            continue;
        }
        schedule.place(order(), held.as_ref(), now);
        schedule.order = None;
        if ordered.len() == 2 && now >= START + lapse {
            schedule.fail(task, &Failure { names: names(&["lapsed.test"]), ..Failure::default() }, now);
            failures.push(now - START);
        } else {
            schedule.succeed(&ordered, true, now);
            held = Some(Coverage { names: ordered, ..issued(now) });
            certificates.push(now - START);
        }
    }
    (failures, certificates)
}

#[test]
fn a_failing_name_waits_up_to_a_day_and_delays_no_certificate_of_the_others() {
    let (failures, certificates) = lapsing(200, 0, false);
    assert_eq!(certificates, [0, 60 * DAY, 120 * DAY, 180 * DAY]);
    let gaps: Vec<_> = failures.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(gaps[..8], GAPS);
    assert!(gaps[8..].iter().all(|&gap| gap == DAY), "{gaps:?}");

    let (failures, certificates) = lapsing(130, DAY, false);
    assert_eq!((failures[0], certificates), (60 * DAY, vec![0, 60 * DAY, 120 * DAY]));
}

#[test]
fn no_number_of_reloads_makes_a_name_fail_more_than_five_times_an_hour() {
    let (failures, certificates) = lapsing(1, 0, true);
    assert!(failures.len() >= 100 && failures.windows(6).all(|six| six[5] - six[0] > HOUR), "{failures:?}");
    assert_eq!(certificates.len(), 1);
}

#[test]
fn a_refusal_waits_up_to_a_day_and_a_reload_ends_that_wait_but_not_the_authority_s() {
    let mut schedule = fresh();
    for _ in 0..20 {
        schedule.begin(Task::Order, None, START);
        schedule.fail(Task::Order, &Failure { is_refusal: true, ..Failure::default() }, START);
    }
    assert_eq!(schedule.next(None, START).1, START + DAY + 1);
    schedule.hurry(START);
    assert!(schedule.next(None, START).1 <= START);
    schedule.fail(Task::Order, &Failure { retry_after: Some(HOUR), ..Failure::default() }, START);
    schedule.hurry(START);
    assert_eq!(schedule.next(None, START).1, START + HOUR + 1);
}

//! Changes a connection from CUBIC to BBR while its link loses packets at random.
//!
//! There BBR is many times faster, but it takes most of a link that it shares with CUBIC. Company shows as a
//! queue. So BBR is chosen only after several losses without a queue, and given up for good once a queue lasts.

use std::time::{Duration, Instant};

use mio::net::TcpStream;

use crate::os::{self, Path};

/// So much is sent between two looks at the path.
const INTERVAL: u32 = 32 << 10;

/// On a shorter path CUBIC recovers quickly from a loss, and takes less CPU time.
const MIN_DISTANCE: Duration = Duration::from_millis(2);

/// So many losses, so many round trips apart, are not the end of one overflowing queue.
const LOSSES: u8 = 3;
const ROUND_TRIPS_BETWEEN: u32 = 3;

/// BBR's own start builds a queue that lasts a few round trips.
const ROUND_TRIPS_OF_QUEUE: u32 = 12;

/// Most connections end before their first look, and never have a state.
pub(super) struct Congestion {
    /// Zero once the choice is final.
    until_look: u32,
    state: Option<Box<State>>,
}

#[derive(Debug, PartialEq)]
enum State {
    Cubic { retransmissions: u32, losses: u8, last_loss: Option<Instant> },
    Bbr { queued_since: Option<Instant> },
}

#[derive(Debug, PartialEq)]
enum Decision {
    Wait,
    UseBbr,
    KeepCubic,
    ReturnToCubic,
}

impl Congestion {
    pub fn new(may_change: bool) -> Self {
        Self { until_look: if may_change { INTERVAL } else { 0 }, state: None }
    }

    #[inline]
    pub fn note_sent(&mut self, socket: &TcpStream, length: usize, now: Instant) {
        match self.until_look as usize {
            0 => {}
            left if length < left => self.until_look -= length as u32,
            _ => self.look(socket, now),
        }
    }

    #[cold]
    fn look(&mut self, socket: &TcpStream, now: Instant) {
        let state = self.state.get_or_insert_with(|| Box::new(State::START));
        let goes_on = match os::path(socket).map_or(Decision::KeepCubic, |path| state.decide(path, now)) {
            Decision::Wait => true,
            Decision::UseBbr => os::use_algorithm(socket, "bbr"),
            Decision::KeepCubic => false,
            Decision::ReturnToCubic => {
                os::use_algorithm(socket, "cubic");
                false
            }
        };
        self.until_look = if goes_on { INTERVAL } else { 0 };
        self.state.take_if(|_| !goes_on);
    }
}

impl State {
    const START: Self = Self::Cubic { retransmissions: 0, losses: 0, last_loss: None };

    fn decide(&mut self, path: Path, now: Instant) -> Decision {
        let has_queue = path.round_trip > path.shortest + path.shortest / 4;
        match self {
            Self::Cubic { .. } if path.shortest < MIN_DISTANCE => return Decision::KeepCubic,
            Self::Cubic { retransmissions, losses, last_loss } => {
                let has_lost =
                    std::mem::replace(retransmissions, path.retransmissions) != path.retransmissions;
                if has_queue {
                    (*losses, *last_loss) = (0, Some(now));
                } else if has_lost
                    && last_loss.is_none_or(|last| now - last >= ROUND_TRIPS_BETWEEN * path.round_trip)
                {
                    (*losses, *last_loss) = (*losses + 1, Some(now));
                }
                if *losses == LOSSES {
                    *self = Self::Bbr { queued_since: None };
                    return Decision::UseBbr;
                }
            }
            Self::Bbr { queued_since } => {
                *queued_since = has_queue.then(|| queued_since.unwrap_or(now));
                if queued_since.is_some_and(|since| now - since >= ROUND_TRIPS_OF_QUEUE * path.round_trip) {
                    return Decision::ReturnToCubic;
                }
            }
        }
        Decision::Wait
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The decisions, by look, of one every 100 ms. Each has a round trip, and says whether a packet was lost.
    fn decisions(shortest: u64, looks: &[(u64, bool)]) -> Vec<(usize, Decision)> {
        let (mut state, mut retransmissions) = (State::START, 0);
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let decide = |(look, &(round_trip, has_lost)): (usize, &(u64, bool))| {
            retransmissions += u32::from(has_lost);
            let path = Path { round_trip: ms(round_trip), shortest: ms(shortest), retransmissions };
            (look, state.decide(path, start + ms(100 * look as u64)))
        };
        looks.iter().enumerate().map(decide).filter(|(_, decision)| *decision != Decision::Wait).collect()
    }

    #[test]
    fn bbr_is_used_from_repeated_loss_without_a_queue_until_a_queue_lasts() {
        let looks = [&[(62, true); 5][..], &[(100, false); 5], &[(62, true)], &[(100, false); 13]].concat();
        assert_eq!(decisions(60, &looks), [(4, Decision::UseBbr), (23, Decision::ReturnToCubic)]);
    }

    #[test]
    fn cubic_is_kept_nearby_on_a_clean_link_and_where_a_queue_overflows() {
        assert_eq!(decisions(1, &[(1, true)]), [(0, Decision::KeepCubic)]);
        assert_eq!(decisions(60, &[(62, false); 50]), []);
        assert_eq!(
            decisions(60, &[(110, false), (120, true), (70, true), (65, true), (65, true)].repeat(20)),
            []
        );
    }
}

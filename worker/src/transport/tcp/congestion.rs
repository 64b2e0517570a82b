//! Lets a connection keep BBR only while it has a distant link to itself.
//!
//! BBR is many times faster than CUBIC where packets are lost at random, but takes most of a link that it shares
//! with CUBIC. Alone it leaves no queue, so one that lasts shows company. The connection then changes to CUBIC for
//! good: choosing BBR again would take a privilege that a worker lacks.

use std::time::{Duration, Instant};

use mio::net::TcpStream;

use crate::os;

/// So much is sent between two looks at the round trip.
const INTERVAL: usize = 64 << 10;

/// On a shorter path CUBIC recovers quickly from a loss, and takes less CPU time.
const MIN_DISTANCE: Duration = Duration::from_millis(2);

/// BBR's own start builds a queue that lasts a few round trips.
const PATIENCE_IN_ROUND_TRIPS: u32 = 12;

#[derive(Default)]
pub(super) struct BbrTrial {
    until_look: usize,
    queued_since: Option<Instant>,
}

impl BbrTrial {
    /// Precedes sending `length` bytes. Says whether the trial goes on.
    pub fn continues(&mut self, socket: &TcpStream, length: usize, now: Instant) -> bool {
        self.until_look = self.until_look.saturating_sub(length);
        if self.until_look > 0 {
            return true;
        }
        self.until_look = INTERVAL;
        let keeps_bbr =
            os::round_trips(socket).is_some_and(|(smoothed, shortest)| self.judge(smoothed, shortest, now));
        if !keeps_bbr {
            os::use_cubic(socket);
        }
        keeps_bbr
    }

    fn judge(&mut self, smoothed: Duration, shortest: Duration, now: Instant) -> bool {
        let has_queue = smoothed > shortest + shortest / 4;
        self.queued_since = has_queue.then(|| self.queued_since.unwrap_or(now));
        shortest >= MIN_DISTANCE
            && self.queued_since.is_none_or(|since| now - since < PATIENCE_IN_ROUND_TRIPS * smoothed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The look at which BBR is given up, of one every 100 ms with these round trips.
    fn given_up_at(shortest: u64, smoothed: impl IntoIterator<Item = u64>) -> Option<usize> {
        let (mut trial, start, ms) = (BbrTrial::default(), Instant::now(), Duration::from_millis);
        (0..)
            .zip(smoothed)
            .position(|(look, smoothed)| !trial.judge(ms(smoothed), ms(shortest), start + ms(100 * look)))
    }

    #[test]
    fn bbr_is_given_up_nearby_and_for_a_queue_that_lasts() {
        assert_eq!(given_up_at(1, [1]), Some(0));
        assert_eq!(given_up_at(60, [100; 50]), Some(12));
        assert_eq!(given_up_at(60, [100, 100, 100, 100, 100, 70].repeat(50)), None);
    }
}

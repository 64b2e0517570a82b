//! Congestion control for QUIC: quinn's algorithms, and by default a CUBIC that sees through random loss.

use std::any::Any;
use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{BbrConfig, Controller, ControllerFactory, CubicConfig, NewRenoConfig};

/// As in Chromium's and Caddy's QUIC. quinn paces it, so it is no burst.
const INITIAL_WINDOW: u64 = 32 * 1200;

/// A round trip that is longer than the shortest by an eighth, or by this if that is more, shows a queue.
const MIN_QUEUE: Duration = Duration::from_millis(3);

/// While there is a queue, slow start grows this many times more slowly, so that it does not overrun it (RFC 9406).
const SLOW_START_BRAKE: u64 = 16;

/// Without a queue, one byte may be lost for so many that arrive. More is a policer or a very short buffer.
const DELIVERED_PER_LOSS: u64 = 40;

/// The most loss that is forgiven at once, in bytes.
const MAX_FORGIVEN: u64 = 12 * 1500;

thread_local! {
    static WAS_CONSULTED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `poll`, and says whether quinn had anything to send. It has no way to ask that, but it looks at the
/// congestion window only when it has.
pub(super) fn had_data<T>(poll: impl FnOnce() -> T) -> (T, bool) {
    WAS_CONSULTED.set(false);
    (poll(), WAS_CONSULTED.get())
}

/// An algorithm for QUIC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Congestion {
    /// CUBIC, except that a little loss does not count while there is no queue. A flow that competes for the
    /// link builds a queue, so beside one this is plain CUBIC.
    #[default]
    Tolerant,
    Cubic,
    Reno,
    Bbr,
}

impl ControllerFactory for Congestion {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        shared::log::debug!("congestion control of a QUIC path: {self:?}");
        let algorithm = match *self {
            Self::Tolerant | Self::Cubic => {
                Arc::new(CubicConfig::default().initial_window(INITIAL_WINDOW).clone()).build(now, mtu)
            }
            Self::Reno => {
                Arc::new(NewRenoConfig::default().initial_window(INITIAL_WINDOW).clone()).build(now, mtu)
            }
            Self::Bbr => {
                Arc::new(BbrConfig::default().initial_window(INITIAL_WINDOW).clone()).build(now, mtu)
            }
        };
        Box::new(Control { algorithm, path: (*self == Self::Tolerant).then(Path::new) })
    }
}

struct Control {
    algorithm: Box<dyn Controller>,
    path: Option<Path>,
}

/// What tells congestion from the random loss of a radio link.
#[derive(Clone)]
struct Path {
    has_queue: bool,
    /// In bytes delivered.
    credit: u64,
}

impl Path {
    fn new() -> Self {
        Self { has_queue: false, credit: MAX_FORGIVEN * DELIVERED_PER_LOSS / 2 }
    }

    fn note_delivery(&mut self, bytes: u64, round_trip: Duration, shortest: Duration) {
        self.has_queue = shows_queue(round_trip, shortest);
        self.credit = (self.credit + bytes).min(MAX_FORGIVEN * DELIVERED_PER_LOSS);
    }

    /// No bytes are lost when a router marks a packet, and that is always congestion.
    fn forgives(&mut self, lost: u64) -> bool {
        let left = self.credit.checked_sub(lost.saturating_mul(DELIVERED_PER_LOSS));
        self.credit = left.unwrap_or(0);
        left.is_some() && lost > 0 && !self.has_queue
    }
}

fn shows_queue(round_trip: Duration, shortest: Duration) -> bool {
    round_trip > shortest + MIN_QUEUE.max(shortest / 8)
}

impl Controller for Control {
    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.algorithm.on_sent(now, bytes, last_packet);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        let mut growth = bytes;
        if let Some(path) = &mut self.path {
            path.note_delivery(bytes, rtt.get(), rtt.min());
            if shows_queue(now.saturating_duration_since(sent), rtt.min()) {
                growth /= SLOW_START_BRAKE;
            }
        }
        self.algorithm.on_ack(now, sent, growth, app_limited, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, largest: Option<u64>) {
        self.algorithm.on_end_acks(now, in_flight, app_limited, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost: u64) {
        if !self.path.as_mut().is_some_and(|path| path.forgives(lost)) || is_persistent {
            self.algorithm.on_congestion_event(now, sent, is_persistent, lost);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.algorithm.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        WAS_CONSULTED.set(true);
        self.algorithm.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { algorithm: self.algorithm.clone_box(), path: self.path.clone() })
    }

    fn initial_window(&self) -> u64 {
        self.algorithm.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many losses count as congestion, of 10,000 packets on a path whose shortest round trip is 60 ms.
    fn congestion_events(loss: f64, round_trip: u64) -> usize {
        let (mut path, mut random) = (Path::new(), fastrand::Rng::with_seed(2));
        let mut is_congestion = |_: &_| {
            path.note_delivery(1400, Duration::from_millis(round_trip), Duration::from_millis(60));
            random.f64() < loss && !path.forgives(1400)
        };
        (0..10_000).filter(&mut is_congestion).count()
    }

    #[test]
    fn each_name_gives_its_own_algorithm() {
        use quinn_proto::congestion::{Bbr, Cubic, NewReno};
        let build = |name| {
            let control = Arc::<Congestion>::new(name).build(Instant::now(), 1200).into_any();
            let Control { algorithm, path } = *control.downcast().unwrap();
            let algorithm = algorithm.into_any();
            (algorithm.is::<Cubic>(), algorithm.is::<NewReno>(), algorithm.is::<Bbr>(), path.is_some())
        };
        assert_eq!(build(Congestion::Tolerant), (true, false, false, true));
        assert_eq!(build(Congestion::Cubic), (true, false, false, false));
        assert_eq!(build(Congestion::Reno), (false, true, false, false));
        assert_eq!(build(Congestion::Bbr), (false, false, true, false));
    }

    #[test]
    fn loss_is_forgiven_only_while_it_is_rare_and_there_is_no_queue() {
        assert_eq!(congestion_events(0.01, 62), 0);
        assert!(congestion_events(0.01, 70) > 80);
        assert!(congestion_events(0.06, 60) > 300);
        assert!(!Path::new().forgives(0));
    }
}

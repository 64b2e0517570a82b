//! The types that live in shared memory, each with the name of its layout.

#![allow(unsafe_code)]

use crate::os::mapping::Shared;
use crate::telemetry::counters::{Counters, SiteCounters};
use crate::telemetry::metrics::ServerCounters;
use crate::transport::quic::Claim;
use crate::transport::tls::{Challenges, SessionSlot, TicketKeys};

// SAFETY: it is `repr(C)`, and every field is an atomic integer or an array of them.
unsafe impl Shared for Counters {
    const LAYOUT: &str = "thread-counters-1";
}

// SAFETY: as above.
unsafe impl Shared for ServerCounters {
    const LAYOUT: &str = "server-counters-1";
}

// SAFETY: as above.
unsafe impl Shared for SiteCounters {
    const LAYOUT: &str = "site-counters-1";
}

// SAFETY: as above.
unsafe impl Shared for TicketKeys {
    const LAYOUT: &str = "ticket-keys-1";
}

// SAFETY: as above, by way of another such struct.
unsafe impl Shared for Challenges {
    const LAYOUT: &str = "acme-challenges-1";
}

// SAFETY: as above.
unsafe impl Shared for SessionSlot {
    const LAYOUT: &str = "quic-sessions-1";
}

// SAFETY: it is `repr(C)`, and one atomic integer.
unsafe impl Shared for Claim {
    const LAYOUT: &str = "quic-claims-1";
}

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use super::*;
    use crate::os::mapping::{Contents, SharedMemory};

    #[test]
    fn a_region_is_inherited_only_with_the_same_layout_and_size() {
        let mut old = SharedMemory::default();
        let (written, _) = old.map::<Counters>(2).unwrap();
        let mut new = old.successor();
        let (larger, _) = new.map::<Counters>(3).unwrap();
        assert!(new.map::<TicketKeys>(2).unwrap().1 == Contents::Zeroed);
        let (same, _) = new.map::<Counters>(2).unwrap();

        written[1].body_bytes.add(7);
        assert_eq!((same[1].body_bytes.get(), larger[1].body_bytes.get()), (7, 0));
        assert_eq!((new.discard_unused().count(), old.successor().discard_unused().count()), (0, 1));
    }

    /// Workers of an earlier release write these while a later supervisor reads them.
    #[test]
    fn the_counters_lie_where_their_layout_says() {
        let offsets = [
            offset_of!(Counters, responses),
            offset_of!(Counters, body_bytes),
            offset_of!(Counters, connections_opened),
            offset_of!(Counters, connections_closed),
            offset_of!(Counters, connections_shed),
            offset_of!(Counters, beats),
        ];
        assert_eq!((Counters::LAYOUT, offsets), ("thread-counters-1", [24, 56, 64, 72, 80, 88]));
        assert_eq!(size_of::<Counters>(), 128);
    }
}

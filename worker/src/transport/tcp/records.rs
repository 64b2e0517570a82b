//! Chooses the size of TLS records.
//!
//! A client can use none of a record until it has all of it. While the congestion window is small, a full one
//! would straddle two flights and cost a round trip. So records start at one segment, and grow with what is sent.

/// With its overhead, this fits one segment over IPv6 and most tunnels.
const SMALLEST: usize = 1360;
const LARGEST: usize = 16 << 10;

/// A record is at most this fraction of what went before it.
const GROWTH: usize = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct RecordSize {
    /// Since the start or the last pause.
    sent: u32,
}

impl RecordSize {
    /// The most to put in the next record, until they have reached their full size.
    #[inline]
    pub fn limit(self) -> Option<usize> {
        Some((self.sent as usize / GROWTH).max(SMALLEST)).filter(|&size| size < LARGEST)
    }

    /// Counts a record that was sealed under a [`limit`](Self::limit).
    #[inline]
    pub fn note(&mut self, length: usize) {
        self.sent += length as u32;
    }
}

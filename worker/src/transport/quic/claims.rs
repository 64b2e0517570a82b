//! Remembers which thread got the first packet of each new connection, for all generations to see.
//!
//! During a reload two generations read the same socket, and a client's hello takes several packets. If each kept
//! those that it read, the client would hear from two servers, and its handshake would stall.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::connection_id::Owner;
use crate::os::mapping::SharedMemory;

/// A claim is needed for a round trip. One that is overwritten sooner matters only if a reload falls in that time.
const SLOTS: usize = 4096;

/// The upper half of an ID's hash, the lower half of a generation, and a thread.
#[repr(C)]
pub(crate) struct Claim(AtomicU64);

#[derive(Clone, Copy)]
pub struct Claims(&'static [Claim]);

impl Claims {
    /// For this process and all that it forks. It keeps the claims that `memory` has inherited, if any.
    pub fn share(memory: &mut SharedMemory) -> io::Result<Self> {
        Ok(Self(memory.map(SLOTS)?.0))
    }

    /// Gives the owner of the ID with this `hash`: the first that was named for it, which may be `candidate`.
    pub fn settle(self, hash: u64, candidate: Owner) -> Owner {
        let (tag, generation) = (hash >> 32, candidate.generation as u16);
        let claim = tag << 32 | u64::from(generation) << 16 | u64::from(candidate.thread);
        let slot = &self.0[hash as usize % SLOTS].0;
        let Err(first) = slot.fetch_update(Relaxed, Relaxed, |old| (old >> 32 != tag).then_some(claim))
        else {
            return candidate;
        };
        let distance = ((first >> 16) as u16).wrapping_sub(generation) as i16;
        Owner { generation: candidate.generation.wrapping_add_signed(distance.into()), thread: first as u16 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_claim_holds_until_another_id_takes_its_slot() {
        let claims = Claims::share(&mut SharedMemory::default()).unwrap();
        let (old, new) =
            (Owner { generation: 0x1_ffff, thread: 3 }, Owner { generation: 0x2_0000, thread: 0 });
        for (hash, first, second) in [(1 << 32, old, new), (2 << 32, new, old), (1 << 32, new, old)] {
            assert_eq!([first, second].map(|candidate| claims.settle(hash, candidate)), [first; 2]);
        }
    }
}

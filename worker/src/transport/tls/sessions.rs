//! Keeps the sessions of QUIC clients where any worker can take each of them, once.
//!
//! Early data can be replayed, so a ticket that allows it must be good for one handshake alone (RFC 8446, section
//! 8.1). There is no lock, which a worker might die holding. A session is sealed like a ticket instead, so a
//! torn one does not open, and all expire with their key.

use std::sync::atomic::{AtomicU64, Ordering};
use std::{fmt, io};

use rustls::server::{ProducesTickets, StoresServerSessions};

use super::Tickets;
use crate::os::mapping::SharedMemory;

/// A new session overwrites a random one, whose client then makes a full handshake. They take 14 MiB when full.
const SLOTS: usize = 32_768;

/// Enough for a sealed session with the longest host name.
const WORDS: usize = 54;

const ID_LENGTH: usize = 32;
const EMPTY: u64 = 0;

#[derive(Clone, Copy)]
pub struct Sessions {
    slots: &'static [SessionSlot],
    keys: Tickets,
}

#[repr(C)]
pub(crate) struct SessionSlot {
    /// The start of the session's ID.
    tag: AtomicU64,
    length: AtomicU64,
    sealed: [AtomicU64; WORDS],
}

impl Sessions {
    /// Shared with every process that is forked from now on.
    pub fn share(keys: Tickets, memory: &mut SharedMemory) -> io::Result<Self> {
        Ok(Self { slots: memory.map(SLOTS)?.0, keys })
    }

    /// rustls draws each ID at random.
    fn slot(&self, id: &[u8]) -> Option<(&SessionSlot, u64)> {
        let tag = u64::from_le_bytes(*id.first_chunk()?);
        self.slots.get(tag as usize % SLOTS).filter(|_| tag != EMPTY && id.len() == ID_LENGTH).zip(Some(tag))
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        let sealed =
            self.keys.encrypt(&[&id[..], &session].concat()).filter(|sealed| sealed.len() <= 8 * WORDS);
        let Some(((slot, tag), mut sealed)) = self.slot(&id).zip(sealed) else { return false };
        slot.tag.store(EMPTY, Ordering::Relaxed);
        slot.length.store(sealed.len() as u64, Ordering::Relaxed);
        sealed.resize(8 * WORDS, 0);
        for (word, bytes) in slot.sealed.iter().zip(sealed.as_chunks().0) {
            word.store(u64::from_ne_bytes(*bytes), Ordering::Relaxed);
        }
        slot.tag.store(tag, Ordering::Release);
        true
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        let (slot, tag) = self.slot(id)?;
        slot.tag.compare_exchange(tag, EMPTY, Ordering::Acquire, Ordering::Relaxed).ok()?;
        let words = slot.sealed.each_ref().map(|word| word.load(Ordering::Relaxed).to_ne_bytes());
        let sealed = words.as_flattened().get(..slot.length.load(Ordering::Relaxed) as usize)?;
        self.keys.decrypt(sealed)?.strip_prefix(id).map(<[u8]>::to_vec)
    }

    /// Only TLS 1.2 looks at a session without taking it, and QUIC has no TLS 1.2.
    fn get(&self, _: &[u8]) -> Option<Vec<u8>> {
        None
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// rustls uses stored sessions only if it is told that there are no sealed tickets.
#[derive(Debug)]
pub(super) struct NoTickets;

impl ProducesTickets for NoTickets {
    fn enabled(&self) -> bool {
        false
    }

    fn lifetime(&self) -> u32 {
        0
    }

    fn encrypt(&self, _: &[u8]) -> Option<Vec<u8>> {
        None
    }

    fn decrypt(&self, _: &[u8]) -> Option<Vec<u8>> {
        None
    }
}

impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sessions() -> Sessions {
        Sessions::share(Tickets::new().unwrap(), &mut SharedMemory::default()).unwrap()
    }

    #[test]
    fn of_all_who_race_for_a_session_one_gets_it() {
        let sessions = sessions();
        let ids = || (1..200).map(|number| vec![number; 32]);
        ids().for_each(|id| assert!(sessions.put(id.clone(), id.repeat(11))));
        let take_all = || ids().filter(|id| sessions.take(id) == Some(id.repeat(11))).count();
        let taken: usize = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(take_all)).into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        assert_eq!(taken, ids().count());
    }

    #[test]
    fn a_session_opens_only_under_its_whole_id_and_expires_with_its_key() {
        let (sessions, id) = (sessions(), vec![7; 32]);
        sessions.put(id.clone(), b"session".into());
        assert_eq!(sessions.take(&[&id[..31], &[8]].concat()), None);
        sessions.put(id.clone(), b"session".into());
        assert_eq!(sessions.take(&id[..8]), None);
        sessions.put(id.clone(), b"session".into());
        (0..2).for_each(|_| sessions.keys.rotate().unwrap());
        assert_eq!(sessions.take(&id), None);
    }
}

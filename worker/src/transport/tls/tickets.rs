//! Seals session tickets with keys that every worker of every generation shares.
//!
//! The keys lie in shared memory. The supervisor alone replaces them, so a rotation needs no message and
//! leaves no copy of the retired key in a worker.

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::time::Duration;
use std::{fmt, io};

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use rustls::server::ProducesTickets;

use super::random;
use crate::os::mapping::{Contents, SharedMemory};

/// A handle on the keys. A ticket is the number of its key, a nonce, and the sealed session.
#[derive(Clone, Copy)]
pub struct Tickets(&'static TicketKeys);

#[repr(C)]
pub(crate) struct TicketKeys {
    /// The key that seals. The other one is its predecessor, which only opens.
    current: AtomicU8,
    secrets: [[AtomicU64; 4]; 2],
}

impl Tickets {
    /// How often to call [`rotate`](Self::rotate). A ticket is good for one to two such periods.
    pub const ROTATION: Duration = Duration::from_secs(6 * 60 * 60);

    /// Makes random keys, shared with every process that is forked from now on.
    pub fn new() -> io::Result<Self> {
        Self::share(&mut SharedMemory::default())
    }

    /// The same, but keeps the keys that `memory` has inherited, if any.
    pub fn share(memory: &mut SharedMemory) -> io::Result<Self> {
        let (keys, contents) = memory.map(1)?;
        let tickets = Self(&keys[0]);
        if contents == Contents::Zeroed {
            tickets.rotate()?;
            tickets.rotate()?;
        }
        Ok(tickets)
    }

    /// Overwrites the older key and seals with the new one from now on.
    pub fn rotate(self) -> io::Result<()> {
        let older = self.0.current.load(Ordering::Relaxed) ^ 1;
        // A worker that reads the key meanwhile fails to open a ticket that was expiring anyway.
        for word in &self.0.secrets[usize::from(older & 1)] {
            word.store(u64::from_ne_bytes(random()?), Ordering::Relaxed);
        }
        self.0.current.store(older, Ordering::Release);
        Ok(())
    }

    fn key(self, number: u8) -> Option<LessSafeKey> {
        let words = self.0.secrets.get(usize::from(number))?.each_ref();
        let secret = words.map(|word| word.load(Ordering::Relaxed).to_ne_bytes());
        // GCM-SIV stays safe with random nonces, however many tickets a key seals.
        UnboundKey::new(&AES_256_GCM_SIV, secret.as_flattened()).ok().map(LessSafeKey::new)
    }
}

impl ProducesTickets for Tickets {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        Self::ROTATION.as_secs() as u32
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        let number = self.0.current.load(Ordering::Acquire);
        let nonce = random::<NONCE_LEN>().ok()?;
        let mut sealed = session.to_vec();
        let key = self.key(number)?;
        key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut sealed).ok()?;
        Some([&[number][..], &nonce, &sealed].concat())
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let (&number, rest) = ticket.split_first()?;
        let (&nonce, sealed) = rest.split_first_chunk()?;
        let mut session = sealed.to_vec();
        let key = self.key(number)?;
        let opened = key.open_in_place(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut session);
        let length = opened.ok()?.len();
        session.truncate(length);
        Some(session)
    }
}

impl fmt::Debug for Tickets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tickets").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_outlives_one_rotation_but_not_two() {
        let tickets = Tickets::new().unwrap();
        let ticket = tickets.encrypt(b"session").unwrap();
        tickets.rotate().unwrap();
        assert_eq!(tickets.decrypt(&ticket).unwrap(), b"session");
        tickets.rotate().unwrap();
        assert_eq!(tickets.decrypt(&ticket), None);
    }

    #[test]
    fn a_changed_shortened_or_foreign_ticket_does_not_open() {
        let tickets = Tickets::new().unwrap();
        let ticket = tickets.encrypt(b"session").unwrap();
        assert_eq!(Tickets::new().unwrap().decrypt(&ticket), None);
        for position in 0..ticket.len() {
            assert_eq!(tickets.decrypt(&ticket[..position]), None);
            for bit in 0..8 {
                let mut changed = ticket.clone();
                changed[position] ^= 1 << bit;
                assert_eq!(tickets.decrypt(&changed), None);
            }
        }
    }
}

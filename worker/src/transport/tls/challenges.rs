//! The proofs that the server's own ACME client has made, in memory that every worker can read.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};

use crate::os::mapping::SharedMemory;

/// A proof is a token, a dot and the 43 letters of a key's digest. Tokens have 43 letters at Let's Encrypt.
const MAX_PROOF: usize = 248;

/// The ACME client adds to it, the supervisor clears it, and workers read it.
#[repr(C)]
pub struct Challenges([Proof; Self::CAPACITY]);

#[repr(C)]
struct Proof {
    /// 0 while the entry is free.
    length: AtomicU64,
    text: [AtomicU8; MAX_PROOF],
}

impl Challenges {
    /// The most names that Let's Encrypt puts in a certificate.
    pub const CAPACITY: usize = 100;

    pub fn share(memory: &mut SharedMemory) -> io::Result<&'static Self> {
        Ok(&memory.map(1)?.0[0])
    }

    /// Has the workers answer with this key authorization (RFC 8555, section 8.1). False if it does not fit.
    pub fn publish(&self, proof: &str) -> bool {
        if self.proofs().any(|known| known == proof.as_bytes()) {
            return true;
        }
        let free = self.0.iter().find(|entry| entry.length.load(Relaxed) == 0);
        let Some(entry) = free.filter(|_| proof.len() <= MAX_PROOF) else { return false };
        entry.text.iter().zip(proof.bytes()).for_each(|(place, byte)| place.store(byte, Relaxed));
        entry.length.store(proof.len() as u64, Release);
        true
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|entry| entry.length.store(0, Relaxed));
    }

    pub(crate) fn find(&self, token: &[u8]) -> Option<Vec<u8>> {
        self.proofs().find(|proof| proof.strip_prefix(token).is_some_and(|rest| rest.starts_with(b".")))
    }

    fn proofs(&self) -> impl Iterator<Item = Vec<u8>> {
        self.0.iter().map_while(|entry| {
            let length = usize::try_from(entry.length.load(Acquire)).ok().filter(|&length| length > 0)?;
            Some(entry.text.get(..length)?.iter().map(|byte| byte.load(Relaxed)).collect())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_is_found_by_its_whole_token_until_the_table_is_cleared() {
        let table = Challenges::share(&mut SharedMemory::default()).unwrap();
        assert!(!table.publish(&"a".repeat(MAX_PROOF + 1)));
        assert!((0..Challenges::CAPACITY).all(|number| table.publish(&format!("token{number}.key"))));
        assert!(table.publish("token7.key") && !table.publish("other.key"));

        assert_eq!(table.find(b"token99").unwrap(), b"token99.key");
        assert!(
            [&b""[..], b"token", b"token99.key", b"other"].iter().all(|token| table.find(token).is_none())
        );
        table.clear();
        assert_eq!(table.find(b"token0"), None);
    }
}

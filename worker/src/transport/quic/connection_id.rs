//! Connection IDs that name their owner to us and to nobody else, and the keys that go with them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::cipher::{AES_128, DecryptingKey, DecryptionContext, EncryptingKey, UnboundCipherKey};
use aws_lc_rs::{hkdf, hmac};
use quinn_proto::{ConnectionId, ConnectionIdGenerator};

use crate::transport::tls::random;

/// One AES block: generation (4 bytes), thread (2), zeros (2), serial number (8).
pub const ID_LENGTH: usize = 16;

/// The thread that holds a connection's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub generation: u32,
    /// Counted over all the processes of the generation.
    pub thread: u16,
}

/// The key of connection IDs (16 bytes), of stateless resets (32) and of tokens (32).
pub type Secret = [u8; 80];

/// Made once by the supervisor, so that every worker of every generation has the same.
pub struct Keys {
    /// What the others are made from.
    pub secret: Secret,
    seal: EncryptingKey,
    open: DecryptingKey,
    resets: hmac::Key,
    /// Protects Retry tokens, which may come back to another worker than the one that issued them.
    pub tokens: Arc<hkdf::Prk>,
}

impl Keys {
    pub fn generate() -> io::Result<Self> {
        Self::from_secret(random()?)
    }

    pub fn from_secret(secret: Secret) -> io::Result<Self> {
        let key = || UnboundCipherKey::new(&AES_128, &secret[..16]);
        Ok(Self {
            secret,
            seal: key().and_then(EncryptingKey::ecb).map_err(io::Error::other)?,
            open: key().and_then(DecryptingKey::ecb).map_err(io::Error::other)?,
            resets: hmac::Key::new(hmac::HMAC_SHA256, &secret[16..48]),
            tokens: Arc::new(hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &secret[48..])),
        })
    }

    /// Whom `id` names. An ID that a client chose names nobody, or an owner that does not exist.
    pub fn owner(&self, id: &[u8]) -> Option<Owner> {
        let mut block: [u8; ID_LENGTH] = id.try_into().ok()?;
        self.open.decrypt(&mut block, DecryptionContext::None).ok()?;
        let [a, b, c, d, e, f, 0, 0, ..] = block else { return None };
        Some(Owner { generation: u32::from_be_bytes([a, b, c, d]), thread: u16::from_be_bytes([e, f]) })
    }

    /// Each owner has its own, so that a stray packet cannot make one end another's connection
    /// (RFC 9000, section 21.11). A restarted worker derives the same key, and resets what the dead one held.
    pub fn reset_key(&self, owner: Owner) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&self.resets, &plain_id(owner, 0)).as_ref())
    }
}

/// Issues the connection IDs of one owner.
#[derive(Clone)]
pub struct Issuer {
    keys: Arc<Keys>,
    owner: Owner,
    serial: u64,
}

impl Issuer {
    pub fn new(keys: Arc<Keys>, owner: Owner) -> io::Result<Self> {
        // A random start keeps a restarted worker from repeating the IDs of the dead one.
        let serial = u64::from_ne_bytes(random()?);
        Ok(Self { keys, owner, serial })
    }
}

impl ConnectionIdGenerator for Issuer {
    fn generate_cid(&mut self) -> ConnectionId {
        self.serial = self.serial.wrapping_add(1);
        let mut block = plain_id(self.owner, self.serial);
        self.keys.seal.encrypt(&mut block).expect("AES takes any whole block");
        ConnectionId::new(&block)
    }

    fn cid_len(&self) -> usize {
        ID_LENGTH
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

fn plain_id(owner: Owner, serial: u64) -> [u8; ID_LENGTH] {
    (u128::from(owner.generation) << 96 | u128::from(owner.thread) << 80 | u128::from(serial)).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWNER: Owner = Owner { generation: 70_000, thread: 1023 };

    #[test]
    fn an_id_names_its_owner_only_to_the_holder_of_the_keys() {
        let keys = Arc::new(Keys::generate().unwrap());
        let strangers = Keys::generate().unwrap();
        let mut issuer = Issuer::new(keys.clone(), OWNER).unwrap();
        let ids: Vec<_> = (0..64).map(|_| issuer.generate_cid()).collect();
        for id in &ids {
            assert_eq!(keys.owner(id), Some(OWNER));
            assert_ne!(strangers.owner(id), Some(OWNER));
            assert_eq!(keys.owner(&id[..8]), None);
        }
        for position in 0..ID_LENGTH {
            assert!(ids.iter().any(|id| id[position] != ids[0][position]), "byte {position} is constant");
        }
    }

    #[test]
    fn reset_keys_differ_between_owners_and_survive_a_restart() {
        let keys = Keys::generate().unwrap();
        let token = |owner| hmac::sign(&keys.reset_key(owner), b"id").as_ref().to_vec();
        assert_eq!(token(OWNER), token(OWNER));
        assert_ne!(token(OWNER), token(Owner { thread: 0, ..OWNER }));
        assert_ne!(token(OWNER), token(Owner { generation: 0, ..OWNER }));
    }
}

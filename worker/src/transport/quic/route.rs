//! Decides which thread a packet belongs to, from its destination connection ID (RFC 8999).

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use super::channel::{ChannelSender, Gone};
use super::claims::Claims;
use super::connection_id::{ID_LENGTH, Keys, Owner};
use super::udp::Packet;

/// Each generation's channels, by thread.
pub type Directory = BTreeMap<u32, Vec<ChannelSender>>;

pub struct Router {
    pub owner: Owner,
    pub keys: Arc<Keys>,
    pub claims: Claims,
    pub directory: Arc<Directory>,
    /// Whether the readers must share out new connections, because not every thread has a socket.
    pub spreads: bool,
}

impl Router {
    /// Says whether this thread is to handle the packet. If not, it has been forwarded or dropped.
    pub fn keeps(&self, packet: &Packet<'_>) -> bool {
        let Some((form, id)) = destination(packet.bytes) else { return false };
        let named = self.keys.owner(id).filter(|&owner| self.sender(owner).is_some());
        let owner = match (named, form) {
            (Some(owner), _) => owner,
            (None, Form::Long) => self.adopter(id),
            (None, Form::Short) => return false,
        };
        if owner == self.owner {
            return true;
        }
        // A handshake can start over here when the worker that asked for a Retry has since left.
        self.sender(owner).is_some_and(|sender| sender.forward(packet) == Err(Gone)) && form == Form::Long
    }

    /// Whether any thread of this generation or an older one still takes packets.
    pub fn has_recipients(&self) -> bool {
        self.directory
            .range(..=self.owner.generation)
            .flat_map(|(_, senders)| senders)
            .any(|sender| !sender.is_gone())
    }

    /// Who gets a connection whose ID is still the client's choice. All its first packets get the same answer.
    fn adopter(&self, id: &[u8]) -> Owner {
        let mut hasher = DefaultHasher::new();
        hasher.write(id);
        let hash = hasher.finish();
        let siblings = self.directory.get(&self.owner.generation).filter(|_| self.spreads);
        let spread = siblings.and_then(|siblings| hash.checked_rem(siblings.len() as u64));
        let candidate = Owner { thread: spread.map_or(self.owner.thread, |it| it as u16), ..self.owner };
        let first = self.claims.settle(hash, candidate);
        if self.sender(first).is_some() { first } else { candidate }
    }

    fn sender(&self, owner: Owner) -> Option<&ChannelSender> {
        self.directory.get(&owner.generation)?.get(usize::from(owner.thread))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// Used during the handshake.
    Long,
    Short,
}

fn destination(packet: &[u8]) -> Option<(Form, &[u8])> {
    match packet {
        [0x00..=0x7f, rest @ ..] => Some((Form::Short, rest.get(..ID_LENGTH)?)),
        [_, _, _, _, _, length, rest @ ..] => Some((Form::Long, rest.get(..usize::from(*length))?)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use quinn_proto::ConnectionIdGenerator;

    use super::super::channel::{self, ChannelReceiver};
    use super::super::connection_id::Issuer;
    use super::*;

    /// Thread 0 of generation 1, and the channels of generations 0, 1 and 2, which have two threads each.
    fn reader(spreads: bool) -> (Router, Vec<Vec<ChannelReceiver>>) {
        let (senders, channels): (Vec<Vec<_>>, _) =
            (0..3).map(|_| (0..2).map(|_| channel::pair().unwrap()).unzip()).unzip();
        let (keys, directory) = (Arc::new(Keys::generate().unwrap()), Arc::new((0..).zip(senders).collect()));
        let claims = Claims::share(&mut crate::SharedMemory::default()).unwrap();
        let owner = Owner { generation: 1, thread: 0 };
        (Router { owner, keys, claims, directory, spreads }, channels)
    }

    fn id(router: &Router, generation: u32, thread: u16) -> Vec<u8> {
        Issuer::new(router.keys.clone(), Owner { generation, thread }).unwrap().generate_cid().to_vec()
    }

    fn keeps(router: &Router, bytes: &[u8]) -> bool {
        router.keeps(&Packet {
            listener: 0,
            remote: ([127, 0, 0, 1], 1).into(),
            local: None,
            ecn: None,
            bytes,
        })
    }

    fn short(id: &[u8]) -> Vec<u8> {
        [&[0x40], id, b"payload"].concat()
    }

    fn long(id: &[u8]) -> Vec<u8> {
        [&[0xc0, 0, 0, 0, 1, id.len() as u8], id, b"payload"].concat()
    }

    fn count(channel: &ChannelReceiver) -> usize {
        let mut count = 0;
        while channel.receive(|_| count += 1) {}
        count
    }

    #[test]
    fn packets_reach_siblings_and_older_and_newer_generations() {
        let (router, channels) = reader(false);
        for (generation, thread) in [(0, 0), (0, 1), (1, 1), (2, 0)] {
            let id = id(&router, generation, thread);
            assert!(!keeps(&router, &short(&id)) && !keeps(&router, &long(&id)));
            assert_eq!(count(&channels[generation as usize][usize::from(thread)]), 2);
        }
        assert!(keeps(&router, &short(&id(&router, 1, 0))));
        assert!(keeps(&router, &long(b"clientid")));
    }

    #[test]
    fn only_handshakes_are_taken_over_from_an_owner_that_has_left() {
        let (router, mut channels) = reader(false);
        channels[0].clear();
        for id in [id(&router, 0, 1), id(&router, 9, 0), id(&router, 1, 9)] {
            assert!(keeps(&router, &long(&id)));
            assert!(!keeps(&router, &short(&id)));
        }
    }

    #[test]
    fn a_single_reader_shares_out_new_connections_consistently() {
        let (router, channels) = reader(true);
        let is_kept = |number: u64| keeps(&router, &long(&number.to_be_bytes()));
        let kept: Vec<_> = (0..40).filter(|&number| is_kept(number)).collect();
        assert!((10..30).contains(&kept.len()));
        assert_eq!(count(&channels[1][1]), 40 - kept.len());
        assert!(kept.into_iter().all(is_kept));
    }

    #[test]
    fn a_hello_that_two_generations_read_goes_to_the_first() {
        let (old, channels) = reader(false);
        let owner = Owner { generation: 2, thread: 0 };
        let new = Router { owner, keys: old.keys.clone(), directory: old.directory.clone(), ..old };
        for (first, second, id) in [(&old, &new, b"client 1"), (&new, &old, b"client 2")] {
            assert!(keeps(first, &long(id)) && !keeps(second, &long(id)) && keeps(first, &long(id)));
            assert_eq!(count(&channels[first.owner.generation as usize][0]), 1);
        }
    }

    #[test]
    fn a_generation_that_is_yet_to_come_is_no_recipient() {
        let (router, mut channels) = reader(false);
        channels[1].clear();
        assert!(router.has_recipients());
        channels[0].clear();
        assert!(!router.has_recipients());
    }

    #[test]
    fn noise_is_never_forwarded() {
        let (router, channels) = reader(false);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let noise: Vec<_> = (0..random.usize(..40)).map(|_| random.u8(..)).collect();
            assert!(!keeps(&router, &noise) || noise[0] >= 0x80);
        }
        assert_eq!(channels.iter().flatten().map(count).sum::<usize>(), 0);
    }
}

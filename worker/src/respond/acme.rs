//! Finds the proof for an ACME challenge (RFC 8555, section 8.3): from our own client, or in another's folder.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;

use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use crate::respond::service::Service;

pub(super) const PREFIX: &[u8] = b"/.well-known/acme-challenge/";

/// A proof has about ninety bytes, and reading it holds up the loop.
const MAX_PROOF: u64 = 4 << 10;

#[cold]
pub(super) fn proof(service: &Service, token: &[u8]) -> Option<Vec<u8>> {
    let is_base64url = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    let token = Some(token).filter(|token| token.iter().all(is_base64url))?;
    let own = service.challenges.iter().find_map(|challenges| challenges.find(token));
    own.or_else(|| read(service.settings.acme_challenges.as_ref()?, token))
}

/// A token has no dot or slash, and links are not followed, so nothing outside `folder` can be named.
fn read(folder: &OwnedFd, token: &[u8]) -> Option<Vec<u8>> {
    let flags = OFlag::O_RDONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let file = File::from(openat(folder, token, flags, Mode::empty()).ok()?);
    file.metadata().ok().filter(|metadata| metadata.is_file() && metadata.len() <= MAX_PROOF)?;
    let mut proof = Vec::new();
    file.take(MAX_PROOF).read_to_end(&mut proof).ok()?;
    Some(proof)
}

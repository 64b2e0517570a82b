//! Internal: how `kawipiko check` asks the server's own code, which the archiver does not link.

use crate::archive::{Archive, Tier};

/// Makes a server of an archive.
pub type Start = Box<dyn FnOnce(Archive) -> Ask + Send>;

/// Gets a target from a host, as a client that sends no other header.
pub type Ask = Box<dyn FnMut(&str, &str) -> Answer>;

pub struct Answer {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub trail: Trail,
}

/// How an answer was found, if not by its path's own entry.
#[derive(Default)]
pub struct Trail {
    /// By its place in a tree.
    pub rule: Option<(Tier, usize)>,
    /// The decoded path that the rule rewrote the request to.
    pub rewritten: Option<Vec<u8>>,
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| &**value)
    }
}

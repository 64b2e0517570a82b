//! What the supervisor gives the client, and what the client reports.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::process;

use serde::{Deserialize, Serialize};
use worker::tls::{Challenges, Issuance};

use super::schedule::{Failure, Order, Task};
use super::store::AccountKey;
use crate::options;

/// All that the client is given.
pub struct Job {
    pub task: Task,
    pub options: options::Acme,
    pub names: Vec<String>,
    pub account_key: AccountKey,
    /// To be resumed.
    pub order: Option<Order>,
    pub held: Option<Issuance>,
    pub challenges: &'static Challenges,
}

/// From the client, as a line of JSON each. Durations are in seconds, and times in seconds since the epoch.
#[derive(Serialize, Deserialize)]
pub enum Report {
    Ordered(Order),
    /// The order can never yield a certificate.
    Abandoned,
    Issued {
        chain: String,
    },
    Advised {
        window: Option<(u64, u64)>,
        ask_again_in: u64,
    },
    Failed(Failure),
}

impl Report {
    pub fn is_final(&self) -> bool {
        !matches!(self, Self::Ordered(_) | Self::Abandoned)
    }

    /// A client whose supervisor has gone must order nothing more, so it exits.
    pub fn send(&self, mut socket: &UnixStream) {
        let line = serde_json::to_string(self).unwrap_or_default() + "\n";
        if socket.write_all(line.as_bytes()).is_err() {
            process::exit(1);
        }
    }
}

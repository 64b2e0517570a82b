//! What the supervisor passes to the program that replaces it. The two may be different releases.
//!
//! It travels as JSON in a file without a name. A field can be added with a default, and one that the reader does
//! not know is ignored. Shared memory has its own labels, and a region that does not match starts afresh.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use shared::cli::{Context, Error, Result};

use crate::file_version::FileVersion;
use crate::os;

/// Programs of different versions refuse to replace each other. Raise it with any other change to this file, and
/// with a change to what old and new processes exchange while both run: the bytes on the control sockets of workers
/// and loggers, the datagrams of the logs, and QUIC's connection IDs and forwarded packets.
pub const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Handover {
    /// What `auto` came to, since there are sockets and counters for so many.
    pub processes: usize,
    pub threads: usize,
    pub pidfile: Option<Descriptor>,
    pub memory: Vec<(String, Descriptor)>,
    pub sockets: Sockets,
    pub keys: Option<Keys>,
    pub logs: Vec<Log>,
    pub generations: Vec<Generation>,
    pub generations_started: u64,
    /// The place of each site in the shared table of their counters.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub site_counters: Vec<(String, usize)>,
}

#[derive(Serialize, Deserialize)]
pub struct Sockets {
    pub tcp: Vec<(Kind, Vec<Descriptor>)>,
    pub unix: Vec<(Kind, Descriptor)>,
    pub quic: Option<Quic>,
}

#[derive(Serialize, Deserialize)]
pub struct Kind(#[serde(with = "KindNames")] pub worker::Kind);

#[derive(Serialize, Deserialize)]
#[serde(remote = "worker::Kind")]
enum KindNames {
    Plain,
    Tls,
    Metrics,
}

/// The fields of [`worker::quic::Parts`], and the address of each group of listeners.
#[derive(Serialize, Deserialize)]
pub struct Quic {
    pub addresses: Vec<std::net::SocketAddr>,
    pub listeners: Vec<Vec<Descriptor>>,
    pub secret: Vec<u8>,
    pub senders: Vec<(u32, Vec<Descriptor>)>,
    pub receivers: Vec<Descriptor>,
}

#[derive(Serialize, Deserialize)]
pub struct Keys {
    /// Bundles in PEM form.
    pub self_signed: Vec<String>,
    pub until_rotation: Duration,
}

#[derive(Serialize, Deserialize)]
pub struct Log {
    pub flag: String,
    pub sender: Descriptor,
    pub receiver: Descriptor,
    /// Absent for syslog.
    pub file: Option<Descriptor>,
    pub logger: Option<Child>,
}

#[derive(Serialize, Deserialize)]
pub struct Generation {
    pub number: u64,
    #[serde(rename = "bank")]
    pub counter_set: usize,
    pub phase: Phase,
    /// For each slot, its worker and the first byte that it has sent.
    pub workers: Vec<Option<(Child, Option<u8>)>>,
    pub files: Vec<ArchiveFile>,
}

/// Each duration is what is left until the deadline.
#[derive(Serialize, Deserialize)]
pub enum Phase {
    Serving,
    Draining(Duration),
    Halting(Duration),
}

#[derive(Serialize, Deserialize)]
pub struct Child {
    pub id: i32,
    pub control: Descriptor,
}

#[derive(Serialize, Deserialize)]
pub struct ArchiveFile {
    /// Where it was found.
    pub path: String,
    pub file: Descriptor,
    #[serde(rename = "stamp")]
    pub version: FileVersion,
    pub digest: Option<String>,
}

/// A position in the list of descriptors that are handed over.
#[derive(Serialize, Deserialize)]
pub struct Descriptor(usize);

/// The descriptors that are to stay open for the next program.
#[derive(Default)]
pub struct Exports(pub Vec<RawFd>);

/// The descriptors that the previous program left open. Those that nothing takes are closed with it.
pub struct Imports(Vec<Option<OwnedFd>>);

impl Exports {
    pub fn add(&mut self, descriptor: &impl AsRawFd) -> Descriptor {
        self.0.push(descriptor.as_raw_fd());
        Descriptor(self.0.len() - 1)
    }

    pub fn add_all(&mut self, descriptors: &[impl AsRawFd]) -> Vec<Descriptor> {
        descriptors.iter().map(|descriptor| self.add(descriptor)).collect()
    }
}

impl Imports {
    pub fn claim(descriptors: Vec<RawFd>) -> Result<Self> {
        let claim = |number| os::exec::claim(number).map(Some).context(format_args!("descriptor {number}"));
        descriptors.into_iter().map(claim).collect::<Result<_>>().map(Self)
    }

    pub fn take<T: From<OwnedFd>>(&mut self, Descriptor(index): Descriptor) -> Result<T> {
        let taken = self.0.get_mut(index).and_then(Option::take);
        taken.map(T::from).ok_or_else(|| Error::failure("a descriptor was not handed over"))
    }

    pub fn take_all<T: From<OwnedFd>>(&mut self, descriptors: Vec<Descriptor>) -> Result<Vec<T>> {
        descriptors.into_iter().map(|descriptor| self.take(descriptor)).collect()
    }
}

impl Handover {
    /// Writes the version on a line of its own, and then the rest.
    pub fn write(&self, exports: &Exports) -> io::Result<File> {
        let text = format!("{VERSION}\n{}", serde_json::to_string(&(self, &exports.0))?);
        let file = worker::memory_file(text.len() as u64)?;
        file.write_all_at(text.as_bytes(), 0)?;
        Ok(file)
    }

    /// Also gives the numbers of the descriptors.
    pub fn read(source: impl Read) -> Result<(Self, Vec<RawFd>)> {
        let text = io::read_to_string(BufReader::new(source)).context("cannot read the handover")?;
        let (version, rest) = text.split_once('\n').unwrap_or_default();
        if version != VERSION.to_string() {
            return Err(Error::failure(format_args!(
                "the running server hands over in version {version}, and this program takes version {VERSION}; \
                 restart the server instead"
            )));
        }
        serde_json::from_str(rest).context("cannot understand the handover")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the first release with upgrades writes it. While [`VERSION`] stays, so must this.
    const FIXTURE: &str = include_str!("../tests/fixtures/handover-1.txt");

    #[test]
    fn version_1_is_read_and_written_as_released() {
        let (handover, descriptors) = Handover::read(FIXTURE.as_bytes()).unwrap();
        let written = io::read_to_string(handover.write(&Exports(descriptors)).unwrap()).unwrap();
        let json = |text: &str| serde_json::from_str::<serde_json::Value>(&text[2..]).unwrap();
        assert_eq!(json(&written), json(FIXTURE));
    }

    #[test]
    fn another_version_or_a_part_of_the_text_is_refused() {
        let error = Handover::read(format!("2{}", &FIXTURE[1..]).as_bytes()).err().unwrap();
        assert!(error.to_string().contains("restart the server"), "{error}");
        let whole = FIXTURE.trim_end().as_bytes();
        assert!((0..whole.len()).all(|length| Handover::read(&whole[..length]).is_err()));
    }
}

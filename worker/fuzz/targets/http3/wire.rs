//! A transport in memory, and the frames that it carries.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::{Buf, Bytes};
use worker::h3::{Code, Refusal, Transport};

pub const DATA: u64 = 0;
pub const HEADERS: u64 = 1;
pub const SETTINGS: u64 = 4;
pub const GOAWAY: u64 = 7;

#[derive(Default)]
pub struct Wire {
    pub streams: BTreeMap<u64, Stream>,
    /// The bytes that flow control still allows.
    pub credit: usize,
    /// The streams whose responses have yet to be checked.
    pub finished: Vec<u64>,
}

#[derive(Default)]
pub struct Stream {
    pub request: Vec<u8>,
    pub response: Vec<u8>,
    /// The client's side has ended or been stopped.
    pub is_deaf: bool,
    /// The server's side has been finished or reset.
    pub has_ended: bool,
    pub is_acknowledged: bool,
}

impl Transport for &mut Wire {
    fn write(&mut self, id: u64, chunks: &mut [Bytes]) -> Result<(), Refusal> {
        let stream = self.streams.entry(id).or_default();
        assert!(!stream.has_ended, "a write after the end");
        if self.credit == 0 {
            return Err(Refusal::Blocked);
        }
        for chunk in chunks {
            let taken = chunk.len().min(self.credit);
            stream.response.extend(&chunk[..taken]);
            chunk.advance(taken);
            self.credit -= taken;
        }
        Ok(())
    }

    fn finish(&mut self, id: u64) {
        assert!(!std::mem::replace(&mut self.streams.get_mut(&id).unwrap().has_ended, true));
        self.finished.push(id);
    }

    fn reset(&mut self, id: u64, _: Code) {
        assert!(id.is_multiple_of(4), "only a request has a side of ours to reset");
        self.streams.get_mut(&id).unwrap().has_ended = true;
    }

    fn stop(&mut self, id: u64, _: Code) {
        self.streams.get_mut(&id).unwrap().is_deaf = true;
    }

    fn open_requests(&mut self) -> usize {
        self.streams.iter().filter(|&(id, stream)| id.is_multiple_of(4) && !stream.is_acknowledged).count()
    }

    fn round_trip(&self) -> Duration {
        Duration::from_millis(50)
    }

    fn ping(&mut self) {}
}

/// `kind` must be below 64.
pub fn frame(kind: u64, payload: &[u8]) -> Vec<u8> {
    [&[kind as u8][..], &(1 << 31 | payload.len() as u32).to_be_bytes(), payload].concat()
}

/// The whole frames at the start of `bytes`, and the rest.
pub fn frames(mut bytes: &[u8]) -> (Vec<(u64, &[u8])>, &[u8]) {
    let next = || {
        let mut rest = bytes;
        let (kind, length) = (take_integer(&mut rest)?, take_integer(&mut rest)?);
        let payload = rest.split_off(..length as usize)?;
        bytes = rest;
        Some((kind, payload))
    };
    (std::iter::from_fn(next).collect(), bytes)
}

/// RFC 9000, section 16.
pub fn take_integer(bytes: &mut &[u8]) -> Option<u64> {
    let first = *bytes.first()?;
    let rest = &bytes.split_off(..1 << (first >> 6))?[1..];
    Some(rest.iter().fold(u64::from(first & 0x3f), |value, &byte| value << 8 | u64::from(byte)))
}

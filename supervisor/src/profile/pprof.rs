//! Writes the protocol buffer that pprof reads (its `profile.proto`). It holds addresses, which pprof turns
//! into names with the help of the program's file.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub struct Profile<'a> {
    pub started: SystemTime,
    pub period: Duration,
    /// The program itself comes first.
    pub mappings: Vec<Mapping<'a>>,
    /// Each stack, innermost call first, with how often it was seen.
    pub samples: Vec<(Vec<u64>, u64)>,
}

pub struct Mapping<'a> {
    addresses: Range<u64>,
    offset: u64,
    path: &'a str,
}

impl<'a> Mapping<'a> {
    /// Reads a line of proc_pid_maps(5), if it describes code.
    pub fn of_code(line: &'a str) -> Option<Self> {
        let [range, permissions, offset, _, _, path] = line.splitn(6, ' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let (start, end) = range.split_once('-')?;
        let mapping =
            Self { addresses: hex(start)?..hex(end)?, offset: hex(offset)?, path: path.trim_start() };
        permissions.contains('x').then_some(mapping)
    }
}

/// The first strings of the table. Other fields refer to a string by its position.
const STRINGS: [&str; 5] = ["", "samples", "count", "cpu", "nanoseconds"];

// The fields of a profile.
const SAMPLE_TYPE: u64 = 1;
const SAMPLE: u64 = 2;
const MAPPING: u64 = 3;
const LOCATION: u64 = 4;
const STRING_TABLE: u64 = 6;
const TIME_NANOS: u64 = 9;
const DURATION_NANOS: u64 = 10;
const PERIOD_TYPE: u64 = 11;
const PERIOD: u64 = 12;

impl Profile<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let period = self.period.as_nanos() as u64;
        let mut profile = Message::default();
        profile.record(SAMPLE_TYPE, &[1, 2]).record(SAMPLE_TYPE, &[3, 4]);
        profile.record(PERIOD_TYPE, &[3, 4]).number(PERIOD, period);
        profile.number(
            TIME_NANOS,
            self.started.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64,
        );
        profile.number(DURATION_NANOS, self.started.elapsed().unwrap_or_default().as_nanos() as u64);

        for (stack, count) in &self.samples {
            let mut sample = Message::default();
            stack.iter().fold(&mut sample, |sample, &location| sample.number(1, location));
            profile.bytes(SAMPLE, &sample.number(2, *count).number(2, count * period).0);
        }
        // An address serves as the identifier of its own location.
        for &address in self.samples.iter().flat_map(|(stack, _)| stack).collect::<BTreeSet<_>>() {
            let mapping =
                self.mappings.iter().zip(1..).find(|(mapping, _)| mapping.addresses.contains(&address));
            profile.record(LOCATION, &[address, mapping.map_or(0, |(_, id)| id), address]);
        }
        for (Mapping { addresses, offset, .. }, id) in self.mappings.iter().zip(1..) {
            let path = STRINGS.len() as u64 + id - 1;
            profile.record(MAPPING, &[id, addresses.start, addresses.end, *offset, path]);
        }
        for string in STRINGS.into_iter().chain(self.mappings.iter().map(|mapping| mapping.path)) {
            profile.bytes(STRING_TABLE, string.as_bytes());
        }
        profile.0
    }
}

#[derive(Default)]
struct Message(Vec<u8>);

impl Message {
    fn number(&mut self, field: u64, value: u64) -> &mut Self {
        self.varint(field << 3).varint(value)
    }

    fn bytes(&mut self, field: u64, bytes: &[u8]) -> &mut Self {
        self.varint(field << 3 | 2).varint(bytes.len() as u64).0.extend(bytes);
        self
    }

    /// Adds a message whose fields, from 1 on, are `numbers`.
    fn record(&mut self, field: u64, numbers: &[u64]) -> &mut Self {
        let mut record = Self::default();
        numbers.iter().zip(1..).fold(&mut record, |record, (&number, field)| record.number(field, number));
        self.bytes(field, &record.0)
    }

    fn varint(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }
}

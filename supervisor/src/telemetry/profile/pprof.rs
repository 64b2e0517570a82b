//! Writes the protocol buffer that pprof reads (its `profile.proto`).

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::symbols::Symbols;

pub struct Profile<'a> {
    pub started: SystemTime,
    pub period: Duration,
    /// The program itself comes first.
    pub mappings: Vec<Mapping<'a>>,
    pub symbols: Symbols,
    /// Each stack, innermost call first, with how often it was seen.
    pub samples: Vec<(Vec<u64>, u64)>,
}

pub struct Mapping<'a> {
    pub addresses: Range<u64>,
    pub is_code: bool,
    offset: u64,
    pub path: &'a str,
}

impl<'a> Mapping<'a> {
    /// Reads a line of proc_pid_maps(5).
    pub fn parse(line: &'a str) -> Option<Self> {
        let [range, permissions, offset, _, _, path] = line.splitn(6, ' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let (start, end) = range.split_once('-')?;
        Some(Self {
            addresses: hex(start)?..hex(end)?,
            is_code: permissions.contains('x'),
            offset: hex(offset)?,
            path: path.trim_start(),
        })
    }
}

/// The first strings of the table. Other fields refer to a string by its position.
const STRINGS: [&str; 5] = ["", "samples", "count", "cpu", "nanoseconds"];

// The fields of a profile.
const SAMPLE_TYPE: u64 = 1;
const SAMPLE: u64 = 2;
const MAPPING: u64 = 3;
const LOCATION: u64 = 4;
const FUNCTION: u64 = 5;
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

        let mut strings = Vec::from(STRINGS.map(String::from));
        let mut add_string = |string: String| {
            strings.push(string);
            strings.len() as u64 - 1
        };
        for (Mapping { addresses, offset, path, .. }, id) in self.mappings.iter().zip(1..) {
            let (path, build_id) = (add_string(path.to_string()), 0);
            let has_functions = u64::from(id == 1 && !self.symbols.is_empty());
            profile.record(
                MAPPING,
                &[id, addresses.start, addresses.end, *offset, path, build_id, has_functions],
            );
        }
        // An address identifies its own location and function. pprof merges functions of the same name.
        for &address in self.samples.iter().flat_map(|(stack, _)| stack).collect::<BTreeSet<_>>() {
            let mapping = self.mappings.iter().zip(1..).find(|(it, _)| it.addresses.contains(&address));
            let mut location = Message::of(&[address, mapping.map_or(0, |(_, id)| id), address]);
            if let Some(name) = self.symbols.name(address) {
                profile.record(FUNCTION, &[address, add_string(name)]);
                location.record(4, &[address]);
            }
            profile.bytes(LOCATION, &location.0);
        }
        for string in strings {
            profile.bytes(STRING_TABLE, string.as_bytes());
        }
        profile.0
    }
}

#[derive(Default)]
struct Message(Vec<u8>);

impl Message {
    /// A message whose fields, from 1 on, are `numbers`.
    fn of(numbers: &[u64]) -> Self {
        let mut message = Self::default();
        numbers.iter().zip(1..).fold(&mut message, |message, (&number, field)| message.number(field, number));
        message
    }

    fn number(&mut self, field: u64, value: u64) -> &mut Self {
        self.varint(field << 3).varint(value)
    }

    fn bytes(&mut self, field: u64, bytes: &[u8]) -> &mut Self {
        self.varint(field << 3 | 2).varint(bytes.len() as u64).0.extend(bytes);
        self
    }

    fn record(&mut self, field: u64, numbers: &[u64]) -> &mut Self {
        self.bytes(field, &Self::of(numbers).0)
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

//! How a protocol takes the head of a response.

use shared::archive::Encoding;
use shared::fields::Dialect;

/// A dialect, and what one connection remembers of the fields that it has sent.
pub trait Encoder {
    type Dialect: Dialect;

    /// Precedes the first field of a response. The `epoch` changes when addresses may have got other fields.
    fn begin(&mut self, _epoch: u64, _out: &mut Vec<u8>) {}

    /// Appends fields that are likely to come again: what `write` appends, or something that stands for it.
    fn group(&mut self, group: Group, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>));
}

/// Names a run of fields. On one connection, the same name means the same fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// Of this second since the epoch.
    Date(u64),
    /// Those at this address, where they stay until the epoch changes.
    Stored(usize),
    Representation {
        coding: Option<Coding>,
        vary: Vary,
        ranges: bool,
    },
    /// The server's own, less those suppressed.
    Defaults(u8),
}

/// What a body was made with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Ordinary(Encoding),
    Delta,
}

/// The fields of a request that chose among a file's bodies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vary {
    Nothing,
    Encoding,
    EncodingAndDictionary,
}

impl Group {
    pub const DATE: usize = 0;
    pub const STORED: usize = 1;

    /// The variant that a [key](Self::key) was made from, from 0 to 3.
    #[inline(always)]
    pub fn kind(key: u64) -> usize {
        key as usize & 3
    }

    /// A number that differs between any two groups, and is quicker to compare.
    #[inline(always)]
    pub fn key(self) -> u64 {
        match self {
            Self::Date(second) => second << 2,
            Self::Stored(address) => (address as u64) << 2 | 1,
            Self::Representation { coding, vary, ranges } => {
                let coding = match coding {
                    None => 0,
                    Some(Coding::Delta) => 1,
                    Some(Coding::Ordinary(encoding)) => 2 + encoding as u64,
                };
                coding << 16 | (vary as u64) << 8 | u64::from(ranges) << 2 | 2
            }
            Self::Defaults(suppressed) => u64::from(suppressed) << 2 | 3,
        }
    }
}

/// A dialect by itself remembers nothing.
impl<D: Dialect> Encoder for D {
    type Dialect = D;

    #[inline(always)]
    fn group(&mut self, _: Group, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        write(out);
    }
}

//! How a protocol takes the head of a response.

use shared::archive::Encoding;
use shared::fields::Dialect;

/// A dialect, and what one connection remembers of the fields that it has sent.
pub trait Encoder {
    type Dialect: Dialect;

    /// Precedes the first field of a response.
    fn begin(&mut self, _out: &mut Vec<u8>) {}

    /// Appends fields that are likely to come again: what `write` appends, or something that stands for it.
    fn group(&mut self, group: Group, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>));
}

/// Names a run of fields. On one connection, the same name means the same fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    /// Of this second since the epoch.
    Date(u64),
    /// Those at this address, where they stay for the life of the process.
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

/// A dialect by itself remembers nothing.
impl<D: Dialect> Encoder for D {
    type Dialect = D;

    #[inline(always)]
    fn group(&mut self, _: Group, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        write(out);
    }
}

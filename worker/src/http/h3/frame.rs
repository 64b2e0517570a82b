//! Frames, and the variable-length integers that they are made of (RFC 9114, section 7; RFC 9000, section 16).

pub const DATA: u64 = 0x00;
pub const HEADERS: u64 = 0x01;
pub const CANCEL_PUSH: u64 = 0x03;
pub const SETTINGS: u64 = 0x04;
pub const PUSH_PROMISE: u64 = 0x05;
pub const GOAWAY: u64 = 0x07;
pub const MAX_PUSH_ID: u64 = 0x0d;

/// For a request and for a push (RFC 9218, section 7.2).
pub const PRIORITY_UPDATE: u64 = 0xf0700;
pub const PUSH_PRIORITY_UPDATE: u64 = 0xf0701;

/// Whether a client must never send this kind, on any stream: a promise, or one that only HTTP/2 has.
pub fn is_forbidden(kind: u64) -> bool {
    matches!(kind, PUSH_PROMISE | 0x02 | 0x06 | 0x08 | 0x09)
}

/// Counts a frame that fetches nothing against the connection's budget, by the work of skipping it.
pub fn charge(waste: &mut u32, length: u64) {
    *waste = waste.saturating_add((1 + length / 256).try_into().unwrap_or(u32::MAX));
}

/// Splits a stream into frames, however it arrives. It holds no payload.
#[derive(Default)]
pub struct Reader {
    integer: Integer,
    /// Of the frame whose length is being read.
    kind: Option<u64>,
    /// Of the payload that is being read.
    remaining: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    Start {
        kind: u64,
        length: u64,
    },
    /// Some of the payload of the frame that started last.
    Payload(&'a [u8]),
}

impl Reader {
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Option<Piece<'a>> {
        if self.remaining > 0 {
            let payload =
                input.split_off(..input.len().min(self.remaining.try_into().unwrap_or(usize::MAX)))?;
            self.remaining -= payload.len() as u64;
            return (!payload.is_empty()).then_some(Piece::Payload(payload));
        }
        if self.kind.is_none() {
            self.kind = self.integer.read(input);
        }
        self.remaining = self.integer.read(input)?;
        Some(Piece::Start { kind: self.kind.take()?, length: self.remaining })
    }

    pub fn is_between_frames(&self) -> bool {
        self.remaining == 0 && self.kind.is_none() && !self.integer.is_partial()
    }
}

/// Reads integers one after another, however they arrive.
#[derive(Default)]
pub struct Integer {
    value: u64,
    /// Bytes of `value` yet to come.
    missing: u8,
}

impl Integer {
    /// Gives nothing only when `input` has run out.
    pub fn read(&mut self, input: &mut &[u8]) -> Option<u64> {
        loop {
            let byte = *input.split_off_first()?;
            *self = match self.missing {
                0 => Self { value: u64::from(byte & 0x3f), missing: (1 << (byte >> 6)) - 1 },
                missing => Self { value: self.value << 8 | u64::from(byte), missing: missing - 1 },
            };
            if self.missing == 0 {
                return Some(self.value);
            }
        }
    }

    pub fn is_partial(&self) -> bool {
        self.missing > 0
    }
}

/// Appends a frame whose payload is a list of integers.
pub fn put_integers(out: &mut Vec<u8>, kind: u64, values: &[u64]) {
    put_start(out, kind, values.iter().map(|&value| size(value)).sum());
    for &value in values {
        put_integer(out, value);
    }
}

pub fn put_start(out: &mut Vec<u8>, kind: u64, length: usize) {
    put_integer(out, kind);
    put_integer(out, length as u64);
}

/// `value` must be below 2^62.
pub fn put_integer(out: &mut Vec<u8>, value: u64) {
    match size(value) {
        1 => out.push(value as u8),
        2 => out.extend_from_slice(&(value as u16 | 1 << 14).to_be_bytes()),
        4 => out.extend_from_slice(&(value as u32 | 2 << 30).to_be_bytes()),
        _ => out.extend_from_slice(&(value | 3 << 62).to_be_bytes()),
    }
}

pub fn size(value: u64) -> usize {
    match value {
        ..0x40 => 1,
        0x40..0x4000 => 2,
        0x4000..0x4000_0000 => 4,
        _ => 8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_match_the_examples_of_rfc_9000() {
        let examples: [(u64, &[u8]); 4] = [
            (151_288_809_941_952_652, &[0xc2, 0x19, 0x7c, 0x5e, 0xff, 0x14, 0xe8, 0x8c]),
            (494_878_333, &[0x9d, 0x7f, 0x3e, 0x7d]),
            (15_293, &[0x7b, 0xbd]),
            (37, &[0x25]),
        ];
        for (value, mut bytes) in examples {
            let mut out = Vec::new();
            put_integer(&mut out, value);
            assert_eq!(out, bytes);
            assert_eq!(Integer::default().read(&mut bytes), Some(value));
        }
        assert_eq!(Integer::default().read(&mut &[0x40, 0x25][..]), Some(37));
    }

    #[test]
    fn frames_come_out_the_same_however_the_stream_is_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut frame = |_| {
                let (shift, length) = (random.u32(2..64), random.usize(..100));
                (random.u64(..) >> shift, (0..length).map(|_| random.u8(..)).collect())
            };
            let frames: Vec<(u64, Vec<u8>)> = (0..5).map(&mut frame).collect();
            let mut stream = Vec::new();
            for (kind, payload) in &frames {
                put_start(&mut stream, *kind, payload.len());
                stream.extend(payload);
            }
            let (mut reader, mut read) = (Reader::default(), Vec::<(u64, Vec<u8>)>::new());
            for mut chunk in stream.chunks(random.usize(1..30)) {
                while let Some(piece) = reader.next(&mut chunk) {
                    match piece {
                        Piece::Start { kind, .. } => read.push((kind, Vec::new())),
                        Piece::Payload(bytes) => read.last_mut().unwrap().1.extend(bytes),
                    }
                }
                assert!(chunk.is_empty());
            }
            assert_eq!(read, frames);
            assert!(reader.is_between_frames());
        }
    }
}

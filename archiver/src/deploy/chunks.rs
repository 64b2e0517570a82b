//! Sends a changed file as its difference from the one that the host has under that name.
//!
//! Both are cut where their content says, so an edit moves no other cut. The host checks the digest of the result.

use std::io::{self, Read};

use fastcdc::v2020::StreamCDC;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// A smaller file is as cheap to send whole. The signature of a larger one might not fit in a frame.
pub(crate) const BASE_SIZES: std::ops::RangeInclusive<u64> = 4 << 10..=4 << 30;

/// The most new bytes in one piece.
const MAX_DATA: usize = 128 << 10;

/// What the sender needs to know of the host's file.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Signature {
    size: u64,
    /// The hash and the length of each.
    chunks: Vec<(u64, u32)>,
}

pub(crate) enum Piece<'a> {
    Data(&'a [u8]),
    /// From the host's file.
    Copy {
        offset: u64,
        length: u64,
    },
}

impl Signature {
    pub fn of(base: impl Read, size: u64) -> io::Result<Self> {
        let chunks = cut(base, size).map(|chunk| chunk.map(|data| key(&data)));
        Ok(Self { size, chunks: chunks.collect::<io::Result<_>>()? })
    }
}

/// Gives `emit` the pieces that make up `content`, in order.
pub(crate) fn split(
    content: impl Read,
    base: Option<&Signature>,
    mut emit: impl FnMut(Piece) -> io::Result<()>,
) -> io::Result<()> {
    let (mut offsets, mut end) = (HashMap::default(), 0);
    for &chunk in base.iter().flat_map(|base| &base.chunks) {
        offsets.entry(chunk).or_insert(end);
        end += u64::from(chunk.1);
    }
    let mut run: Option<(u64, u64)> = None;
    let copy = |(offset, length)| Piece::Copy { offset, length };
    for data in cut(content, base.map_or(1 << 20, |base| base.size)) {
        let data = data?;
        let found = base.and_then(|_| offsets.get(&key(&data))).map(|&offset| (offset, data.len() as u64));
        match (&mut run, found) {
            (Some((start, length)), Some((offset, more))) if *start + *length == offset => *length += more,
            _ => std::mem::replace(&mut run, found).map_or(Ok(()), |ended| emit(copy(ended)))?,
        }
        if found.is_none() {
            data.chunks(MAX_DATA).try_for_each(|part| emit(Piece::Data(part)))?;
        }
    }
    run.map_or(Ok(()), |last| emit(copy(last)))
}

/// As in rsync, chunks grow with the root of the size, which balances the signature against a chunk sent anew.
fn cut(content: impl Read, base_size: u64) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let average = (base_size.isqrt() * 8).clamp(1 << 10, 1 << 20).next_power_of_two() as usize;
    StreamCDC::new(content, average / 4, average, average * 4).map(|chunk| Ok(chunk?.data))
}

fn key(chunk: &[u8]) -> (u64, u32) {
    (Sha256::digest(chunk)[..8].iter().fold(0, |hash, &byte| hash << 8 | u64::from(byte)), chunk.len() as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_costs_a_few_chunks_and_the_pieces_make_the_whole() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..40 {
            let base: Vec<_> = (0..random.usize(1..200_000)).map(|_| random.u8(..)).collect();
            let (mut new, at) = (base.clone(), random.usize(..base.len()));
            new.splice(at..base.len().min(at + random.usize(..99)), vec![7; random.usize(..99)]);
            let signature = Signature::of(&base[..], base.len() as u64).unwrap();
            let (mut joined, mut sent) = (Vec::new(), 0);
            let join = |piece: Piece| {
                joined.extend_from_slice(match piece {
                    Piece::Data(data) => {
                        sent += data.len();
                        data
                    }
                    Piece::Copy { offset, length } => &base[offset as usize..][..length as usize],
                });
                Ok(())
            };
            split(&new[..], Some(&signature), join).unwrap();
            assert!(joined == new && sent < 32 << 10, "{sent}");
        }
    }
}

//! What is left to send of a response's content.

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;

/// Nearly always one slice of an archive. The answer to several ranges has more pieces.
#[derive(Clone, Debug, Default)]
pub struct Body {
    /// Empty only if the whole body is.
    front: Bytes,
    #[expect(clippy::box_collection, reason = "it is rare, and a body is moved for every response")]
    rest: Option<Box<VecDeque<Bytes>>>,
}

impl Body {
    #[inline(always)]
    pub fn len(&self) -> usize {
        match &self.rest {
            None => self.front.len(),
            Some(rest) => self.front.len() + total(rest),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.front.is_empty()
    }

    /// About the bytes that it has on the heap. Every other piece is the head of a part.
    #[inline]
    pub(crate) fn held(&self) -> usize {
        self.rest.as_ref().map_or(0, |rest| rest.capacity() * 160)
    }

    /// The piece that comes next.
    #[inline]
    pub fn front(&self) -> &Bytes {
        &self.front
    }

    /// Takes up to `limit` bytes, but never more than the front piece.
    #[inline]
    pub fn take(&mut self, limit: usize) -> Bytes {
        if limit < self.front.len() {
            return self.front.split_to(limit);
        }
        let next = self.rest.as_mut().and_then(|rest| rest.pop_front());
        mem::replace(&mut self.front, next.unwrap_or_default())
    }
}

#[cold]
fn total(pieces: &VecDeque<Bytes>) -> usize {
    pieces.iter().map(Bytes::len).sum()
}

impl From<Bytes> for Body {
    #[inline]
    fn from(front: Bytes) -> Self {
        Self { front, rest: None }
    }
}

impl FromIterator<Bytes> for Body {
    fn from_iter<I: IntoIterator<Item = Bytes>>(pieces: I) -> Self {
        let mut pieces = pieces.into_iter().filter(|piece| !piece.is_empty());
        Self { front: pieces.next().unwrap_or_default(), rest: Some(Box::new(pieces.collect())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_come_out_whole_and_in_order_however_they_are_taken() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..500 {
            let pieces: Vec<_> = (0..random.u8(..6)).map(|n| vec![n; random.usize(..5)]).collect();
            let (mut body, mut taken) =
                (pieces.iter().cloned().map(Bytes::from).collect::<Body>(), Vec::new());
            while !body.is_empty() {
                assert_eq!(taken.len() + body.len(), pieces.concat().len());
                taken.extend(body.take(random.usize(..7)));
            }
            assert_eq!(taken, pieces.concat());
        }
    }
}

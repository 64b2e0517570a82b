//! Bytes on their way to a TCP socket: a buffer, with larger bodies spliced in where they lie.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use crate::limits::MAX_STEP;

/// Up to this size, copying a body beside its head is cheaper than another entry in a vectored write.
const MAX_COPIED: usize = 4 << 10;

/// What one connection can make us hold while its peer does not read, give or take one response.
const MAX_BUFFERED: usize = 64 << 10;

pub struct Output {
    buffer: Vec<u8>,
    /// How much of the buffer has been sent.
    sent: usize,
    /// Each with the offset in the buffer before which it goes.
    bodies: VecDeque<(usize, Bytes)>,
    body_bytes: usize,
    /// How much the socket should be given in this turn.
    step: usize,
}

impl Default for Output {
    fn default() -> Self {
        Self { buffer: Vec::new(), sent: 0, bodies: VecDeque::new(), body_bytes: 0, step: MAX_STEP }
    }
}

impl Output {
    /// For appending. What is already there must stay.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.buffer
    }

    #[inline]
    pub fn push(&mut self, body: Bytes) {
        if body.len() <= MAX_COPIED {
            self.buffer.extend_from_slice(&body);
        } else {
            self.body_bytes += body.len();
            self.bodies.push_back((self.buffer.len(), body));
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.buffer.len() - self.sent + self.body_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes that it has on the heap.
    pub(crate) fn held(&self) -> usize {
        size_of::<Self>() + self.buffer.capacity() + self.bodies.capacity() * size_of::<(usize, Bytes)>()
    }

    /// Whether a protocol should wait before it adds more.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.buffer.len() >= MAX_BUFFERED || self.len() >= MAX_STEP
    }

    /// How much more should be added of what can also wait for a later turn.
    #[inline]
    pub fn room(&self) -> usize {
        if self.buffer.len() >= MAX_BUFFERED { 0 } else { self.step.saturating_sub(self.len()) }
    }

    #[inline]
    pub fn set_step(&mut self, step: usize) {
        self.step = step;
    }

    /// Everything unsent, if it is one slice.
    #[inline]
    pub(crate) fn as_slice(&self) -> Option<&[u8]> {
        self.bodies.is_empty().then(|| &self.buffer[self.sent..])
    }

    /// Everything unsent, in order.
    pub fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = self.sent;
        let bodies = self.bodies.iter().map(|(at, body)| (*at, &body[..]));
        bodies
            .chain([(self.buffer.len(), &[][..])])
            .flat_map(move |(at, body)| [&self.buffer[std::mem::replace(&mut start, at)..at], body])
            .filter(|chunk| !chunk.is_empty())
    }

    /// The same, up to `length` bytes.
    pub(crate) fn first(&self, mut length: usize) -> impl Iterator<Item = &[u8]> {
        self.chunks().map_while(move |chunk| {
            let chunk = &chunk[..chunk.len().min(length)];
            length -= chunk.len();
            (!chunk.is_empty()).then_some(chunk)
        })
    }

    /// Forgets the first `count` unsent bytes.
    #[inline(always)]
    pub fn advance(&mut self, count: usize) {
        if count >= self.len() { self.clear() } else { self.advance_partly(count) }
    }

    fn advance_partly(&mut self, mut count: usize) {
        while let Some((at, body)) = self.bodies.front_mut().filter(|(at, _)| self.sent + count > *at) {
            count -= *at - std::mem::replace(&mut self.sent, *at);
            let taken = count.min(body.len());
            body.advance(taken);
            (count, self.body_bytes) = (count - taken, self.body_bytes - taken);
            if body.is_empty() {
                self.bodies.pop_front();
            }
        }
        self.sent += count;
    }

    #[inline]
    pub fn clear(&mut self) {
        self.buffer.clear();
        self.bodies.clear();
        (self.sent, self.body_bytes) = (0, 0);
    }

    /// Moves what is unsent into storage of just that size, and keeps this buffer for the next connection.
    pub(crate) fn take_unsent(&mut self) -> Self {
        let unsent = Self {
            buffer: self.buffer[self.sent..].to_vec(),
            sent: 0,
            bodies: self.bodies.drain(..).map(|(at, body)| (at - self.sent, body)).collect(),
            ..*self
        };
        self.clear();
        unsent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_leave_in_order_however_the_writes_are_cut() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..200 {
            let (mut output, mut expected) = (Output::default(), Vec::new());
            for _ in 0..random.usize(..8) {
                let piece =
                    vec![random.u8(..); random.choice([0, 1, 9, MAX_COPIED, MAX_COPIED + 1]).unwrap()];
                expected.extend_from_slice(&piece);
                output.push(piece.into());
            }
            while !expected.is_empty() {
                let count = random.choice([1, 9, MAX_COPIED + 1, 9000]).unwrap().min(expected.len());
                output.advance(count);
                expected.drain(..count);
                if random.bool() {
                    output = output.take_unsent();
                }
                assert_eq!(output.chunks().collect::<Vec<_>>().concat(), expected);
                assert_eq!(output.len(), expected.len());
            }
        }
    }
}

//! The target of a rule: text with places for what the pattern captured.

/// In a stored target, a NUL and then `n + 1` is capture `n`, and two NULs are one NUL.
const ESCAPE: u8 = 0;

/// A part of a target. Text without a NUL is a target as it stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    Literal(&'a [u8]),
    Capture(u8),
}

impl<'a> Piece<'a> {
    pub fn encode(pieces: impl IntoIterator<Item = Self>) -> Vec<u8> {
        let mut out = Vec::new();
        for piece in pieces {
            match piece {
                Self::Capture(number) => out.extend([ESCAPE, number.saturating_add(1)]),
                Self::Literal(text) => {
                    out.extend(
                        text.iter()
                            .flat_map(|&byte| std::iter::repeat_n(byte, 1 + usize::from(byte == ESCAPE))),
                    );
                }
            }
        }
        out
    }

    pub fn decode(mut target: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let (piece, length) = match *target {
                [] | [ESCAPE] => return None,
                [ESCAPE, ESCAPE, ..] => (Self::Literal(&[ESCAPE]), 2),
                [ESCAPE, number, ..] => (Self::Capture(number - 1), 2),
                _ => {
                    let length = memchr::memchr(ESCAPE, target).unwrap_or(target.len());
                    (Self::Literal(&target[..length]), length)
                }
            };
            target = &target[length..];
            Some(piece)
        })
    }
}

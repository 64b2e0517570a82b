//! Path patterns, matched at a cost that does not depend on how many there are, and the targets they fill in.

mod build;
mod target;
mod tree;

pub use build::TreeBuilder;
pub use target::Piece;
pub use tree::{Match, Tree};

/// The most wildcards in one pattern. It bounds the depth of a match and lets captures live on the stack.
pub const MAX_WILDCARDS: usize = 16;

/// A part of a pattern. Wildcards are captured, and numbered from 0 in the order written.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Token {
    Literal(Vec<u8>),
    /// `:name`: everything up to the next slash, and at least one byte.
    Segment,
    /// `*`: anything, slashes included, or nothing.
    Star,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tokens(pattern: &[u8]) -> Vec<Token> {
        let token = |&byte| match byte {
            b'*' => Token::Star,
            b':' => Token::Segment,
            _ => Token::Literal(vec![byte]),
        };
        pattern.iter().map(token).collect()
    }

    fn compile<P: AsRef<[u8]>>(patterns: &[P]) -> Vec<u8> {
        let mut builder = TreeBuilder::default();
        for pattern in patterns {
            builder.add(&tokens(pattern.as_ref()), pattern.as_ref().to_vec());
        }
        builder.finish()
    }

    fn matches_naively(pattern: &[u8], path: &[u8]) -> bool {
        match pattern {
            [] => path.is_empty(),
            [b'*', rest @ ..] => (0..=path.len()).any(|end| matches_naively(rest, &path[end..])),
            [b':', rest @ ..] => {
                let end = memchr::memchr(b'/', path).unwrap_or(path.len());
                end > 0 && matches_naively(rest, &path[end..])
            }
            [byte, rest @ ..] => path.first() == Some(byte) && matches_naively(rest, &path[1..]),
        }
    }

    fn word(random: &mut fastrand::Rng, alphabet: &[u8]) -> Vec<u8> {
        (0..random.usize(..7)).filter_map(|_| random.choice(alphabet).copied()).collect()
    }

    #[test]
    fn the_first_pattern_wins_and_captures() {
        let bytes = compile(&["/a/:/x", "/a/:/*", "/*"]);
        let found = Tree::new(&bytes).first(b"/a/b/c/d").unwrap();
        assert_eq!(found.value, b"/a/:/*");
        assert_eq!([found.capture(0), found.capture(1), found.capture(2)], [&b"b"[..], b"c/d", b""]);
    }

    #[test]
    fn a_tree_agrees_with_trying_each_pattern_in_turn() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..300 {
            let patterns: Vec<_> = (0..random.usize(..30)).map(|_| word(&mut random, b"ab//*:")).collect();
            let bytes = compile(&patterns);
            let tree = Tree::new(&bytes);
            assert!(tree.values().eq(patterns.iter().map(Vec::as_slice)));
            for _ in 0..30 {
                let path = word(&mut random, b"ab/");
                let expected: Vec<_> =
                    (0..patterns.len()).filter(|&id| matches_naively(&patterns[id], &path)).collect();
                assert_eq!(tree.all(&path), expected);
                assert_eq!(tree.first(&path).map(|found| found.id), expected.first().copied());
                let second = expected.first().and_then(|first| tree.first_from(first + 1, &path));
                assert_eq!(second.map(|found| found.id), expected.get(1).copied());
            }
        }
    }

    #[test]
    fn many_stars_do_not_backtrack_without_end() {
        let bytes = compile(&["*a*a*a*a*a*a*a*a*b"]);
        assert!(Tree::new(&bytes).first(&[b'a'; 8192]).is_none());
    }

    #[test]
    fn a_damaged_tree_yields_only_its_own_bytes() {
        let bytes = compile(&["/a/:/x", "/a/*.js", "/ab", "/*"]);
        for at in 0..bytes.len() {
            for value in [0, 1, 40, 0xff] {
                let mut damaged = bytes.clone();
                damaged[at] = value;
                let found = Tree::new(&damaged).first(b"/a/b.js");
                assert!(found.is_none_or(|found| found.value.len() < damaged.len()));
            }
        }
    }

    #[test]
    fn a_target_keeps_its_pieces() {
        let pieces = [Piece::Literal(b"/a"), Piece::Capture(0), Piece::Literal(b"\0"), Piece::Capture(15)];
        assert!(Piece::decode(&Piece::encode(pieces)).eq(pieces));
    }
}

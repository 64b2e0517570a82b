//! What the user is told while a pack runs, and when it ends.

pub(crate) mod changes;
pub(crate) mod count;
pub(crate) mod outcomes;
pub(crate) mod progress;
pub(crate) mod summary;

/// Somebody's text, such that it can neither drive a terminal nor reorder a line.
pub(crate) fn printable(text: &str) -> String {
    let steers =
        |it: char| it.is_control() || matches!(it, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.replace(steers, " ")
}

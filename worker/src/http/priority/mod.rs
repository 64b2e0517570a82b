//! How urgent a response is, and whether it is of use before it is whole (RFC 9218).

mod scheduler;

use std::cell::Cell;
use std::convert::Infallible;

pub(crate) use scheduler::{Queued, Scheduler};
use sfv::visitor::{DictionaryVisitor, EntryVisitor, Ignored, InnerListVisitor, ItemVisitor};
use sfv::{BareItemFromInput, KeyRef, Parser};
use shared::headers::Block;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Priority {
    /// From 0, which goes first, to 7.
    pub urgency: u8,
    pub incremental: bool,
}

impl Priority {
    /// Section 4.
    pub const DEFAULT: Self = Self { urgency: 3, incremental: false };

    /// Reads the value of a `Priority` field or of a PRIORITY_UPDATE frame.
    ///
    /// One that is no dictionary is no signal at all (RFC 9651, section 4.2). Within a dictionary, a member that
    /// is unknown, out of range or of the wrong type is ignored (section 4).
    pub fn parse(value: &[u8]) -> Option<Self> {
        Parser::new(value).parse_dictionary_with_visitor(Reader(Self::DEFAULT)).ok()
    }

    /// For a client that gives no signal: what holds up the first paint goes first, and the rest take turns.
    #[inline(never)]
    pub fn of_headers(headers: Block) -> Self {
        let content_type = headers.get("Content-Type").unwrap_or_default();
        let is = |prefix: &str| content_type.starts_with(prefix.as_bytes());
        let urgency = if is("text/css") || is("font/") || is("application/font-") {
            1
        } else if is("text/html")
            || is("text/javascript")
            || is("application/javascript")
            || is("application/xhtml")
        {
            2
        } else {
            return Self { incremental: true, ..Self::DEFAULT };
        };
        Self { urgency, incremental: false }
    }
}

/// The priorities of the header blocks that were lately sent, by their addresses. Finding one takes a search.
#[derive(Default)]
pub(crate) struct RecentPriorities([Cell<Option<(usize, Priority)>>; 32]);

impl RecentPriorities {
    #[inline(always)]
    pub fn of(&self, (headers, address): (Block, Option<usize>)) -> Priority {
        let Some(address) = address else { return Priority::of_headers(headers) };
        let slot = &self.0[(address ^ address >> 5) % self.0.len()];
        if let Some((_, priority)) = slot.get().filter(|&(known, _)| known == address) {
            return priority;
        }
        let priority = Priority::of_headers(headers);
        slot.set(Some((address, priority)));
        priority
    }
}

struct Reader(Priority);

enum Member<'a> {
    Urgency(&'a mut u8),
    Incremental(&'a mut bool),
}

impl<'de> DictionaryVisitor<'de> for Reader {
    type Out = Priority;
    type Error = Infallible;

    fn entry(&mut self, key: &'de KeyRef) -> Result<impl EntryVisitor<'de>, Infallible> {
        // Of a repeated key the last counts, even if it is then ignored.
        Ok(match key.as_str() {
            "u" => {
                self.0.urgency = Priority::DEFAULT.urgency;
                Some(Member::Urgency(&mut self.0.urgency))
            }
            "i" => {
                self.0.incremental = Priority::DEFAULT.incremental;
                Some(Member::Incremental(&mut self.0.incremental))
            }
            _ => None,
        })
    }

    fn finish(self) -> Result<Priority, Infallible> {
        Ok(self.0)
    }
}

impl<'de> EntryVisitor<'de> for Member<'_> {
    type Error = Infallible;

    fn item(self) -> Result<impl ItemVisitor<'de>, Infallible> {
        Ok(|item: BareItemFromInput<'de>| {
            match (self, item.as_integer().map(i64::from), item.as_boolean()) {
                (Self::Urgency(urgency), Some(value @ 0..=7), _) => *urgency = value as u8,
                (Self::Incremental(incremental), _, Some(value)) => *incremental = value,
                _ => {}
            }
            Ok::<_, Infallible>(Ignored)
        })
    }

    fn inner_list(self) -> Result<impl InnerListVisitor<'de>, Infallible> {
        Ok(Ignored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_member_is_ignored_and_a_wrong_dictionary_is_no_signal() {
        for (value, expected) in [
            ("u=0", Some((0, false))),
            ("u=5, i", Some((5, true))),
            ("i=?1;x=1,u=7", Some((7, true))),
            ("i=?0", Some((3, false))),
            ("", Some((3, false))),
            ("u=8, i", Some((3, true))),
            ("u=-1, i=1", Some((3, false))),
            ("u=1.0, i=(?1)", Some((3, false))),
            ("u=1, x=\"u=6, i\"", Some((1, false))),
            ("u=1, u=2", Some((2, false))),
            ("u=1, u=9", Some((3, false))),
            ("u=1,", None),
            ("U=1", None),
            ("u = 1", None),
            ("u=1, x=\"", None),
        ] {
            let parsed = Priority::parse(value.as_bytes()).map(|it| (it.urgency, it.incremental));
            assert_eq!(parsed, expected, "{value}");
        }
    }

    #[test]
    fn no_value_gives_an_urgency_out_of_range() {
        let mut random = fastrand::Rng::with_seed(9);
        let words =
            ["u", "u=", "i", "=", "?1", "0", "7", "8", "-", "256", ",", ", ", ";", "(", ")", "\"", "é"];
        for _ in 0..20_000 {
            let value: String = (0..random.usize(..8)).filter_map(|_| random.choice(words)).collect();
            assert!(Priority::parse(value.as_bytes()).is_none_or(|it| it.urgency <= 7), "{value}");
        }
    }
}

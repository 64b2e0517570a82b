//! Finds the patterns that others hide, without comparing each with all the others.

use foldhash::HashMap;
use shared::pattern::{Tree, TreeBuilder};

use super::pattern::Pattern;

/// Patterns, compiled so as to find those that match all that another does.
pub(crate) struct Coverage(Vec<u8>);

impl Coverage {
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a Pattern>) -> Self {
        let mut tree = TreeBuilder::default();
        for pattern in patterns {
            tree.add(&pattern.tokens, Vec::new());
        }
        Self(tree.finish())
    }

    /// The positions of the patterns that match `subject`, in order.
    pub fn matching(&self, subject: &[u8]) -> Vec<usize> {
        Tree::new(&self.0).all(subject)
    }

    /// The positions of the patterns that cover `pattern`, in order.
    pub fn of(&self, pattern: &Pattern) -> Vec<usize> {
        let [mut short, long] = pattern.samples().map(|sample| self.matching(&sample));
        short.retain(|id| long.binary_search(id).is_ok());
        short
    }
}

/// Leaves out each rule that earlier ones answer for, and calls `report` with it and the last of those.
///
/// `hides(earlier, rule)` is asked only where a pattern of `earlier` covers one of `rule`.
pub(crate) fn drop_hidden<T>(
    mut rules: Vec<T>,
    patterns: impl Fn(&T) -> &[Pattern],
    hides: impl Fn(&T, &T) -> bool,
    report: impl Fn(&T, &T),
) -> Vec<T> {
    let (mut ids, mut distinct) = (HashMap::default(), Vec::new());
    for pattern in rules.iter().flat_map(&patterns) {
        ids.entry(&pattern.tokens).or_insert_with(|| (distinct.len(), distinct.push(pattern)).0);
    }
    // For each distinct pattern, the rules so far that have it and can hide another.
    let mut owners: Vec<Vec<usize>> = vec![Vec::new(); distinct.len()];
    let (coverage, mut are_kept) = (Coverage::new(distinct), Vec::new());
    for (position, rule) in rules.iter().enumerate() {
        let mut winners = Vec::new();
        for pattern in patterns(rule) {
            let earlier = coverage.of(pattern).into_iter().flat_map(|id| &owners[id]).copied();
            let winner = earlier.filter(|&other| other < position && hides(&rules[other], rule)).min();
            if winner.is_none() && hides(rule, rule) {
                owners[ids[&pattern.tokens]].push(position);
            }
            winners.push(winner.unwrap_or(position));
        }
        let winner = winners.into_iter().max().filter(|&winner| winner < position);
        are_kept.push(winner.inspect(|&winner| report(rule, &rules[winner])).is_none());
    }
    let mut are_kept = are_kept.into_iter();
    rules.retain(|_| are_kept.next() == Some(true));
    rules
}

/// The positions of `patterns` in the order in which to try them: as written, except that
/// each goes just before the first of the earlier ones that are broader.
pub(crate) fn narrower_first(patterns: &[&Pattern]) -> Vec<usize> {
    let coverage = Coverage::new(patterns.iter().copied());
    // A place is the chain of patterns that each goes before, then the pattern itself. The final
    // `usize::MAX` sorts it after those that go before it.
    let mut places: Vec<Vec<usize>> = Vec::with_capacity(patterns.len());
    for (position, pattern) in patterns.iter().enumerate() {
        let broader =
            coverage.of(pattern).into_iter().filter(|&other| patterns[other].tokens != pattern.tokens);
        let first = broader.filter_map(|other| places.get(other)).min();
        let chain = first.and_then(|place| place.split_last()).map_or(&[][..], |(_, chain)| chain);
        places.push([chain, &[position, usize::MAX]].concat());
    }
    let mut order: Vec<_> = (0..patterns.len()).collect();
    order.sort_by_key(|&position| &places[position]);
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ordered(written: &[&str]) -> Vec<String> {
        let patterns: Vec<_> = written.iter().map(|text| Pattern::parse(b"/", text).unwrap()).collect();
        narrower_first(&patterns.iter().collect::<Vec<_>>())
            .into_iter()
            .map(|at| written[at].into())
            .collect()
    }

    #[test]
    fn only_a_pattern_that_is_hidden_completely_moves() {
        assert_eq!(
            ordered(&["/x/*", "/*", "/a/*", "/b/*", "/a/:id"]),
            ["/x/*", "/a/:id", "/a/*", "/b/*", "/*"]
        );
        assert_eq!(ordered(&["/:lang/a", "/en/:page"]), ["/:lang/a", "/en/:page"]);
        assert_eq!(ordered(&["/a/:id", "/a/*"]), ["/a/:id", "/a/*"]);
    }

    #[test]
    fn no_pattern_ends_up_after_one_that_covers_it() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..300 {
            let mut patterns = Vec::new();
            for _ in 0..12 {
                let segment =
                    |depth| ["a/".into(), "b/".into(), format!(":p{depth}/")][random.usize(..3)].clone();
                let segments: Vec<String> = (0..3).map(segment).collect();
                let text = segments[..random.usize(..4)].concat() + ["", "*"][random.usize(..2)];
                let pattern = Pattern::parse(b"/", &text).unwrap();
                if !patterns.contains(&pattern) {
                    patterns.push(pattern);
                }
            }
            let order = narrower_first(&patterns.iter().collect::<Vec<_>>());
            let coverage = Coverage::new(order.iter().map(|&at| &patterns[at]));
            for (rank, &at) in order.iter().enumerate() {
                assert_eq!(coverage.of(&patterns[at])[0], rank, "{patterns:?}");
            }
        }
    }
}

//! Tells whether a site's rules let a request through to the file at its path.

use std::collections::BTreeSet;

use shared::archive::Tier;
use shared::pattern::Token;

use super::order::Coverage;
use super::route::{Answer, Route, Rules};

pub(crate) struct Reach<'a> {
    /// Each tier with its routes.
    tiers: [(Tier, &'a [Route<'a>], Coverage); 3],
    /// Those that rules name.
    hosts: BTreeSet<&'a [u8]>,
}

impl<'a> Reach<'a> {
    pub fn new(rules: &'a Rules<'a>) -> Self {
        let compile = |(tier, routes): &'a (Tier, Vec<Route>)| {
            (*tier, &routes[..], Coverage::new(routes.iter().map(|route| &route.pattern)))
        };
        let hosts = rules.routes().filter_map(|route| match route.pattern.tokens.first()? {
            Token::Literal(start) => start.split(|&byte| byte == b'/').next().filter(|host| !host.is_empty()),
            _ => None,
        });
        Self { tiers: rules.tiers.each_ref().map(compile), hosts: hosts.collect() }
    }

    /// The status of the forced rule that answers for `path` on a host that no rule names.
    pub fn forced(&self, path: &[u8]) -> Option<u16> {
        self.first(Tier::Forced, path).map(|route| route.status)
    }

    /// Whether a rule takes `path` away on a host that has no rule for `beside`.
    pub fn is_hidden_on_a_host(&self, path: &[u8], beside: &[u8]) -> bool {
        let is_hidden = |host: &[u8], path| self.first(Tier::Host, &[host, path].concat()).is_some();
        self.hosts.iter().any(|host| is_hidden(host, path) && !is_hidden(host, beside))
    }

    /// Whether a rule that yields to files is written for this very `path`, or says that it is gone for good.
    pub fn is_gone(&self, path: &[u8]) -> bool {
        let yielding = self.tiers.iter().filter(|(tier, ..)| *tier != Tier::Host);
        let mut matching =
            yielding.flat_map(|(_, routes, tree)| tree.matching(path).into_iter().map(|id| &routes[id]));
        let first = matching.find(|route| !matches!(route.answer, Answer::OwnEntry | Answer::Skip(_)));
        first.is_some_and(|route| matches!(route.status, 410 | 451) || route.pattern.exact().is_some())
    }

    /// The route that answers in the place of a file. A rewrite counts, though it may find nothing.
    fn first(&self, tier: Tier, subject: &[u8]) -> Option<&Route<'a>> {
        let (_, routes, tree) = self.tiers.iter().find(|it| it.0 == tier)?;
        let mut least = 0;
        for id in tree.matching(subject) {
            match &routes[id].answer {
                _ if id < least => {}
                Answer::Skip(count) => least = id + 1 + count,
                Answer::OwnEntry => return None,
                Answer::Rewrite(target)
                    if routes[id].status == 200 && *target == routes[id].pattern.as_target() =>
                {
                    return None;
                }
                _ => return Some(&routes[id]),
            }
        }
        None
    }
}

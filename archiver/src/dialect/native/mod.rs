//! Our own rules: a file comes before an unforced rule, and a narrower pattern before a broader one.

mod headers;
mod redirects;

use std::fmt::Display;

use shared::archive::{Routing, Tier};
use shared::cli::Result;

use crate::diagnostics::Diagnostics;
use crate::rules::order;
use crate::rules::pattern::Pattern;
use crate::rules::reader::Reader;
use crate::rules::route::{Answer, Route, Rules, header_tree};
use crate::rules::rule::{Parsed, Rule, ignored};
use crate::rules::target::Target;
use crate::site::native::{Conventions, NativeSite};
use crate::site::{HEADERS_NAMES, REDIRECTS_NAMES};
use crate::sources::walk::Inventory;

/// The groups of routes, in the order in which the server tries them. Files come after `Forced`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Host,
    Forced,
    Exact,
    Pattern,
}

type Ranked<'a> = (Rank, Route<'a>);

pub(super) fn read<'a>(
    inventory: &'a Inventory,
    conventions: Conventions,
    diagnostics: &Diagnostics,
) -> Result<(NativeSite<'a>, Rules<'a>)> {
    let (site, reader) = (NativeSite::new(inventory, conventions), Reader::new(None, diagnostics));
    let (mut routes, mut blocks) = (Vec::new(), Vec::new());
    for folder in &inventory.folders {
        let named = |names: [&str; 2]| names.map(|name| folder.source(name.as_bytes())).into_iter().flatten();
        for file in named(REDIRECTS_NAMES) {
            routes.extend(reader.rules(file, |line| route(redirects::parse(line, &folder.path)?, &site))?);
        }
        for file in named(HEADERS_NAMES) {
            match &folder.path[..] {
                b"/" => blocks.extend(reader.blocks(file, &headers::SYNTAX)?),
                _ => reader.warn(file, "has no effect here; move its rules to the top folder"),
            }
        }
    }
    reader.check()?;
    let count = routes.len() + blocks.len();
    routes.extend(inventory.folders.iter().filter_map(|folder| {
        let (source, status) = site.fallback(folder, diagnostics)?;
        Some((Rank::Pattern, Route::new(Pattern::below(&folder.path), (status, Answer::File(source)), None)))
    }));
    let mut routes = drop_hidden(routes.into_iter().flat_map(spellings).collect(), &site, &reader);
    let mut take = |rank| routes.extract_if(.., |it| it.0 == rank).map(|(_, route)| route).collect();
    let tiers = [(Tier::Host, Rank::Host), (Tier::Forced, Rank::Forced), (Tier::Pattern, Rank::Pattern)];
    let rules = Rules {
        tiers: tiers.map(|(tier, rank)| (tier, narrower_first(take(rank)))),
        exact: take(Rank::Exact),
        headers: header_tree(&blocks, headers::edits),
        count,
        routing: Routing::default(),
        blocks,
    };
    Ok((site, rules))
}

fn route<'a>(mut rule: Rule, site: &NativeSite<'a>) -> Parsed<Ranked<'a>> {
    if redirects::leads_to_itself(&rule) {
        return ignored("this rule is left out, since it redirects to its own source");
    }
    let (toggles_slash, pattern) = (redirects::toggles_slash(&rule), rule.patterns.remove(0));
    let rank = match pattern.exact() {
        _ if pattern.has_host() => Rank::Host,
        _ if rule.is_forced => Rank::Forced,
        Some(_) => Rank::Exact,
        None => Rank::Pattern,
    };
    let answer = match rule.target {
        Target::Redirect(target) => Answer::Redirect(target),
        Target::Rewrite(target) => Answer::Rewrite(target),
        Target::File(path) => Answer::File(site.resolve_target(&path).ok_or_else(|| {
            let (path, status) = (String::from_utf8_lossy(&path), rule.status);
            format!(
                "the site has no file at {path} for status {status} to serve, and rules do not chain; \
                 add the file or remove the rule"
            )
        })?),
    };
    Ok((rank, Route { pattern, location: Some(rule.location), toggles_slash, status: rule.status, answer }))
}

/// The route, and its twin in NFC if it has one. The twin needs no warning of its own.
fn spellings((rank, route): Ranked) -> impl Iterator<Item = Ranked> {
    let twin = route.pattern.composed().map(|pattern| Route { pattern, location: None, ..route.clone() });
    [route].into_iter().chain(twin).map(move |route| (rank, route))
}

/// Leaves out the routes that repeat another, or that a forced rule or a file always comes before.
fn drop_hidden<'a>(mut routes: Vec<Ranked<'a>>, site: &NativeSite<'a>, reader: &Reader) -> Vec<Ranked<'a>> {
    let report = |route: &Route, winner: &dyn Display| {
        route
            .location
            .iter()
            .for_each(|at| reader.warn(at, format_args!("this rule never applies, since {winner}")));
    };
    let report_winner = |(_, route): &Ranked, (_, winner): &Ranked| match &winner.location {
        Some(winner) => report(route, &format_args!("the one at {winner} wins")),
        None => report(route, &"one for the same path in another Unicode form wins"),
    };
    routes.sort_by_key(|&(rank, _)| rank);
    let mut routes =
        order::drop_hidden(routes, |(_, it)| std::slice::from_ref(&it.pattern), hides, report_winner);
    routes.retain(|(rank, route)| {
        let file =
            route.pattern.exact().filter(|_| *rank == Rank::Exact).and_then(|path| site.shadowing(path));
        let advice = "put ! after the status to force it";
        file.inspect(|file| report(route, &format_args!("{file} wins; {advice}"))).is_none()
    });
    routes
}

/// Whether `earlier` leaves nothing to a `route` whose pattern it covers.
fn hides((earlier_rank, earlier): &Ranked, (rank, route): &Ranked) -> bool {
    let may_miss = matches!(earlier.answer, Answer::Rewrite(_));
    if earlier_rank != rank {
        return *earlier_rank == Rank::Forced && !may_miss;
    }
    // A file may catch what a rewrite of the same pattern misses. A narrower pattern is moved up instead.
    earlier.pattern.tokens == route.pattern.tokens
        && !(may_miss && *rank == Rank::Pattern && route.file().is_some())
}

fn narrower_first(routes: Vec<Route>) -> Vec<Route> {
    let order = order::narrower_first(&routes.iter().map(|route| &route.pattern).collect::<Vec<_>>());
    let mut routes: Vec<_> = routes.into_iter().map(Some).collect();
    order.into_iter().filter_map(|position| routes[position].take()).collect()
}

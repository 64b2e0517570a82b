//! Netlify: a final slash makes no difference to a rule, and the first that matches yields to a file unless forced.

pub(crate) mod config;
mod syntax;

use std::path::PathBuf;

use foldhash::HashSet;
use shared::archive::{Routing, Tier};
use shared::cli::Result;
use shared::headers::{Edit, Headers};
use shared::pattern::{Piece, Token, TreeBuilder};

use super::headers::{self, Block};
use super::report::{Line, Report};
use super::rule::{self, Outcome, Rule, not_found, redirect, routes};
use crate::rules::pattern::Pattern;
use crate::rules::redirects::Target;
use crate::rules::{Answer, Route, Rules};
use crate::site::{Found, Naming, Site};
use crate::sources::walk::Source;

pub(super) const NAMING: Naming = Naming { find, folds_case: true };

pub(super) fn adjust_defaults(headers: &mut Headers) {
    for name in ["Referrer-Policy", "X-Content-Type-Options", "X-Frame-Options", "X-XSS-Protection"] {
        headers.remove(name);
    }
}

pub(super) fn compile<'a>(
    site: &Site<'a>,
    redirects: &[Line],
    headers: &[Line],
    config: Option<PathBuf>,
    report: &mut Report,
) -> Result<Rules<'a>> {
    let rules = redirects.iter().filter_map(|line| report.accept(&line.place, syntax::parse_rule(line)));
    let mut rules: Vec<_> = rules.collect();
    let mut blocks = headers::parse(headers, report, syntax::parse_header_pattern, syntax::parse_field);
    if let Some(path) = config {
        let (more_rules, more_blocks) = config::read(&path, report)?;
        rules.extend(more_rules);
        blocks.extend(more_blocks);
    }
    let rules = rule::drop_hidden(rules, report);
    Ok(Rules {
        exact: pretty_urls(site, &rules),
        tiers: tiers(site, &rules),
        count: rules.len() + blocks.len(),
        headers: compile_headers(&blocks),
        routing: Routing { folds_case: NAMING.folds_case, bare_redirects: true, ..Routing::default() },
    })
}

fn find<'a>(site: &Site<'a>, path: &[u8]) -> Option<Found<'a>> {
    let page = |stem: &[u8], name: &str| {
        [".html", ".htm"].iter().find_map(|it| site.file(&[stem, name.as_bytes(), it.as_bytes()].concat()))
    };
    match path.strip_suffix(b"/") {
        Some(stem) => page(stem, "/index").or_else(|| page(stem, "")).map(Found::File),
        None => (site.file(path).or_else(|| page(path, "")).map(Found::File))
            .or_else(|| page(path, "/index").map(|_| Found::Redirect([path, b"/"].concat()))),
    }
}

/// The file that a rule means by `path`, in any letter case, and with or without a folder's slash.
fn target_file<'a>(site: &Site<'a>, path: &[u8]) -> Option<Source<'a>> {
    [path, &path.to_ascii_lowercase()]
        .iter()
        .find_map(|&path| site.resolve(site.redirects.get(path).map_or(path, |to| to)))
}

/// Sends `/dir` to `/dir/`. Where the folder shadows a rule that would lead elsewhere, its page answers at once.
fn pretty_urls<'a>(site: &Site<'a>, rules: &[Rule]) -> Vec<Route<'a>> {
    let adds_slash = |rule: &Rule, path: &[u8]| rule.target == Target::Redirect([path, b"/"].concat());
    let sources =
        rules.iter().flat_map(|rule| rule.patterns.iter().filter_map(move |it| Some((rule, it.exact()?))));
    let shadowed: HashSet<_> =
        sources.filter(|&(rule, path)| !adds_slash(rule, path)).map(|it| it.1).collect();
    let route = |(from, to): (&Vec<u8>, &Vec<u8>)| {
        let is_shadowing = to.starts_with(from) && shadowed.contains(&from[..]);
        let page = is_shadowing.then(|| site.resolve(to)).flatten();
        let (status, answer) = page.map_or_else(|| redirect(301, to), |page| (200, Answer::File(page)));
        Route::new(Pattern::literal(from), status, answer)
    };
    site.redirects.iter().map(route).collect()
}

/// The server tries the tiers in turn, and files before the last. To keep the written order, a tier therefore takes
/// all rules up to the last that must be in it, and those of them that are not forced look for a file themselves.
fn tiers<'a>(site: &Site<'a>, rules: &[Rule]) -> [(Tier, Vec<Route<'a>>); 3] {
    let for_hosts = rules.iter().rposition(|rule| rule.has_host).map_or(0, |last| last + 1);
    let before_files =
        rules.iter().rposition(|rule| rule.is_forced && !rule.has_host).map_or(0, |last| last + 1);
    let (mut host, mut forced, mut last) = (Vec::new(), Vec::new(), Vec::new());
    for (position, rule) in rules.iter().enumerate() {
        let late = outcomes(site, rule);
        let shield = (!rule.is_forced).then_some((200, Answer::OWN_ENTRY));
        let early: Vec<_> = shield.into_iter().chain(late.iter().cloned()).collect();
        if rule.has_host {
            host.extend(excepting(rule.exception.clone(), routes(&rule.patterns, &early)));
            continue;
        }
        if position < for_hosts {
            let patterns: Vec<_> = rule.patterns.iter().map(on_any_host).collect();
            let routes = routes(&patterns, &early.iter().map(after_host).collect::<Vec<_>>());
            host.extend(excepting(rule.exception.as_ref().map(on_any_host), routes));
        }
        let (tier, outcomes) = if position < before_files { (&mut forced, early) } else { (&mut last, late) };
        tier.extend(excepting(rule.exception.clone(), routes(&rule.patterns, &outcomes)));
    }
    last.extend(routes(&[Pattern::below(b"/")], &[miss(site)]));
    [(Tier::Host, host), (Tier::Forced, forced), (Tier::Pattern, last)]
}

/// `routes`, after one that takes a request past them all if it matches `exception`.
fn excepting(exception: Option<Pattern>, routes: Vec<Route>) -> impl Iterator<Item = Route> {
    let skip = exception.map(|pattern| Route::new(pattern, 200, Answer::skip(routes.len())));
    skip.into_iter().chain(routes)
}

/// What to try, in order. A rewrite that finds no file does not go on to later rules.
fn outcomes<'a>(site: &Site<'a>, rule: &Rule) -> Vec<Outcome<'a>> {
    let (status, page) = miss(site);
    // A forced error hides what lies there, whether or not it has a page of its own.
    let miss = (if rule.is_forced && rule.status >= 400 { rule.status } else { status }, page);
    match &rule.target {
        Target::Redirect(target) => vec![(rule.status, Answer::Redirect(target.clone()))],
        Target::File(path) => match target_file(site, path) {
            Some(source) => vec![(rule.status, Answer::File(source))],
            None => {
                rule.warn_of_missing_file(path);
                vec![miss]
            }
        },
        Target::Rewrite(_) if rule.is_identity() => vec![(200, Answer::OWN_ENTRY), miss],
        Target::Rewrite(target) => {
            let [file, folder] = [&b""[..], b"/"].map(|slash| Answer::Rewrite([target, slash].concat()));
            vec![(rule.status, file), (rule.status, folder), miss]
        }
    }
}

fn miss<'a>(site: &Site<'a>) -> Outcome<'a> {
    not_found(site.file(b"/404.html").or_else(|| site.error_index()))
}

fn on_any_host(pattern: &Pattern) -> Pattern {
    Pattern {
        tokens: [&[Token::Segment], &pattern.tokens[..]].concat(),
        names: [&["host".into()], &pattern.names[..]].concat(),
    }
}

/// The same outcome, for a pattern whose first capture is the host.
fn after_host<'a>((status, answer): &Outcome<'a>) -> Outcome<'a> {
    let mut answer = answer.clone();
    if let Answer::Redirect(target) | Answer::Rewrite(target) = &mut answer {
        *target = Piece::encode(Piece::decode(target).map(|piece| match piece {
            Piece::Capture(number) => Piece::Capture(number + 1),
            literal => literal,
        }));
    }
    (*status, answer)
}

/// The values of a header are joined within a block, and replace those of earlier blocks.
fn compile_headers(blocks: &[Block]) -> Vec<u8> {
    let mut tree = TreeBuilder::default();
    for Block { patterns, fields, .. } in blocks {
        let mut edits = Edit::encode(fields.iter().map(|(name, _)| Edit::Remove(name)));
        for (name, value) in fields {
            edits.extend(Edit::encode_join(name, value.as_deref().unwrap_or_default().as_bytes()));
        }
        patterns.iter().for_each(|pattern| _ = tree.add(&pattern.tokens, edits.clone()));
    }
    tree.finish()
}

//! Cloudflare Pages: rules come before files, each page has one address, and a site without a 404 page is an app.

mod syntax;

use foldhash::HashMap;
use shared::archive::{Routing, Tier};
use shared::headers::{Edit, Headers};
use shared::pattern::{Piece, Token, TreeBuilder};

use super::headers::{self, Block};
use super::report::{Line, Report};
use super::rule::{self, Outcome, Rule, not_found, redirect, routes, template};
use crate::rules::pattern::{Pattern, SPLAT};
use crate::rules::redirects::Target;
use crate::rules::{Answer, Route, Rules};
use crate::site::{Found, Naming, Site};

pub(super) const NAMING: Naming = Naming { find, folds_case: false };

/// Pages Functions.
pub(super) const NEVER_PUBLISHED: [&str; 1] = ["/functions/"];

/// What a path loses on its way to its folder, whether or not that exists.
const INDEX_ENDINGS: [&[u8]; 2] = [b"/index", b"/index/"];

pub(super) fn adjust_defaults(headers: &mut Headers) {
    headers.set("Access-Control-Allow-Origin", "*");
    headers.remove("X-Frame-Options");
    headers.remove("X-XSS-Protection");
}

pub(super) fn compile<'a>(
    site: &Site<'a>,
    redirects: &[Line],
    headers: &[Line],
    report: &mut Report,
) -> Rules<'a> {
    let rules = redirects.iter().filter_map(|line| report.accept(&line.place, syntax::parse_rule(line)));
    let rules = rule::drop_hidden(rules.collect(), report);
    let blocks = headers::parse(headers, report, syntax::parse_header_pattern, syntax::parse_field);
    let forced = rules.iter().flat_map(|rule| routes(&rule.patterns, &outcomes(site, rule)));
    let canonical = site.redirects.iter().map(|(from, to)| {
        let (status, answer) = redirect(308, to);
        Route::new(Pattern::literal(from), status, answer)
    });
    Rules {
        exact: canonical.collect(),
        tiers: [(Tier::Host, Vec::new()), (Tier::Forced, forced.collect()), (Tier::Pattern, fallbacks(site))],
        count: rules.len() + blocks.len(),
        headers: compile_headers(blocks, report),
        routing: Routing { rewrites_redirect: true, ..Routing::default() },
    }
}

fn find<'a>(site: &Site<'a>, path: &[u8]) -> Option<Found<'a>> {
    let file = |path: &[u8], ending: &str| site.file(&[path, ending.as_bytes()].concat());
    let to = |path: &[u8], ending: &str| Found::Redirect([path, ending.as_bytes()].concat());
    let folder = INDEX_ENDINGS.iter().find_map(|ending| path.strip_suffix(*ending)).map(|it| to(it, "/"));
    if let Some(stem) = path.strip_suffix(b"/") {
        let index = file(path, "index.html").map(Found::File);
        return index.or(folder).or_else(|| file(stem, ".html").map(|_| to(stem, "")));
    }
    match (file(path, ""), path.strip_suffix(b".html")) {
        (Some(_), Some(stem)) if stem.ends_with(b"/index") => {
            Some(to(&stem[..stem.len() - "index".len()], ""))
        }
        (Some(_), Some(stem)) if !stem.ends_with(b"/") && file(stem, "").is_none() => Some(to(stem, "")),
        (Some(source), _) => Some(Found::File(source)),
        (None, _) => folder
            .or_else(|| file(path, ".html").map(Found::File))
            .or_else(|| file(path, "/index.html").map(|_| to(path, "/"))),
    }
}

/// A rewrite is answered as a request for its target would be if there were no rules.
fn outcomes<'a>(site: &Site<'a>, rule: &Rule) -> Vec<Outcome<'a>> {
    match &rule.target {
        Target::Redirect(target) => vec![(rule.status, Answer::Redirect(target.clone()))],
        Target::File(path) => vec![match find(site, path) {
            Some(Found::File(source)) => (200, Answer::File(source)),
            Some(Found::Redirect(to)) => redirect(308, &to),
            None => {
                rule.warn_of_missing_file(path);
                miss(site, path)
            }
        }],
        Target::Rewrite(target) => {
            let start =
                if let Some(Piece::Literal(start)) = Piece::decode(target).next() { start } else { b"/" };
            let answer = if rule.is_identity() { Answer::OWN_ENTRY } else { Answer::Rewrite(target.clone()) };
            vec![(200, answer), miss(site, start)]
        }
    }
}

/// The nearest 404 page above `path`, or else the home page.
fn miss<'a>(site: &Site<'a>, path: &[u8]) -> Outcome<'a> {
    let mut folders = (0..path.len()).rev().filter(|&at| path[at] == b'/').map(|at| &path[..=at]);
    let page = folders.find_map(|folder| site.file(&[folder, b"404.html"].concat()));
    match (page.or_else(|| site.error_index()), site.file(b"/index.html")) {
        (None, Some(home)) => (200, Answer::File(home)),
        (page, _) => not_found(page),
    }
}

fn fallbacks<'a>(site: &Site<'a>) -> Vec<Route<'a>> {
    let ending_in = |it: &[u8]| Pattern {
        tokens: vec![Token::Star, Token::Literal(it.into())],
        names: vec![SPLAT.into()],
    };
    let to_folder = Answer::Redirect(Piece::encode([Piece::Capture(0), Piece::Literal(b"/")]));
    let mut fallbacks = routes(&INDEX_ENDINGS.map(ending_in), &[(308, to_folder)]);
    // In reverse, each folder comes before those that hold it.
    for folder in site.inventory.folders.iter().rev() {
        if folder.path == b"/" || folder.source(b"404.html").is_some() {
            fallbacks.extend(routes(&[Pattern::below(&folder.path)], &[miss(site, &folder.path)]));
        }
    }
    fallbacks
}

/// All values of a header are joined, and a block removes headers before it sets any.
fn compile_headers(blocks: Vec<Block>, report: &Report) -> Vec<u8> {
    let mut tree = TreeBuilder::default();
    for Block { patterns, fields, .. } in without_replaced(blocks, report) {
        let removed = fields.iter().filter(|(_, value)| value.is_none());
        let mut edits = Edit::encode(removed.map(|(name, _)| Edit::Remove(name)));
        for (name, value) in &fields {
            let value = value.as_ref().and_then(|it| template(it, &patterns[0], |text| Ok(text.into())).ok());
            edits.extend(value.map(|value| Edit::encode_join(name, &value)).unwrap_or_default());
        }
        tree.add(&patterns[0].tokens, edits);
    }
    tree.finish()
}

/// A block takes the place of an earlier one that has the same pattern.
fn without_replaced(blocks: Vec<Block>, report: &Report) -> Vec<Block> {
    let (mut kept, mut positions) = (Vec::<Block>::new(), HashMap::default());
    for block in blocks {
        let position = *positions.entry(block.patterns[0].label()).or_insert(kept.len());
        match kept.get_mut(position) {
            Some(earlier) => {
                report.ignore(
                    &earlier.place,
                    format_args!("the block at {} replaces it; merge them", block.place),
                );
                *earlier = block;
            }
            None => kept.push(block),
        }
    }
    kept
}

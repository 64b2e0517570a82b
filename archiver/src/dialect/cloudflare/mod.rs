//! Cloudflare Pages: rules come before files, each page has one address, and a site without a 404 page is an app.

mod syntax;

use foldhash::HashMap;
use shared::archive::{Routing, Tier};
use shared::cli::Result;
use shared::headers::{Edit, Headers};
use shared::pattern::{Piece, Token};

use super::platform::{self, not_found, redirect, template, warn_of_missing_file};
use crate::diagnostics::Diagnostics;
use crate::rules::pattern::{Pattern, SPLAT};
use crate::rules::reader::Reader;
use crate::rules::route::{Answer, Outcome, Route, Rules, header_tree};
use crate::rules::rule::{Block, Field, Rule};
use crate::rules::target::Target;
use crate::site::error_index;
use crate::site::platform::{Found, PlatformSite};
use crate::sources::walk::Inventory;

const ROUTING: Routing = Routing { folds_case: false, bare_redirects: false, rewrites_redirect: true };

/// Pages Functions.
pub(super) const NEVER_PUBLISHED: [&str; 1] = ["/functions/"];

/// What a path loses on its way to its folder, whether or not that exists.
const INDEX_ENDINGS: [&[u8]; 2] = [b"/index", b"/index/"];

pub(super) fn adjust_defaults(headers: &mut Headers) {
    headers.set("Access-Control-Allow-Origin", "*");
    headers.remove("X-Frame-Options");
    headers.remove("X-XSS-Protection");
}

pub(super) fn read<'a>(
    inventory: &'a Inventory,
    diagnostics: &Diagnostics,
) -> Result<(PlatformSite<'a>, Rules<'a>)> {
    let site = PlatformSite::new(inventory, find, ROUTING.folds_case);
    let reader = Reader::new(Some("Cloudflare Pages"), diagnostics);
    let (rules, blocks) = platform::read(inventory, &reader, syntax::parse_rule, &syntax::HEADERS)?;
    let rules = platform::drop_hidden(rules, &reader);
    let routes =
        |rule: &Rule| Route::each(&rule.patterns, &outcomes(&site, rule, &reader), Some(&rule.location));
    let forced = rules.iter().flat_map(routes).collect();
    let canonical =
        site.redirects.iter().map(|(from, to)| Route::new(Pattern::literal(from), redirect(308, to), None));
    let count = rules.len() + blocks.len();
    let blocks = without_replaced(blocks, &reader);
    let rules = Rules {
        exact: canonical.collect(),
        tiers: [(Tier::Host, Vec::new()), (Tier::Forced, forced), (Tier::Pattern, fallbacks(&site))],
        count,
        headers: header_tree(&blocks, edits),
        routing: ROUTING,
        blocks,
    };
    reader.check().map(|()| (site, rules))
}

fn find<'a>(site: &PlatformSite<'a>, path: &[u8]) -> Option<Found<'a>> {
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
fn outcomes<'a>(site: &PlatformSite<'a>, rule: &Rule, reader: &Reader) -> Vec<Outcome<'a>> {
    match &rule.target {
        Target::Redirect(target) => vec![(rule.status, Answer::Redirect(target.clone()))],
        Target::File(path) => vec![match find(site, path) {
            Some(Found::File(source)) => (200, Answer::File(source)),
            Some(Found::Redirect(to)) => redirect(308, &to),
            None => {
                warn_of_missing_file(rule, path, reader);
                miss(site, path)
            }
        }],
        Target::Rewrite(target) => {
            let start =
                if let Some(Piece::Literal(start)) = Piece::decode(target).next() { start } else { b"/" };
            let answer = if rule.is_identity() { Answer::OwnEntry } else { Answer::Rewrite(target.clone()) };
            vec![(200, answer), miss(site, start)]
        }
    }
}

/// The nearest 404 page above `path`, or else the home page.
fn miss<'a>(site: &PlatformSite<'a>, path: &[u8]) -> Outcome<'a> {
    let mut folders = (0..path.len()).rev().filter(|&at| path[at] == b'/').map(|at| &path[..=at]);
    let page = folders.find_map(|folder| site.file(&[folder, b"404.html"].concat()));
    match (page.or_else(|| error_index(site.inventory)), site.file(b"/index.html")) {
        (None, Some(home)) => (200, Answer::File(home)),
        (page, _) => not_found(page),
    }
}

fn fallbacks<'a>(site: &PlatformSite<'a>) -> Vec<Route<'a>> {
    let ending_in = |it: &[u8]| Pattern {
        tokens: vec![Token::Star, Token::Literal(it.into())],
        names: vec![SPLAT.into()],
    };
    let to_folder = Answer::Redirect(Piece::encode([Piece::Capture(0), Piece::Literal(b"/")]));
    let mut fallbacks = Route::each(&INDEX_ENDINGS.map(ending_in), &[(308, to_folder)], None);
    // In reverse, each folder comes before those that hold it.
    for folder in site.inventory.folders.iter().rev() {
        if folder.path == b"/" || folder.source(b"404.html").is_some() {
            fallbacks.push(Route::new(Pattern::below(&folder.path), miss(site, &folder.path), None));
        }
    }
    fallbacks
}

/// All values of a header are joined, and a block removes headers before it sets any.
fn edits(block: &Block) -> Vec<u8> {
    let removed = block.fields.iter().filter(|(_, field)| field.value.is_none());
    let mut edits = Edit::encode(removed.map(|(_, field)| Edit::Remove(&field.name)));
    for (_, Field { name, value }) in &block.fields {
        let value =
            value.as_ref().and_then(|it| template(it, &block.patterns[0], |text| Ok(text.into())).ok());
        edits.extend(value.map(|value| Edit::encode_join(name, &value)).unwrap_or_default());
    }
    edits
}

/// A block takes the place of an earlier one that has the same pattern.
fn without_replaced(blocks: Vec<Block>, reader: &Reader) -> Vec<Block> {
    let (mut kept, mut positions) = (Vec::<Block>::new(), HashMap::default());
    for block in blocks {
        let position = *positions.entry(block.patterns[0].label()).or_insert(kept.len());
        match kept.get_mut(position) {
            Some(earlier) => {
                reader.ignore(
                    &earlier.location,
                    format_args!("the block at {} replaces it; merge them", block.location),
                );
                *earlier = block;
            }
            None => kept.push(block),
        }
    }
    kept
}

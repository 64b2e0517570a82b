//! Follows every reference of a site's pages and stylesheets. Each distinct URL is asked for once.

use std::hash::BuildHasher;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use rayon::prelude::*;
use shared::cli::Result;
use shared::pattern::Token;

use super::findings::{Fault, Finding, Findings};
use super::hint;
use super::visitor::{Visit, Visitor};
use crate::body::content::Content;
use crate::cache::Caches;
use crate::markup::references::{Kind, Reference, References, Syntax};
use crate::markup::url::{self, Url};
use crate::rules::route::{Answer, Route};
use crate::rules::rule::Location;
use crate::site::is_page_name;
use crate::sources::walk::Source;

/// So many files are read at once, which bounds the references that are held as text.
const BATCH: usize = 256;

/// A hint takes a search of the site, and nobody reads more than this.
const MAX_HINTS: usize = 200;

/// A page or a stylesheet that a visitor can get.
struct Document<'a> {
    source: Source<'a>,
    syntax: Syntax,
    url: Url,
    /// Whether it is the same page again, at a path where it answers for what is missing.
    is_displaced: bool,
}

/// Where a URL ends.
struct Destination<'a> {
    /// With what tells it from others of its kind, and its cause.
    fault: Option<(Fault, String, String)>,
    /// Why it will not do for an asset.
    page: Option<String>,
    /// The page in which a fragment can be looked for.
    anchored: Option<Source<'a>>,
    /// What a redirect puts in the place of the link's own fragment.
    fragment: Option<String>,
    /// The decoded path that the site lacks.
    missing: Option<Vec<u8>>,
}

struct Checker<'a, 'v> {
    visitor: &'v mut Visitor<'a>,
    destinations: HashMap<(String, String), Rc<Destination<'a>>>,
    /// The hashes of each page's, sorted.
    anchors: &'v HashMap<Source<'a>, Box<[u64]>>,
    /// The same by the hash of each path and query that is known to lead to the page. Any thread can ask this.
    sound: HashMap<u64, &'v [u64]>,
    findings: Findings,
}

pub(super) fn check(visitor: &mut Visitor, caches: &Caches) -> Result<Findings> {
    let documents = documents(visitor);
    let home = visitor.plan.files.naming.resolve(b"/");
    if let Some(home) = documents.iter().find(|it| Some(it.source) == home) {
        let canonical = read(home, caches)?.canonical.and_then(|it| home.url.join(&it));
        let top = [visitor.url_of(b"/").path, visitor.url_of(&home.source.path()).path];
        visitor.host = canonical.filter(|url| top.contains(&url.path)).and_then(|url| url.host);
    }
    // To read each page twice is cheaper than to hold every link to one that has yet to be read.
    let anchors = documents.par_iter().map(|it| Ok((it.source, anchors(&read(it, caches)?))));
    let anchors = &anchors.collect::<Result<_>>()?;
    let (destinations, sound, findings) = Default::default();
    let mut checker = Checker { visitor, destinations, anchors, sound, findings };
    for batch in documents.chunks(BATCH) {
        let sound = &checker.sound;
        let doubtful = batch.par_iter().map(|document| {
            let mut references = resolve(document, read(document, caches)?);
            let settled =
                references.extract_if(.., |(reference, url)| is_sound(sound, reference, url)).count();
            Ok((settled as u64, references))
        });
        for (document, (settled, references)) in batch.iter().zip(doubtful.collect::<Result<Vec<_>>>()?) {
            checker.findings.references += settled;
            checker.document(document, references);
        }
    }
    checker.rules();
    Ok(checker.findings)
}

/// The server says which files are pages and stylesheets, and which of them no rule hides.
fn documents<'a>(visitor: &mut Visitor<'a>) -> Vec<Document<'a>> {
    let files = visitor.plan.files;
    let document = |source: Source<'a>| {
        let mut paths = files.paths(source);
        // An index page is seen at its folder's path.
        paths.sort_by_key(|path| *path != source.folder.path);
        let Some(step) =
            paths.iter().map(|path| visitor.get(visitor.url_of(path))).find(|it| it.file == Some(source))
        else {
            let is_fallback = files.is_target(source) && is_page_name(&source.file.name);
            return is_fallback.then(|| Document {
                source,
                syntax: Syntax::Html,
                url: visitor.url_of(&source.path()),
                is_displaced: false,
            });
        };
        let media_type =
            step.answer.header("Content-Type").filter(|_| step.answer.header("Content-Encoding").is_none());
        Some(Document { source, syntax: Syntax::of(media_type?)?, url: step.url, is_displaced: false })
    };
    let own: Vec<_> = files.all().filter_map(document).collect();
    own.into_iter().chain(files.rules.routes().filter_map(|route| displaced(visitor, route))).collect()
}

/// A 404 page or the shell of an app, a folder below where its `route` starts.
fn displaced<'a>(visitor: &mut Visitor<'a>, route: &Route<'a>) -> Option<Document<'a>> {
    let is_meant = route.location.is_some() || route.status == 404;
    let source = route.file().filter(|it| is_meant && is_page_name(&it.file.name))?;
    let is_open = route.pattern.tokens.last() == Some(&Token::Star) && !route.pattern.has_host();
    let step = is_open.then(|| visitor.get(visitor.url_of(&[&sample(route)[..], b"/x"].concat())))?;
    (step.file == Some(source)).then_some(Document {
        source,
        syntax: Syntax::Html,
        url: step.url,
        is_displaced: true,
    })
}

fn read(Document { source, syntax, .. }: &Document, caches: &Caches) -> Result<References> {
    let content = source.open().and_then(|file| Content::from_file(&file, source.file.stamp.size, None));
    content
        .and_then(|content| References::load(&content, *syntax, caches))
        .or_else(|error| source.fail(error))
}

fn anchors(found: &References) -> Box<[u64]> {
    let mut anchors: Box<[_]> = found.anchors.iter().map(|anchor| hash(anchor)).collect();
    anchors.sort_unstable();
    anchors
}

/// Gives each reference with its URL.
fn resolve(document: &Document, found: References) -> Vec<(Reference, Url)> {
    let base = found.base.map_or(Some(document.url.clone()), |base| document.url.join(&base));
    let differs = |it: &Reference| it.0 == Kind::Asset && !it.2.starts_with('/');
    let all = found.all.into_iter().filter(|it| !document.is_displaced || differs(it));
    all.filter_map(|it| base.as_ref()?.join(&it.2).map(|url| (it, url))).collect()
}

impl<'a> Checker<'a, '_> {
    fn document(&mut self, document: &Document<'a>, references: Vec<(Reference, Url)>) {
        let file = Arc::<Path>::from(document.source.location());
        self.findings.files += u64::from(!document.is_displaced);
        for (Reference(kind, line, written), mut url) in references {
            if !self.visitor.is_own(&url) {
                continue;
            }
            self.findings.references += 1;
            let (location, fragment) =
                (Location { file: file.clone(), line: line as usize }, url.fragment.take());
            let destination = self.destination(&url);
            if let (Some(page), None, None) =
                (destination.anchored, &destination.fragment, &destination.fault)
            {
                self.sound.extend(self.anchors.get(&page).map(|anchors| (hash_of_target(&url), &**anchors)));
            }
            let page = destination.page.as_ref().filter(|_| kind == Kind::Asset);
            let fault = destination.fault.as_ref().map(|(fault, key, cause)| (*fault, key, cause));
            if let Some((fault, key, cause)) = fault.or(page.map(|cause| (Fault::Broken, &url.path, cause))) {
                let missing = destination.missing.as_ref().filter(|_| self.findings.len() < MAX_HINTS);
                self.findings.add((fault, key.clone()), (location, url.path.clone()), || {
                    let hint = missing.and_then(|path| hint::for_miss(self.visitor.plan, path));
                    Finding { written, cause: cause.clone(), hint, places: Vec::new() }
                });
            } else if let (Some(page), Kind::Link) = (destination.anchored, kind)
                && let Some(fragment) = destination.fragment.clone().or(fragment)
                && self.anchors.get(&page).is_some_and(|anchors| !has_anchor(anchors, &fragment))
            {
                let (key, place) = (format!("{page}#{fragment}"), format!("{}#{fragment}", url.path));
                let cause = format!("{page} has no such id");
                let describe = || Finding { written, cause, hint: None, places: Vec::new() };
                self.findings.add((Fault::Fragment, key), (location, place), describe);
            }
        }
    }

    fn destination(&mut self, url: &Url) -> Rc<Destination<'a>> {
        let entry = self.destinations.entry((url.path.clone(), url.query.clone()));
        entry.or_insert_with(|| Destination::of(&self.visitor.follow(url.clone())).into()).clone()
    }

    /// Redirects serve those who come from other sites, so each is tried although no page may lead to it.
    fn rules(&mut self) {
        let redirects =
            self.visitor.plan.files.rules.routes().filter(|it| matches!(it.answer, Answer::Redirect(_)));
        for (route, location) in
            redirects.filter(|it| !it.pattern.has_host()).filter_map(|it| Some((it, it.location.clone()?)))
        {
            let url = self.visitor.url_of(&sample(route));
            // Where a pattern leads with a made-up path says nothing, unless it is round in a circle.
            if let Some((fault, key, cause)) = self.destination(&url).fault.clone()
                && (fault == Fault::Loop || route.pattern.exact().is_some() && key == url.path)
                && !self.findings.has(&(fault, key.clone()))
            {
                let finding = Finding { written: url.path.clone(), cause, hint: None, places: Vec::new() };
                self.findings.add((fault, key), (location, url.path), || finding);
            }
        }
    }
}

impl<'a> Destination<'a> {
    fn of(visit: &Visit<'a>) -> Self {
        let (last, status) = (&visit.last, visit.last.answer.status);
        let (path, is_page) = (
            &last.url.path,
            last.answer.header("Content-Type").and_then(Syntax::of).is_some_and(|it| it != Syntax::Css),
        );
        let subject =
            if visit.earlier.is_empty() { path.clone() } else { format!("it redirects to {path}, which") };
        let by = last
            .rule()
            .filter(|_| status != 404 || !last.is_fallback())
            .map(|rule| format!(" by {rule}"))
            .unwrap_or_default();
        let fault = match visit.loops_from {
            Some(start) => Some(describe_loop(visit, start)),
            None if status >= 400 => {
                let first = visit.earlier.first().unwrap_or(last);
                Some((Fault::Broken, first.url.path.clone(), format!("{subject} answers {status}{by}")))
            }
            None => None,
        };
        let file = last.file.map(|file| format!(" {file}")).unwrap_or_default();
        Self {
            fault,
            page: (is_page && status == 200)
                .then(|| format!("{subject} is answered with the page{file}{by}")),
            anchored: last.file.filter(|_| is_page && !last.is_fallback()),
            fragment: last.url.fragment.clone(),
            missing: last.path.clone().filter(|_| last.is_miss()),
        }
    }
}

/// A loop is known by its rules, wherever it is entered.
fn describe_loop(visit: &Visit, start: usize) -> (Fault, String, String) {
    const MAX_NAMED: usize = 4;
    let cycle = || visit.steps().skip(start);
    let mut rules: Vec<_> = cycle().filter_map(|step| step.rule()).collect();
    rules.sort_unstable();
    rules.dedup();
    let paths: Vec<_> = cycle().take(MAX_NAMED).map(|step| &*step.url.path).collect();
    let end = if cycle().count() > MAX_NAMED { "..." } else { paths.first().unwrap_or(&"") };
    let rules = rules.join(", ");
    (Fault::Loop, rules.clone(), format!("{} -> {end}, by {rules}", paths.join(" -> ")))
}

/// A path that `route` matches.
fn sample(route: &Route) -> Vec<u8> {
    let part = |token: &Token| if let Token::Literal(text) = token { text.clone() } else { b"x".to_vec() };
    route.pattern.tokens.iter().flat_map(part).collect()
}

/// False also where that is not yet known.
fn is_sound(sound: &HashMap<u64, &[u64]>, Reference(kind, ..): &Reference, url: &Url) -> bool {
    let anchors = sound.get(&hash_of_target(url)).filter(|_| *kind == Kind::Link && url.host.is_none());
    anchors.is_some_and(|anchors| has_anchor(anchors, url.fragment.as_deref().unwrap_or_default()))
}

fn has_anchor(anchors: &[u64], fragment: &str) -> bool {
    // What follows is text to scroll to.
    let name = fragment.split(":~:").next().unwrap_or_default();
    let is_known = |name: &str| anchors.binary_search(&hash(name)).is_ok();
    // The last are the routes of a script.
    name.is_empty()
        || name.eq_ignore_ascii_case("top")
        || is_known(name)
        || is_known(&url::decode(name))
        || name.starts_with(['/', '!'])
}

fn hash(anchor: &str) -> u64 {
    FixedState::default().hash_one(anchor)
}

fn hash_of_target(url: &Url) -> u64 {
    FixedState::default().hash_one((&url.path, &url.query))
}

//! Gathers a site's rules files and fallbacks, and sorts them into the tiers in which the server tries them.

pub(crate) mod headers;
pub(crate) mod order;
pub(crate) mod pattern;
pub(crate) mod redirects;
pub(crate) mod text;

use std::fmt::Display;

use foldhash::HashMap;
use shared::archive::{Routing, Tier};
use shared::cli::Result;
use shared::log::warn;
use shared::pattern::Token;

use self::order::Coverage;
use self::pattern::Pattern;
use self::redirects::Target;
use self::text::{LineErrors, Origin};
use crate::site::{Fallback, HEADERS_NAMES, REDIRECTS_NAMES, Site, toggle_slash};
use crate::sources::walk::Source;

/// Every route of a site that can apply, and its `_headers`.
pub(crate) struct Rules<'a> {
    /// Unforced rules for one path on any host. A file must not be given any of these paths.
    pub exact: Vec<Route<'a>>,
    /// All the others, each list in the order in which to try it.
    pub tiers: [(Tier, Vec<Route<'a>>); 3],
    /// The tree of [`Tier::Headers`].
    pub headers: Vec<u8>,
    /// How many redirect rules and header blocks were written.
    pub count: usize,
    pub routing: Routing,
}

/// A rule or a fallback.
#[derive(Clone)]
pub(crate) struct Route<'a> {
    pattern: Pattern,
    /// Absent for an exact, unforced rule.
    tier: Option<Tier>,
    /// Absent for a route that nobody wrote, which needs no warning if it never applies.
    origin: Option<Origin<'a>>,
    toggles_slash: bool,
    pub status: u16,
    pub answer: Answer<'a>,
}

#[derive(Clone)]
pub(crate) enum Answer<'a> {
    Redirect(Vec<u8>),
    Rewrite(Vec<u8>),
    File(Source<'a>),
    /// Plain text that is no file of the site.
    Text(&'static str),
}

impl Answer<'_> {
    /// Whatever is stored for the path that was asked for. If nothing is, the request is passed on.
    pub const OWN_ENTRY: Self = Self::Rewrite(Vec::new());

    /// Passes the request on, past the next `count` routes of the tier.
    pub fn skip(count: usize) -> Self {
        Self::Rewrite(format!("+{count}").into())
    }
}

impl<'a> Rules<'a> {
    /// Logs every wrong line before it fails.
    pub fn read(site: &Site<'a>) -> Result<Self> {
        let (mut routes, mut blocks, mut errors) = (Vec::new(), Vec::new(), LineErrors::default());
        for folder in &site.inventory.folders {
            let named =
                |names: [&str; 2]| names.map(|name| folder.source(name.as_bytes())).into_iter().flatten();
            for file in named(REDIRECTS_NAMES) {
                text::read(file, &mut errors, |line, origin| {
                    Route::parse(line, origin, site).map(|route| routes.extend(route))
                })?;
            }
            for file in named(HEADERS_NAMES) {
                blocks.extend(headers::read(file, &mut errors)?);
            }
        }
        errors.into_result()?;
        let count = routes.len() + blocks.len();
        routes.extend(site.inventory.folders.iter().filter_map(|it| site.fallback(it)).map(Route::from));
        let mut routes: Vec<_> = routes.into_iter().flat_map(Route::spellings).collect();
        drop_repeated(&mut routes);
        drop_beaten(&mut routes, site);
        let mut take = |tier| routes.extract_if(.., |route| route.tier == Some(tier)).collect();
        let tiers = [Tier::Host, Tier::Forced, Tier::Pattern].map(|tier| (tier, in_order(take(tier))));
        Ok(Self {
            exact: routes,
            tiers,
            headers: headers::compile(blocks),
            count,
            routing: Routing::default(),
        })
    }

    pub fn routes(&self) -> impl Iterator<Item = &Route<'a>> {
        self.exact.iter().chain(self.tiers.iter().flat_map(|(_, routes)| routes))
    }
}

impl<'a> Route<'a> {
    /// A route whose place among the others the caller decides.
    pub fn new(pattern: Pattern, status: u16, answer: Answer<'a>) -> Self {
        let has_host = !matches!(pattern.label().first(), Some(b'/' | b'*'));
        let tier = has_host.then_some(Tier::Host);
        Self { pattern, tier, origin: None, toggles_slash: false, status, answer }
    }

    pub fn tokens(&self) -> &[Token] {
        &self.pattern.tokens
    }

    /// The file that this serves, if that is always the same one.
    pub fn file(&self) -> Option<Source<'a>> {
        if let Answer::File(source) = self.answer { Some(source) } else { None }
    }

    /// The source as a person would write it, decoded. That of an exact rule is its key.
    pub fn label(&self) -> Vec<u8> {
        [self.scheme(), &self.pattern.label()].concat()
    }

    /// The key that must have an entry, if only a marker, for slash redirects to go the right way.
    ///
    /// That is the source. But `/a /a/` would loop if `/a/` were sent back, so there it is the target.
    pub fn anchor(&self) -> Option<Vec<u8>> {
        let key = [self.scheme(), self.pattern.anchor()?].concat();
        Some(if self.toggles_slash { toggle_slash(&key) } else { key })
    }

    /// Whether a request that matches is passed on when the target turns out not to exist.
    fn may_miss(&self) -> bool {
        matches!(self.answer, Answer::Rewrite(_))
    }

    fn scheme(&self) -> &'static [u8] {
        if self.tier == Some(Tier::Host) { b"://" } else { b"" }
    }

    /// Gives nothing for a rule that is well formed but would redirect for ever.
    fn parse(text: &str, origin: Origin<'a>, site: &Site<'a>) -> Result<Option<Self>, String> {
        let line = redirects::parse(text, &origin.file.folder.path)?;
        if line.leads_to_itself() {
            warn!("{origin}: this rule is left out, since it redirects to its own source");
            return Ok(None);
        }
        let tier = match (line.has_host, line.is_forced) {
            (true, _) => Some(Tier::Host),
            (false, true) => Some(Tier::Forced),
            (false, false) => line.pattern.exact().is_none().then_some(Tier::Pattern),
        };
        let toggles_slash = line.toggles_slash();
        let answer = match line.target {
            Target::Redirect(target) => Answer::Redirect(target),
            Target::Rewrite(target) => Answer::Rewrite(target),
            Target::File(path) => Answer::File(site.resolve_target(&path).ok_or_else(|| {
                let (path, status) = (String::from_utf8_lossy(&path), line.status);
                format!(
                    "the site has no file at {path} for status {status} to serve, and rules do not chain; \
                     add the file or remove the rule"
                )
            })?),
        };
        Ok(Some(Self {
            pattern: line.pattern,
            tier,
            origin: Some(origin),
            toggles_slash,
            status: line.status,
            answer,
        }))
    }

    /// The route, and its twin in NFC if it has one.
    fn spellings(self) -> impl Iterator<Item = Self> {
        let twin = self.pattern.composed().map(|pattern| Self { pattern, origin: None, ..self.clone() });
        [self].into_iter().chain(twin)
    }

    fn never_applies(&self, cause: impl Display) {
        if let Some(origin) = self.origin {
            warn!("{origin}: this rule never applies, since {cause}");
        }
    }

    fn loses_to(&self, winner: Option<Origin>) {
        match winner {
            Some(winner) => self.never_applies(format_args!("the one at {winner} wins")),
            None => self.never_applies("one for the same path in another Unicode form wins"),
        }
    }
}

impl<'a> From<Fallback<'a>> for Route<'a> {
    fn from(Fallback { folder, source, status }: Fallback<'a>) -> Self {
        Self {
            tier: Some(Tier::Pattern),
            ..Self::new(Pattern::below(&folder.path), status, Answer::File(source))
        }
    }
}

/// Keeps the first route of each pattern in each tier, and a file that catches what that one misses.
fn drop_repeated(routes: &mut Vec<Route>) {
    let mut seen = HashMap::default();
    routes.retain(|route| {
        let key = (route.tier.map(|tier| tier as u8), route.pattern.tokens.clone());
        if let Some(&(earlier, may_miss)) = seen.get(&key)
            && !(may_miss && route.tier == Some(Tier::Pattern) && route.file().is_some())
        {
            route.loses_to(earlier);
            return false;
        }
        seen.insert(key, (route.origin, route.may_miss()));
        true
    });
}

/// Drops the routes that a file or a forced rule always comes before.
fn drop_beaten<'a>(routes: &mut Vec<Route<'a>>, site: &Site<'a>) {
    let forced = routes.iter().filter(|route| route.tier == Some(Tier::Forced) && !route.may_miss());
    let (patterns, origins): (Vec<_>, Vec<_>) = forced.map(|route| (&route.pattern, route.origin)).unzip();
    let forced = Coverage::new(patterns);
    routes.retain(|route| {
        if matches!(route.tier, Some(Tier::Host | Tier::Forced)) {
            return true;
        }
        if let Some(&winner) = forced.of(&route.pattern).first() {
            route.loses_to(origins[winner]);
            return false;
        }
        let Some(file) = route.pattern.exact().and_then(|path| site.shadowing(path)) else { return true };
        route.never_applies(format_args!(
            "{} wins; put ! after the status to force it",
            file.location().display()
        ));
        false
    });
}

fn in_order(routes: Vec<Route>) -> Vec<Route> {
    let order = order::narrower_first(&routes.iter().map(|route| &route.pattern).collect::<Vec<_>>());
    let mut routes: Vec<_> = routes.into_iter().map(Some).collect();
    order.into_iter().filter_map(|position| routes[position].take()).collect()
}

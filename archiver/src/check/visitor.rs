//! Asks the server as a browser would, and finds in the plan what each answer came from.

use foldhash::HashMap;
use shared::probe::{Answer, Ask};

use crate::markup::url::{self, Url};
use crate::plan::Plan;
use crate::rules::route::{self, Route};
use crate::sources::walk::Source;

/// Browsers give up after so many redirects.
const MAX_REDIRECTS: usize = 20;

/// Stands for a host that no rule names.
const ANY_HOST: &str = "site.invalid";

pub(super) struct Visitor<'a> {
    pub plan: &'a Plan<'a>,
    /// The site's own, if it is known.
    pub host: Option<String>,
    /// Percent-encoded, and without a final slash.
    pub base_path: String,
    ask: Ask,
    exact: HashMap<Vec<u8>, &'a Route<'a>>,
}

/// One request and its answer.
pub(super) struct Step<'a> {
    pub url: Url,
    /// Decoded, and within the site.
    pub path: Option<Vec<u8>>,
    pub answer: Answer,
    pub route: Option<&'a Route<'a>>,
    pub file: Option<Source<'a>>,
}

/// A request, and the redirects that it leads to within the site.
pub(super) struct Visit<'a> {
    pub earlier: Vec<Step<'a>>,
    pub last: Step<'a>,
    /// From which step on it goes round.
    pub loops_from: Option<usize>,
}

impl<'a> Visitor<'a> {
    pub fn new(plan: &'a Plan<'a>, ask: Ask, base_path: &str) -> Self {
        let exact = plan.files.rules.exact.iter().map(|route| (route.label(), route)).collect();
        Self { plan, host: None, base_path: url::encode(base_path.trim_end_matches('/')), ask, exact }
    }

    /// That of a decoded path within the site.
    pub fn url_of(&self, path: &[u8]) -> Url {
        Url { path: self.base_path.clone() + &Url::of(path).path, ..Url::default() }
    }

    /// Whether this site is what answers it. Another may share the host, outside the base path.
    pub fn is_own(&self, url: &Url) -> bool {
        url.host.is_none() || url.host == self.host && self.within(url).is_some()
    }

    pub fn get(&mut self, url: Url) -> Step<'a> {
        let host = url.host.as_deref().or(self.host.as_deref()).unwrap_or(ANY_HOST);
        let (answer, path) = ((self.ask)(host, &[&*url.path, &url.query].concat()), self.within(&url));
        let (files, trail) = (self.plan.files, &answer.trail);
        let matched =
            trail.rule.and_then(|(tier, at)| files.rules.tiers.iter().find(|it| it.0 == tier)?.1.get(at));
        let route = matched.filter(|route| !matches!(route.answer, route::Answer::OwnEntry));
        let route = route.or_else(|| self.exact.get(path.as_ref()?).copied());
        let file = match route {
            Some(route) => route.file().or_else(|| files.naming.resolve(trail.rewritten.as_ref()?)),
            None => {
                path.as_ref().filter(|_| answer.status == 200).and_then(|path| files.naming.resolve(path))
            }
        };
        Step { url, path, answer, route, file }
    }

    pub fn follow(&mut self, url: Url) -> Visit<'a> {
        let mut visit = Visit { earlier: Vec::new(), last: self.get(url), loops_from: None };
        while let Some(next) = visit.last.next().filter(|next| self.is_own(next)) {
            let is_same = |step: &Step| (&step.url.path, &step.url.query) == (&next.path, &next.query);
            let is_endless = (visit.earlier.len() == MAX_REDIRECTS).then_some(0);
            // A rule that names the site's own host may only be there to change the scheme.
            let is_upgrade = next.host.is_some() && is_same(&visit.last);
            let repeated = visit.steps().position(is_same);
            visit.loops_from = repeated.or(is_endless).filter(|_| !is_upgrade);
            if visit.loops_from.is_some() || is_upgrade {
                break;
            }
            visit.earlier.push(std::mem::replace(&mut visit.last, self.get(next)));
        }
        visit
    }

    fn within(&self, url: &Url) -> Option<Vec<u8>> {
        let base = Url { path: format!("{}/", self.base_path), ..Url::default() }.decoded_path()?;
        let path = url.decoded_path()?;
        path.starts_with(&base).then(|| path[base.len() - 1..].into())
    }
}

impl Step<'_> {
    /// Where it redirects to. The fragment stays, unless the target has its own.
    pub fn next(&self) -> Option<Url> {
        let next = self.url.join(self.answer.header("Location")?)?;
        Some(Url { fragment: next.fragment.or_else(|| self.url.fragment.clone()), ..next })
    }

    pub fn rule(&self) -> Option<String> {
        Some(self.route?.location.as_ref()?.to_string())
    }

    /// Whether one file answers here for whatever is missing.
    pub fn is_fallback(&self) -> bool {
        self.route.is_some_and(|route| route.file().is_some() && route.pattern.exact().is_none())
    }

    /// Whether the site has nothing of its own for the path.
    pub fn is_miss(&self) -> bool {
        self.answer.status == 404 || self.is_fallback() && self.answer.status == 200
    }
}

impl<'a> Visit<'a> {
    pub fn steps(&self) -> impl Iterator<Item = &Step<'a>> {
        self.earlier.iter().chain([&self.last])
    }
}

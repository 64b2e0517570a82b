//! Finds what in an archive answers a path, in the order that kawipiko-site(5) gives.

use std::borrow::Cow;
use std::cell::Cell;

use shared::archive::{Action, Damaged, Encoding, Entry, Rewrite, Rule, Tier, Variants, edition};
use shared::headers::{Block, Headers};
use shared::pattern::{Match, Piece};
use shared::probe::Trail;
use shared::url;

use super::builtin::Builtin;
use super::{Response, Target, missing_asset, select};
use crate::http::request::Request;
use crate::paging::View;

/// One request at one archive.
pub(super) struct Lookup<'s, 'a> {
    pub archive: View<'s>,
    pub builtin: &'static Builtin,
    pub request: &'a Request<'a>,
    pub target: Target<'a>,
    /// Normalised, and empty where it makes no difference.
    pub host: &'a [u8],
    pub trail: &'a Cell<Trail>,
}

/// `None` passes the request on to the next step.
type Step<'s> = Result<Option<Response<'s>>, Damaged>;

impl<'s> Lookup<'s, '_> {
    #[inline(always)]
    pub fn respond(&self, key: &mut Vec<u8>) -> Result<Response<'s>, Damaged> {
        let path = self.target.path;
        if !self.host.is_empty()
            && let Some(response) = self.by_rule(Tier::Host, concatenate(key, &[self.host, path]))?
        {
            return Ok(response);
        }
        if !self.archive.rules(Tier::Forced).is_empty()
            && let Some(response) = self.by_rule(Tier::Forced, path)?
        {
            return Ok(response);
        }
        match self.archive.entry(path)? {
            Some(Entry::File(action)) if !self.target.query.is_empty() => self.by_edition(action, key),
            Some(Entry::File(action) | Entry::Rule(action) | Entry::Listing(action)) => self.by_entry(action),
            // Something is here, so there is no reason to look beside it.
            Some(Entry::Marker) => self.by_pattern(),
            None => self.respelled(key)?.map_or_else(|| self.by_pattern(), Ok),
        }
    }

    /// Succeeds whatever `GET` would get, since a browser sends no request after a preflight that fails.
    #[cold]
    pub fn options(&self, key: &mut Vec<u8>) -> Result<Response<'s>, Damaged> {
        let unconditional = Request::new(self.request.version);
        let stored = Lookup { request: &unconditional, ..*self }.respond(key)?.headers;
        // The built-in 404 has not had the rules applied. To apply them twice changes nothing.
        let block = Block(&stored);
        Ok(Response::options(self.edited(block, None).unwrap_or_else(|| block.decode())))
    }

    /// For the base path without its final slash.
    #[cold]
    pub fn to_root(&self) -> Result<Response<'s>, Damaged> {
        Ok(self.redirect(308, self.archive.redirect_headers()?.0.into(), b"/".to_vec()))
    }

    /// The headers of an entry were settled for its path when the site was packed.
    #[inline(always)]
    fn by_entry(&self, action: Action<'s>) -> Result<Response<'s>, Damaged> {
        let headers = Cow::Borrowed(self.archive.headers(action.headers())?.0);
        match action {
            Action::Serve { status, variants, .. } => self.content(status, headers, &variants),
            Action::Redirect { status, target, .. } => {
                Ok(self.redirect(status, headers, expand_url(&target, None)))
            }
            Action::Rewrite { .. } => Err(Damaged),
        }
    }

    /// A hash that is not the file's own, such as that of an earlier release, gets the `plain` answer.
    #[inline(never)]
    fn by_edition(&self, plain: Action<'s>, key: &mut Vec<u8>) -> Result<Response<'s>, Damaged> {
        let hash = edition::hash_in(self.target.query);
        match hash.map_or(Ok(None), |hash| self.archive.edition(self.target.path, hash, key))? {
            Some(Entry::File(action)) => self.by_entry(action),
            _ => self.by_entry(plain),
        }
    }

    fn by_pattern(&self) -> Result<Response<'s>, Damaged> {
        Ok(self.by_rule(Tier::Pattern, self.target.path)?.unwrap_or_else(|| self.builtin.error(404)))
    }

    #[inline(never)]
    fn by_rule(&self, tier: Tier, subject: &[u8]) -> Step<'s> {
        let mut least = 0;
        while let Some(found) = self.archive.rules(tier).first_from(least, subject) {
            let action = Rule::decode(found.value).ok_or(Damaged)?.action;
            least = found.id + 1;
            if let Action::Rewrite { target, .. } = &action
                && let Rewrite::Skip(count) = Rewrite::decode(target)
            {
                least = least.saturating_add(count);
            } else if let Some(response) = self.by_match(&found, action)? {
                self.trail.set(Trail { rule: Some((tier, found.id)), ..self.trail.take() });
                return Ok(Some(response));
            }
        }
        Ok(None)
    }

    /// A rule does not apply where it would redirect a request to itself, or rewrite it to what is no file.
    fn by_match(&self, found: &Match<'s, '_>, action: Action<'s>) -> Step<'s> {
        let block = self.archive.headers(action.headers())?;
        let response = match action {
            Action::Serve { status, variants, .. } => self.borrowed_content(status, block, None, variants)?,
            Action::Redirect { status, target, .. } => {
                return Ok(self.redirect_elsewhere(status, block, expand_url(&target, Some(found))));
            }
            Action::Rewrite { target, .. } if Rewrite::decode(&target) == Rewrite::OwnEntry => {
                return self.by_own_entry();
            }
            Action::Rewrite { status, target, .. } => {
                let path = expand_path(&target, found);
                match self.archive.entry(&path)? {
                    Some(Entry::File(Action::Serve { headers, variants, .. })) => {
                        self.trail.set(Trail { rule: None, rewritten: Some(path) });
                        self.borrowed_content(status, block, Some(self.archive.headers(headers)?), variants)?
                    }
                    Some(Entry::Rule(Action::Redirect { status, target, .. }))
                        if self.archive.routing().rewrites_redirect =>
                    {
                        return Ok(self.redirect_elsewhere(status, block, expand_url(&target, None)));
                    }
                    _ => return Ok(None),
                }
            }
        };
        Ok(Some(response))
    }

    /// What would answer if there were no rules and no fallbacks.
    fn by_own_entry(&self) -> Step<'s> {
        match self.archive.entry(self.target.path)?.as_ref().and_then(Entry::action) {
            Some(action) => self.by_edition(action.clone(), &mut Vec::new()).map(Some),
            None => self.respelled(&mut Vec::new()),
        }
    }

    /// A redirect to another spelling of a path that has no entry.
    #[inline(never)]
    fn respelled(&self, key: &mut Vec<u8>) -> Step<'s> {
        match self.archive.routing().fold(self.target.path) {
            Cow::Owned(folded) if self.archive.entry(&folded)?.is_some() => {
                let mut location = Vec::new();
                url::encode_path(&folded, &mut location);
                Ok(Some(self.redirect(
                    301,
                    self.redirect_headers(self.archive.redirect_headers()?, 301),
                    location,
                )))
            }
            _ => self.slash_redirect(key),
        }
    }

    /// 308 to the path with or without its final slash, if that exists.
    fn slash_redirect(&self, key: &mut Vec<u8>) -> Step<'s> {
        let path = self.target.path;
        if !self.archive.slash_redirects() || path == b"/" {
            return Ok(None);
        }
        let (stem, slash) = path.strip_suffix(b"/").map_or((path, &b"/"[..]), |stem| (stem, b""));
        let exists = self.archive.entry(concatenate(key, &[stem, slash]))?.is_some()
            || !self.host.is_empty()
                && self.archive.entry(concatenate(key, &[b"://", self.host, stem, slash]))?.is_some();
        if !exists {
            return Ok(None);
        }
        let mut location = Vec::new();
        url::encode_path(stem, &mut location);
        location.extend_from_slice(slash);
        Ok(Some(self.redirect(308, self.redirect_headers(self.archive.redirect_headers()?, 308), location)))
    }

    /// Content that belongs to another path. `file` holds its type, where `block` does not.
    fn borrowed_content(
        &self,
        status: u16,
        block: Block<'s>,
        file: Option<Block>,
        mut variants: Variants,
    ) -> Result<Response<'s>, Damaged> {
        let is_for_asset =
            status == 200 && missing_asset::is_page_for_asset(self.target.path, file.unwrap_or(block));
        let Some(mut headers) = self.edited(block, file).or_else(|| is_for_asset.then(|| block.decode()))
        else {
            return self.content(status, block.0.into(), &variants);
        };
        if is_for_asset {
            headers.set("Cache-Control", "no-store");
        }
        if let Some(encoding) = headers.get("Content-Encoding") {
            // A rule for this path may speak of other files than the one that answers it.
            let own = file.unwrap_or(block);
            let identity = variants.iter().find(|variant| variant.encoding == Encoding::Identity);
            let start = identity.and_then(|it| self.archive.body(it.body).ok()?.get(..2));
            let start = start.filter(|start| self.archive.can_read(start)).unwrap_or_default();
            match identity.filter(|_| own.could_be_in(encoding, start)) {
                // A body cannot have two such headers.
                Some(identity) => variants = [identity].into_iter().collect(),
                None => match own.get("Content-Encoding").map(String::from_utf8_lossy) {
                    Some(own) => headers.set("Content-Encoding", &own),
                    None => headers.remove("Content-Encoding"),
                },
            }
        }
        self.content(status, headers.for_status(status).encode().into(), &variants)
    }

    /// Gives nothing for a redirect to this very request.
    fn redirect_elsewhere(&self, status: u16, block: Block<'s>, location: Vec<u8>) -> Option<Response<'s>> {
        (!self.is_this_request(&location))
            .then(|| self.redirect(status, self.redirect_headers(block, status), location))
    }

    fn redirect_headers(&self, block: Block<'s>, status: u16) -> Cow<'s, [u8]> {
        let edited = if self.archive.routing().bare_redirects { None } else { self.edited(block, None) };
        edited.map_or(block.0.into(), |headers| headers.for_status(status).encode().into())
    }

    /// `block` with what `file` says of its content and what `_headers` says of this path, if that changes it.
    fn edited(&self, block: Block, file: Option<Block>) -> Option<Headers> {
        let (rules, path) =
            (self.archive.rules(Tier::Headers), self.archive.routing().fold(self.target.path));
        if file.is_none() && rules.first(&path).is_none() {
            return None;
        }
        let (mut headers, file) = (block.decode(), file.unwrap_or_default().decode());
        for name in ["Content-Type", "Content-Encoding"] {
            if let Some(value) = file.get(name) {
                headers.set(name, value);
            }
        }
        headers.apply(rules, &path);
        Some(headers)
    }

    #[inline(always)]
    fn content(
        &self,
        status: u16,
        headers: Cow<'s, [u8]>,
        variants: &Variants,
    ) -> Result<Response<'s>, Damaged> {
        select::content(self.archive, self.builtin, self.request, status, headers, variants)
    }

    fn redirect(&self, status: u16, headers: Cow<'s, [u8]>, mut location: Vec<u8>) -> Response<'s> {
        self.target.carry_query(&mut location);
        Response::redirect(status, headers, location)
    }

    /// A redirect there would never end. After `//` comes a host, however much it looks like a folder.
    fn is_this_request(&self, location: &[u8]) -> bool {
        !location.starts_with(b"//")
            && Target::parse(location, &mut Vec::new()).is_ok_and(|next| next.path == self.target.path)
    }
}

/// Fills in the target of a redirect. What the client sent can neither leave its place nor name another site.
fn expand_url(target: &[u8], found: Option<&Match>) -> Vec<u8> {
    let mut location = Vec::with_capacity(target.len());
    for piece in Piece::decode(target) {
        match piece {
            Piece::Literal(text) => url::encode_url(text, &mut location),
            Piece::Capture(number) => {
                let encode =
                    if location.contains(&b'?') { url::encode_query_value } else { url::encode_path };
                encode(found.map_or(&[], |found| found.capture(number)), &mut location);
            }
        }
    }
    if !target.starts_with(b"//") {
        location.drain(..location.iter().take_while(|&&byte| byte == b'/').count().saturating_sub(1));
    }
    location
}

/// Fills in the target of a rewrite.
fn expand_path(target: &[u8], found: &Match) -> Vec<u8> {
    let mut path = Vec::with_capacity(target.len());
    for piece in Piece::decode(target) {
        path.extend_from_slice(match piece {
            Piece::Literal(text) => text,
            Piece::Capture(number) => found.capture(number),
        });
    }
    path.dedup_by(|a, b| (*a, *b) == (b'/', b'/'));
    path
}

fn concatenate<'a>(buffer: &'a mut Vec<u8>, parts: &[&[u8]]) -> &'a [u8] {
    buffer.clear();
    parts.iter().for_each(|part| buffer.extend_from_slice(part));
    buffer
}

//! From a request to its response, for every protocol. Only an ACME challenge involves I/O.

mod acme;
pub(crate) mod base_path;
mod builtin;
mod conditional;
mod defaults;
mod dictionary;
mod missing_asset;
mod multipart;
mod negotiate;
mod range;
mod response;
mod route;
mod select;
pub(crate) mod service;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use response::Detail;
pub(crate) use response::Response;
use shared::archive::Tier;
use shared::probe::Trail;
use shared::url;

use self::service::Service;
use crate::http::request::{Field, Kind, Peer, Request};
use crate::limits::MAX_TARGET;
use crate::paging::{Miss, Pager, View};
use crate::sites::{Served, Site, Table};
use crate::telemetry::counters::SiteCounters;
use crate::telemetry::metrics::{Expiry, Metrics, SiteState};

/// What an answer depends on that is neither in the request nor fixed for the generation.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub peer: &'a Peer,
    pub sites: &'a Table,
    /// Of the certificates that come and go with sites.
    pub expiries: &'a BTreeMap<String, Expiry>,
    pub stopping: bool,
    /// That of `Date`, since 1970.
    pub second: u64,
    pub pager: &'a Pager,
    /// If this gets set, the response was made without a part of the archive, and must not be sent.
    pub miss: &'a Cell<Option<Miss>>,
}

/// Buffers that a thread reuses from one request to the next.
#[derive(Default)]
pub(crate) struct Scratch {
    path: Vec<u8>,
    host: Vec<u8>,
    key: Vec<u8>,
    /// Those of the site that has answered, for the caller to take.
    pub counters: Option<&'static SiteCounters>,
    /// That of the last release that has answered.
    pub serial: u64,
    /// Only rules leave one, and nothing clears it. A probe takes it after each answer.
    pub trail: Cell<Trail>,
}

/// A request's target, taken apart.
#[derive(Clone, Copy)]
struct Target<'a> {
    /// Decoded.
    path: &'a [u8],
    /// As sent, without the `?`.
    query: &'a [u8],
}

#[inline(always)]
pub(crate) fn respond<'a>(
    service: &'static Service,
    request: &Request,
    context: Context<'a>,
    scratch: &mut Scratch,
) -> Response<'a> {
    if !service.base_path.is_root()
        || context.sites.latest_date > context.second
        || request.has_any([Field::XForwardedPrefix])
    {
        return respond_and_amend(service, request, context, scratch);
    }
    respond_at_root(service, request, context, scratch)
}

/// What refers to a path of the site must stay below where the client sees the site, and no date may lie ahead.
#[inline(never)]
fn respond_and_amend<'a>(
    service: &'static Service,
    request: &Request,
    context: Context<'a>,
    scratch: &mut Scratch,
) -> Response<'a> {
    let mut response = respond_at_root(service, request, context, scratch);
    let prefix = || service.base_path.prefix(&service.proxies, request, context.peer.address);
    match &mut response.detail {
        Detail::Location(to) if to.starts_with(b"/") && !to.starts_with(b"//") => {
            drop(to.splice(..0, prefix()))
        }
        Detail::Stored(_) => {
            dictionary::relocate(&mut response.headers, &prefix());
            response.limit_date(UNIX_EPOCH + Duration::from_secs(context.second));
        }
        _ => {}
    }
    response
}

#[inline(always)]
fn respond_at_root<'a>(
    service: &'static Service,
    request: &Request,
    context: Context<'a>,
    scratch: &mut Scratch,
) -> Response<'a> {
    let Service { settings, builtin, .. } = service;
    let is_options = match request.method {
        b"GET" | b"HEAD" => false,
        b"OPTIONS" if request.target == b"*" => return Response::options(Default::default()),
        b"OPTIONS" => true,
        _ => return builtin.error(405),
    };
    let target = match Target::parse(request.target, &mut scratch.path) {
        Ok(target) => target,
        Err(status) => return builtin.error(status),
    };
    let authority = request.get(Field::Host).unwrap_or_default();
    if !url::is_authority(authority) {
        return builtin.error(400);
    }

    if context.peer.kind == Kind::Metrics
        && let (b"/metrics", Some(metrics)) = (target.path, &settings.metrics)
    {
        return expose(service, metrics, context);
    }
    if let Some(token) = target.path.strip_prefix(acme::PREFIX)
        && let Some(proof) = acme::proof(service, token)
    {
        return builtin.text(proof.into());
    }
    let (whole, within) = (target, service.base_path.strip(target.path));
    let target = Target { path: within.unwrap_or(whole.path), ..whole };
    if let (Some(port), Kind::Plain) = (settings.redirect_https, context.peer.kind)
        && !whole.path.starts_with(acme::PREFIX)
        && !builtin::is_heartbeat(target.path)
        && let Some(redirect) = to_https(service, request, context, port, whole)
    {
        return redirect;
    }
    if target.path.starts_with(builtin::PREFIX) {
        if !settings.special_pages {
            return builtin.error(403);
        }
        if target.path == builtin::RELEASE && context.peer.kind != Kind::Metrics {
            return describe_release(service, authority, context, scratch);
        }
        if let Some(page) = builtin.special(target.path, context.stopping) {
            return page;
        }
    }

    let (Kind::Plain | Kind::Tls, Some(_)) = (context.peer.kind, within) else { return builtin.error(404) };
    scratch.host.clear();
    let site = match context.sites.sole() {
        Some(site) if !settings.hosts => site,
        Some(site) if site.served().is_none_or(|it| it.release.archive.tree(Tier::Host).is_empty()) => site,
        _ => {
            url::normalise_host(authority, &mut scratch.host);
            let Some(site) = context.sites.of_host(&scratch.host) else { return builtin.error(421) };
            site
        }
    };
    scratch.counters = site.counters;
    let Some(Served { release, bytes }) = site.served() else { return builtin.error(503) };
    scratch.serial = release.serial;
    let archive = View { archive: &release.archive, bytes, pager: context.pager, miss: context.miss };
    let lookup =
        route::Lookup { archive, builtin, request, target, host: &scratch.host, trail: &scratch.trail };
    if target.path.is_empty() {
        return lookup.to_root().unwrap_or_else(|_damaged| builtin.error(500));
    }
    if is_options {
        return lookup.options(&mut scratch.key).unwrap_or_else(|_damaged| builtin.error(500));
    }
    lookup.respond(&mut scratch.key).unwrap_or_else(|_damaged| builtin.error(500))
}

impl<'a> Target<'a> {
    #[inline(always)]
    fn parse(raw: &'a [u8], scratch: &'a mut Vec<u8>) -> Result<Self, u16> {
        if raw.len() > MAX_TARGET {
            return Err(414);
        }
        if url::is_canonical(raw) {
            return Ok(Self { path: raw, query: b"" });
        }
        // Clients should send no fragment, but some do.
        let raw = &raw[..memchr::memchr(b'#', raw).unwrap_or(raw.len())];
        let (path, query) = raw.split_at(memchr::memchr(b'?', raw).unwrap_or(raw.len()));
        let path = url::decode_path(path, scratch).map_err(|_| 400u16)?;
        Ok(Self { path, query: query.get(1..).unwrap_or_default() })
    }

    /// Passes the query on to `location`, unless that has its own.
    fn carry_query(&self, location: &mut Vec<u8>) {
        let fragment = location.split_off(memchr::memchr(b'#', location).unwrap_or(location.len()));
        let own = memchr::memchr(b'?', location).unwrap_or(location.len());
        if !self.query.is_empty() && own + 1 >= location.len() {
            location.truncate(own);
            location.push(b'?');
            url::encode_url(self.query, location);
        }
        location.extend(fragment);
    }
}

#[cold]
fn describe_release(
    service: &'static Service,
    authority: &[u8],
    context: Context,
    scratch: &mut Scratch,
) -> Response<'static> {
    scratch.host.clear();
    url::normalise_host(authority, &mut scratch.host);
    match context.sites.of_host(&scratch.host).map(Site::served) {
        Some(Some(served)) => builtin::release(&served.release),
        Some(None) => service.builtin.error(503),
        None => service.builtin.error(421),
    }
}

#[cold]
fn expose(service: &Service, metrics: &Metrics, context: Context) -> Response<'static> {
    let sites = context.sites.sites().map(|(name, site)| {
        let release =
            site.served().map(|it| (it.release.archive.digest().unwrap_or_default(), it.release.date));
        SiteState { name, release, counters: site.counters }
    });
    let mut sites: Vec<_> = sites.collect();
    sites.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    builtin::metrics(metrics.expose(service.expiries.iter().chain(context.expiries.values()), &sites))
}

/// Gives nothing if the client has used HTTPS to reach a proxy.
#[cold]
fn to_https(
    service: &'static Service,
    request: &Request,
    context: Context,
    own_port: u16,
    target: Target,
) -> Option<Response<'static>> {
    const SCHEME: &[u8] = b"https://";
    let port = match service.proxies.claims(request, context.peer.address).and_then(|claims| claims.is_https)
    {
        Some(true) => return None,
        // Our own ports are not the proxy's.
        Some(false) => 443,
        None => own_port,
    };
    let mut location = SCHEME.to_vec();
    url::normalise_host(request.get(Field::Host).unwrap_or_default(), &mut location);
    if location == SCHEME {
        return Some(service.builtin.error(400));
    }
    if port != 443 {
        location.extend(format!(":{port}").bytes());
    }
    base_path::write_forwarded(&service.proxies, request, context.peer.address, &mut location);
    url::encode_path(target.path, &mut location);
    target.carry_query(&mut location);
    Some(Response::redirect(301, Default::default(), location))
}

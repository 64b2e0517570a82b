//! The pages that come from no archive: errors, the heartbeat and the rest of `/__/`.

use std::borrow::Cow;

use bytes::Bytes;
use shared::fields::reason;
use shared::headers::Headers;

use super::Response;
use super::response::{ALLOWED_METHODS, Detail};
use crate::http::request::decimal;
use crate::release::Release;
use crate::settings::Page;
use crate::telemetry::logs::rfc3339;

pub(super) const PREFIX: &[u8] = b"/__/";
pub(super) const RELEASE: &[u8] = b"/__/kawipiko/release";

const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

pub(crate) struct Builtin {
    /// Header blocks: for plain text, and the same with `Allow`.
    text: Vec<u8>,
    not_allowed: Vec<u8>,
    banners: Vec<(u16, String)>,
    /// Each with its header block.
    pages: Vec<(Page, Vec<u8>)>,
}

impl Builtin {
    pub fn new(pages: Vec<Page>) -> Self {
        let mut not_allowed = uncached(PLAIN_TEXT);
        not_allowed.set("Allow", ALLOWED_METHODS);
        let errors = (400..600).filter(|&status| !reason(status).is_empty());
        let with_block = |page: Page| {
            let block = uncached(page.content_type).encode();
            (page, block)
        };
        Self {
            text: uncached(PLAIN_TEXT).encode(),
            not_allowed: not_allowed.encode(),
            banners: errors.map(|status| (status, format!("{status} {}\n", reason(status)))).collect(),
            pages: pages.into_iter().map(with_block).collect(),
        }
    }

    #[cold]
    pub fn error(&'static self, status: u16) -> Response<'static> {
        let headers = if status == 405 { &self.not_allowed } else { &self.text };
        page(status, headers, self.banner(status.into()).unwrap_or_default())
    }

    pub(super) fn text(&'static self, body: Bytes) -> Response<'static> {
        page(200, &self.text, body)
    }

    /// `None` leaves the path to the site.
    pub(super) fn special(&'static self, path: &[u8], stopping: bool) -> Option<Response<'static>> {
        if is_heartbeat(path) {
            return Some(if stopping { self.error(503) } else { self.text("OK\n".into()) });
        }
        let name = path.strip_prefix(b"/__/kawipiko/")?;
        let found = match name.strip_prefix(b"banners/errors/") {
            Some(status) => {
                decimal(status).and_then(|status| self.banner(status)).map(|banner| self.text(banner))
            }
            None => (self.pages.iter().find(|(known, _)| known.name.as_bytes() == name))
                .map(|(known, headers)| page(200, headers, Bytes::from_static(&known.body))),
        };
        Some(found.unwrap_or_else(|| self.error(404)))
    }

    fn banner(&'static self, status: u64) -> Option<Bytes> {
        self.banners
            .iter()
            .find(|(known, _)| u64::from(*known) == status)
            .map(|(_, banner)| banner.as_str().into())
    }
}

#[cold]
pub(super) fn metrics(text: String) -> Response<'static> {
    generated("text/plain; version=0.0.4; charset=utf-8", text)
}

#[cold]
pub(super) fn release(release: &Release) -> Response<'static> {
    let mut date = Vec::new();
    rfc3339(release.date, &mut date);
    let (digest, date) = (serde_json::Value::from(release.archive.digest()), String::from_utf8_lossy(&date));
    generated("application/json", format!("{{\"digest\":{digest},\"date\":\"{date}\"}}\n"))
}

fn generated(content_type: &str, text: String) -> Response<'static> {
    let headers = uncached(content_type).encode().into();
    Response { status: 200, headers, detail: Detail::None, body: Bytes::from(text).into() }
}

pub(super) fn is_heartbeat(path: &[u8]) -> bool {
    matches!(path.strip_prefix(b"/__/heartbeat"), Some([] | [b'/', ..]))
}

fn page(status: u16, headers: &'static [u8], body: Bytes) -> Response<'static> {
    Response { status, headers: Cow::Borrowed(headers), detail: Detail::None, body: body.into() }
}

fn uncached(content_type: &str) -> Headers {
    let mut headers = Headers::default();
    headers.set("Content-Type", content_type);
    headers.set("Cache-Control", "no-store");
    headers
}

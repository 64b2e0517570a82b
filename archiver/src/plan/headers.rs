//! Every header that an archive stores is chosen here: the defaults, the cache policy, `_headers`, then dictionaries.

use shared::archive::{Encoding, Routing};
use shared::headers::Headers;
use shared::pattern::Tree;
use shared::url;

use super::kept::KeptFile;
use crate::body::delta;
use crate::options::Options;
use crate::release::fingerprint::{self, Family};
use crate::release::settings::CachePolicy;
use crate::release::{Name, Version};
use crate::rules::route::{Answer, Route};
use crate::site::media_type::MediaType;

const IMMUTABLE: &str = "public, max-age=31536000, immutable";

const VALIDATED: &str = "no-cache";

const USE_AS_DICTIONARY: &str = "Use-As-Dictionary";

/// A smaller file is no use as a dictionary: a delta could not save what it costs to negotiate.
const MIN_PREDECESSOR: u64 = 256;

pub(crate) struct HeaderPolicy<'a> {
    pub(super) options: &'a Options,
    /// The site's `_headers`.
    pub(super) rules: Tree<'a>,
    pub(super) routing: Routing,
    /// The path of the site's dictionary.
    pub(super) dictionary: Option<String>,
}

impl HeaderPolicy<'_> {
    /// The headers of an answer before `_headers` has its say. Only a body has a `media_type`.
    pub fn defaults(&self, media_type: Option<MediaType>) -> Headers {
        let mut headers = Headers::default();
        if let Some(media_type) = media_type {
            headers.set("Content-Type", &media_type.header());
            media_type.encoding.inspect(|encoding| headers.set("Content-Encoding", encoding.token()));
        }
        if let Some(fixed) = self.options.cache_control {
            headers.set("Cache-Control", if self.is_policy_auto() { VALIDATED } else { fixed });
        }
        self.options.dialect.adjust_defaults(&mut headers);
        headers.etag = self.options.etag;
        headers
    }

    /// Nothing, where they are the [`defaults`](Self::defaults). That saves most of the work on a large, plain site.
    pub fn for_content(&self, path: &[u8], media_type: MediaType, version: Version) -> Option<Headers> {
        let differ = self.options.release.is_on() || self.rules.first(&self.routing.fold(path)).is_some();
        differ.then(|| self.adjusted(self.defaults(Some(media_type)), path, version))
    }

    /// Those that `file` would have if it were still in the site, with this `date`.
    pub fn for_kept(&self, file: &KeptFile, date: Option<&str>) -> Headers {
        let (old, mut headers) = (file.old.headers.decode(), self.defaults(None));
        old.get("Content-Type").inspect(|media_type| headers.set("Content-Type", media_type));
        let version = Version { name: Name::Fingerprinted, date, ..Version::default() };
        let mut headers = self.adjusted(headers, file.path, version);
        // This describes the stored bytes, whatever the rules now say.
        match old.get("Content-Encoding") {
            Some(encoding) => headers.set("Content-Encoding", encoding),
            None => headers.remove("Content-Encoding"),
        }
        // Only text, which is worth compressing, has successors that resemble it.
        if file.old.stored.variants.iter().any(|variant| variant.encoding != Encoding::Identity) {
            self.offer_dictionaries(&mut headers, file.path, version, file.size());
        }
        headers
    }

    /// Only an exact route has its `path`. For a pattern, the server applies `_headers` to the path that was asked for.
    pub fn for_route(&self, route: &Route, path: Option<&[u8]>, media_type: Option<MediaType>) -> Headers {
        let is_bare = self.routing.bare_redirects && matches!(route.answer, Answer::Redirect(_));
        let headers = self.defaults(media_type);
        match path.filter(|_| !is_bare) {
            Some(path) => self.adjusted(headers, path, Version::default()),
            None => headers,
        }
        .for_status(route.status)
    }

    /// No rule applies to these: a dictionary that is not cached would be fetched again for every page.
    pub fn for_dictionary(&self) -> Headers {
        let mut headers = Headers::default();
        headers.etag = self.options.etag;
        headers.set("Content-Type", "application/octet-stream");
        headers.set("Cache-Control", IMMUTABLE);
        headers.set(USE_AS_DICTIONARY, r#"match="/*", match-dest=("document" "frame" "iframe")"#);
        headers
    }

    /// No rule applies to the script of `--live`: it must never be taken from a cache.
    pub fn for_script(&self) -> Headers {
        let mut headers = Headers::default();
        headers.set("Content-Type", "text/javascript; charset=utf-8");
        headers.set("Cache-Control", "no-store");
        headers
    }

    /// Offers a compressible asset of `size` bytes as a dictionary, or points a page to the site's (RFC 9842).
    pub fn offer_dictionaries(&self, headers: &mut Headers, path: &[u8], version: Version, size: u64) {
        if version.name == Name::Fingerprinted
            && self.options.release.deltas
            && (MIN_PREDECESSOR..=delta::MAX_SIZE).contains(&size)
            && stays_fresh(headers)
            && headers.get(USE_AS_DICTIONARY).is_none()
            && let Some(family) = fingerprint::family(path)
        {
            headers.set(USE_AS_DICTIONARY, &match_family(family));
        }
        if let Some(path) = self.dictionary.as_ref().filter(|_| is_page(headers)) {
            headers.append("Link", &format!("<{path}>; rel=\"compression-dictionary\""));
        }
    }

    /// `headers` with the caching and the date that suit `version`, and then whatever `_headers` says of `path`.
    fn adjusted(&self, mut headers: Headers, path: &[u8], version: Version) -> Headers {
        if version.name == Name::Fingerprinted
            && self.is_policy_auto()
            && self.options.cache_control.is_some()
        {
            headers.set("Cache-Control", IMMUTABLE);
        }
        version.date.inspect(|date| headers.set_date(date));
        headers.apply(self.rules, &self.routing.fold(path));
        headers
    }

    fn is_policy_auto(&self) -> bool {
        self.options.release.cache_policy == CachePolicy::Auto && self.options.dialect.is_native()
    }
}

pub(crate) fn is_page(headers: &Headers) -> bool {
    headers.get("Content-Type").is_some_and(|media_type| media_type.starts_with("text/html"))
}

/// Whether `_headers` says that the file is encoded already, in which case it must be sent as it is.
pub(crate) fn is_encoded(headers: &Headers) -> bool {
    headers.get("Content-Encoding").is_some()
}

/// A browser uses a dictionary only while it is fresh in its cache.
pub(crate) fn stays_fresh(headers: &Headers) -> bool {
    let policy = headers.get("Cache-Control").unwrap_or_default().to_ascii_lowercase();
    let directives = || policy.split(',').map(str::trim);
    directives().any(|it| it.strip_prefix("max-age=").is_some_and(|seconds| seconds != "0"))
        && !directives().any(|it| matches!(it, "no-cache" | "no-store"))
}

fn match_family(family: Family) -> String {
    let [before, after] = [family.before, family.after].map(|decoded| {
        let mut encoded = Vec::new();
        url::encode_path(decoded, &mut encoded);
        url::quote_pattern(&encoded)
    });
    format!("match=\"{before}*{after}\"")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_text_in_a_pattern() {
        let family = Family { before: "/(a)/\"é\\*\n-".as_bytes(), after: b".js" };
        assert_eq!(match_family(family), r#"match="/\\(a\\)/%22%C3%A9%5C\\*%0A-*.js""#);
    }
}

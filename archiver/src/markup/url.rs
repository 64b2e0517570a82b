//! Resolves a reference as a browser does (WHATWG URL), for `http` and `https` alone.

use shared::url::encode_url;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Url {
    /// In lower case, with any port but the usual ones. Absent for whichever host serves the site.
    pub host: Option<String>,
    /// Percent-encoded, as the next is.
    pub path: String,
    /// With its `?`.
    pub query: String,
    /// As written, without its `#`.
    pub fragment: Option<String>,
}

impl Url {
    /// That of a decoded path of the site.
    pub fn of(path: &[u8]) -> Self {
        let mut encoded = Vec::new();
        shared::url::encode_path(path, &mut encoded);
        Self { path: String::from_utf8_lossy(&encoded).into(), ..Self::default() }
    }

    /// Nothing for another scheme.
    pub fn join(&self, reference: &str) -> Option<Self> {
        let reference = reference.trim_matches(|it| it <= ' ').replace(['\t', '\n', '\r'], "");
        let (rest, fragment) =
            reference.split_once('#').map_or((&*reference, None), |(a, b)| (a, Some(b.into())));
        let (rest, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        let rest = rest.replace('\\', "/");
        let rest = match scheme(&rest) {
            None => &rest,
            Some(scheme) if is_http(scheme) && rest[scheme.len()..].starts_with("://") => {
                &rest[scheme.len() + 1..]
            }
            Some(_) => return None,
        };
        let (host, path) = match rest.as_bytes() {
            [] if query.is_empty() => return Some(Self { fragment, ..self.clone() }),
            [] => (self.host.clone(), self.path.clone()),
            [b'/', b'/', ..] => {
                let rest = rest.trim_start_matches('/');
                let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
                let host = authority.rsplit('@').next().unwrap_or_default();
                let host = [":443", ":80"].iter().find_map(|port| host.strip_suffix(port)).unwrap_or(host);
                (Some(host.to_lowercase()), descend("/", path))
            }
            [b'/', ..] => (self.host.clone(), descend("/", &rest[1..])),
            _ => (self.host.clone(), descend(&self.path[..=self.path.rfind('/')?], rest)),
        };
        Some(Self { host, path, query: encode(query), fragment })
    }

    /// As the archive spells it.
    pub fn decoded_path(&self) -> Option<Vec<u8>> {
        shared::url::decode_path(self.path.as_bytes(), &mut Vec::new()).ok().map(<[u8]>::to_vec)
    }
}

/// Whether `reference` is a path, which is to say that it has no scheme or host, and is not only a query or fragment.
pub(crate) fn is_path(reference: &str) -> bool {
    let is_odd =
        reference.starts_with(['?', '#', ' ']) || reference.contains(|it: char| it == '\\' || it < ' ');
    !(reference.is_empty() || is_odd || reference.starts_with("//") || has_scheme(reference))
}

/// What the `inner` reference of a file must be written as by whoever calls that file `outer`, which [`is_path`].
///
/// No root is assumed, so it holds wherever the site is served.
pub(crate) fn rebase(outer: &str, inner: &str) -> String {
    if !is_path(inner) || inner.starts_with('/') {
        return inner.into();
    }
    let path = outer.split(['?', '#']).next().unwrap_or_default();
    [&path[..path.rfind('/').map_or(0, |at| at + 1)], inner].concat()
}

pub(crate) fn has_scheme(reference: &str) -> bool {
    scheme(reference).is_some()
}

/// Whether `reference` could lead to a site of ours.
pub(crate) fn is_web(reference: &str) -> bool {
    scheme(reference.trim_start()).is_none_or(is_http)
}

/// Escapes what no URL may hold.
pub(crate) fn encode(text: &str) -> String {
    let mut encoded = Vec::with_capacity(text.len());
    encode_url(text.as_bytes(), &mut encoded);
    String::from_utf8(encoded).unwrap_or_default()
}

/// A `%` that starts no escape stays.
pub(crate) fn decode(text: &str) -> String {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let digits = part.get(..2).filter(|digits| digits.bytes().all(|it| it.is_ascii_hexdigit()));
        let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(byte.unwrap_or(b'%'));
        bytes.extend(part[2 * usize::from(byte.is_some())..].bytes());
    }
    String::from_utf8_lossy(&bytes).into()
}

fn scheme(reference: &str) -> Option<&str> {
    let end = reference.find(|it: char| !it.is_ascii_alphanumeric() && !"+-.".contains(it))?;
    let starts_well = reference.starts_with(|it: char| it.is_ascii_alphabetic());
    (starts_well && reference[end..].starts_with(':')).then(|| &reference[..end])
}

fn is_http(scheme: &str) -> bool {
    scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")
}

/// From a `folder`, which ends in a slash.
fn descend(folder: &str, relative: &str) -> String {
    let (mut path, mut segments) = (folder.to_owned(), relative.split('/').peekable());
    while let Some(segment) = segments.next() {
        match &*if segment.len() <= "%2e%2e".len() { decode(segment) } else { String::new() } {
            "." => {}
            ".." => path.truncate(path[..path.len() - 1].rfind('/').unwrap_or(0) + 1),
            _ => path.extend([&*encode(segment), if segments.peek().is_some() { "/" } else { "" }]),
        }
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_resolve_as_in_a_browser() {
        let base = Url { path: "/b/c/d".into(), query: "?q".into(), ..Url::default() };
        let show = |it: Url| {
            [it.host.unwrap_or_default(), it.path, it.query, it.fragment.unwrap_or_default()].join("|")
        };
        for (reference, expected) in [
            ("", "|/b/c/d|?q|"),
            ("#é", "|/b/c/d|?q|é"),
            ("?a b", "|/b/c/d|?a%20b|"),
            (" g\n/é h ", "|/b/c/g/%C3%A9%20h||"),
            ("..", "|/b/||"),
            ("../../../%2E%2e/g/.", "|/g/||"),
            ("g//../h?..\\#x#y", "|/b/c/g/h|?..%5C|x#y"),
            ("\\a\\b", "|/a/b||"),
            ("./a:b", "|/b/c/a:b||"),
            ("///Me@A.test", "a.test|/||"),
            ("HTTPS://a.test:1/x/../y", "a.test:1|/y||"),
            ("mailto:a", ""),
            ("java\nscript:void(0)", ""),
        ] {
            assert_eq!(base.join(reference).map(show).unwrap_or_default(), expected, "{reference:?}");
        }
    }

    #[test]
    fn whatever_resolves_is_a_clean_path_that_resolves_to_itself() {
        let (mut random, pieces) =
            (fastrand::Rng::with_seed(1), ["/", ".", "..", "%2e", "%", "a", "é", "\\", " ", "?", "#", ":"]);
        for _ in 0..5_000 {
            let reference: String = (0..random.usize(..8)).filter_map(|_| random.choice(pieces)).collect();
            let Some(url) = Url::of(b"/a/b").join(&reference) else { continue };
            assert!(
                url.path.starts_with('/') && url.path.bytes().all(|it| it.is_ascii_graphic()),
                "{reference}"
            );
            assert_eq!(url.join(&format!("/.{}", url.path)).unwrap().path, url.path, "{reference}");
        }
    }
}

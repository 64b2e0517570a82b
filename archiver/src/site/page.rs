//! What a page asks of others, in its headers or its `meta` tags.

use shared::headers::Headers;

/// Whether the page asks not to be indexed, or not to be cached where others could get it.
pub(crate) fn is_private(headers: &Headers, page: &[u8]) -> bool {
    let has = |value: &str, words: &[&str]| {
        let mut found = value.split(|it: char| !it.is_ascii_alphabetic() && it != '-');
        found.any(|word| words.iter().any(|it| it.eq_ignore_ascii_case(word)))
    };
    headers.get("Cache-Control").is_some_and(|it| has(it, &["private", "no-store"]))
        || headers.get("X-Robots-Tag").is_some_and(|it| has(it, &["noindex", "none"]))
        || meta_tags(page).any(|tag| tag.contains("bot") && has(&tag, &["noindex", "none"]))
}

/// Whether every Content-Security-Policy of the page lets it fetch from its own site.
pub(crate) fn may_fetch(headers: &Headers, page: &[u8]) -> bool {
    policies(headers, page).iter().all(|policy| policy.split([';', ',', '"']).all(allows_own_site))
}

/// Whether each lets it have a `style` element that has no nonce.
pub(crate) fn may_style(headers: &Headers, page: &[u8]) -> bool {
    Policies::of(headers, page).allow("style", allows_inline)
}

/// The Content-Security-Policies of a page.
pub(crate) struct Policies(pub Vec<String>);

impl Policies {
    pub fn of(headers: &Headers, page: &[u8]) -> Self {
        Self(policies(headers, page))
    }

    /// Whether each that speaks of `script` or `style` elements `allows` them, given its directive.
    pub fn allow(&self, element: &str, allows: impl Fn(&str) -> bool) -> bool {
        let names = [format!("{element}-src-elem"), format!("{element}-src"), "default-src".into()];
        let mut each = self.0.iter().flat_map(|it| it.split(','));
        each.all(|policy| names.iter().find_map(|name| directive(policy, name)).is_none_or(&allows))
    }
}

/// A nonce or a hash turns the keyword off.
pub(crate) fn allows_inline(directive: &str) -> bool {
    directive.contains("'unsafe-inline'")
        && !["'nonce-", "'sha", "'strict-dynamic'"].iter().any(|it| directive.contains(it))
}

pub(crate) fn allows_own_files(directive: &str) -> bool {
    directive.split_whitespace().any(|it| matches!(it, "'self'" | "*"))
}

/// In lower case. One from a `meta` tag comes with the rest of that tag.
fn policies(headers: &Headers, page: &[u8]) -> Vec<String> {
    let sent =
        ["Content-Security-Policy", "Content-Security-Policy-Report-Only"].map(|name| headers.get(name));
    let written = meta_tags(page).filter(|tag| tag.contains("content-security-policy"));
    sent.into_iter().flatten().map(str::to_ascii_lowercase).chain(written).collect()
}

/// With its name.
fn directive<'a>(policy: &'a str, name: &str) -> Option<&'a str> {
    let is_named = |it: &&str| it.split_whitespace().any(|word| word.trim_start_matches("content='") == name);
    policy.split([';', '"']).find(is_named)
}

/// Browsers differ in which directive covers a dictionary, so each that could must allow it.
fn allows_own_site(directive: &str) -> bool {
    let mut words = directive.split_whitespace().map(|word| word.trim_start_matches("content='"));
    match words.next() {
        Some("default-src" | "connect-src" | "prefetch-src") => words.any(|it| matches!(it, "'self'" | "*")),
        Some("sandbox") => words.any(|it| it == "allow-same-origin"),
        _ => true,
    }
}

/// The attributes of each, in lower case and with apostrophes unescaped.
fn meta_tags(page: &[u8]) -> impl Iterator<Item = String> {
    let starts = [b"<meta", b"<META"].into_iter().flat_map(|name| memchr::memmem::find_iter(page, name));
    starts.map(|at| {
        let tag = page[at + "<meta".len()..].split(|byte| b"<>".contains(byte)).next().unwrap_or_default();
        let tag = String::from_utf8_lossy(tag).to_ascii_lowercase();
        ["&#39;", "&#x27;", "&apos;"].iter().fold(tag, |tag, escape| tag.replace(escape, "'"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_counts_wherever_it_is_written() {
        for (policy, allows) in [
            ("default-src 'none'", false),
            ("script-src 'self'; Connect-Src https://api.test", false),
            ("default-src 'self', default-src 'none'", false),
            ("sandbox allow-scripts", false),
            ("default-src 'self'; img-src 'none'", true),
            ("frame-ancestors 'none'", true),
        ] {
            let mut headers = Headers::default();
            for text in [policy.into(), policy.replace('\'', "&#39;")] {
                let tag = format!("<meta http-equiv=Content-Security-Policy content=\"{text}\">");
                assert_eq!(may_fetch(&headers, tag.as_bytes()), allows, "{tag}");
            }
            headers.set("Content-Security-Policy", policy);
            assert_eq!(may_fetch(&headers, b""), allows, "{policy}");
        }
    }

    #[test]
    fn a_robots_tag_is_found_among_any_text() {
        let (mut random, headers) = (fastrand::Rng::with_seed(3), Headers::default());
        let pieces = ["<meta", "<", ">", " name=robots", "\"", "é", "&#39;", " content=index", "<META "];
        for _ in 0..2_000 {
            let text: String = (0..random.usize(..8)).filter_map(|_| random.choice(pieces)).collect();
            assert!(!is_private(&headers, text.as_bytes()) && may_fetch(&headers, text.as_bytes()), "{text}");
            let page = format!("{text}<meta content='NOINDEX,follow' name=robots>{text}");
            assert!(is_private(&headers, page.as_bytes()), "{page}");
        }
    }
}
